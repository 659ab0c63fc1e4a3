import assert from "node:assert/strict";
import { button, cells, gone, heading, link, loseReply, region, saved, sees, suite } from "./harness.js";

const test = suite();

const ENDLESS = "SELECT max(a.ts + b.ts + c.ts) FROM stream_big a, stream_big b, stream_big c";
/** Each time that it runs, it adds a row with another key. */
const INSERT = "INSERT INTO notes SELECT CAST(count(*) AS STRING), 'note' FROM notes";
const SUBMISSION = /\/data\/queries$/;
const POLL = /\/data\/queries\/[^/]+$/;

const editor = (page) => page.getByLabel("Query", { exact: true });
const createNotes = (api) => api("PUT", "/data/datasets/notes", { typeName: "keyValueTable" });
const noteCount = async (api) => (await api("GET", "/tables/notes/rows")).rows.length;
const holds = (page, text) =>
  page.waitForFunction((text) => document.querySelector(".editor textarea")?.value === text, text);

async function runQuery(page, text) {
  await editor(page).fill(text);
  await page.keyboard.press("Control+Enter");
}

/** Fills all four query slots with endless queries, and returns a function that cancels those still running. */
async function takeAllPlaces(api) {
  await api("PUT", "/streams/big");
  await api("POST", "/streams/big/batch", "tea\n".repeat(5000));
  for (let place = 0; place < 4; place += 1) await api("POST", "/data/queries", { query: ENDLESS });
  const having = async (status) => (await api("GET", "/data/queries")).queries.filter((one) => one.status === status);
  while ((await having("RUNNING")).length < 4);
  return async () => {
    for (const { handle, query } of await having("RUNNING")) {
      if (query === ENDLESS) await api("POST", `/data/queries/${handle}/cancel`);
    }
  };
}

test("the grid and its downloads never pass for those of another query", async ({ page, main, open }) => {
  await open("/sql");
  const results = region(page, "Results");
  await runQuery(page, "SELECT 'first' AS word");
  await sees(results, "first");
  await runQuery(page, "SELECT 'second' AS word");
  await sees(results, "second");

  await page.goBack();
  await holds(page, "SELECT 'first' AS word");
  await heading(page, "Run a query");
  assert.equal(await button(page, "CSV").count(), 0);
  await page.goForward();
  await holds(page, "SELECT 'second' AS word");
  assert.equal(await saved(page, button(results, "CSV")), "word\r\nsecond\r\n");

  await editor(page).fill("SELECT 'third' AS word");
  await sees(main.locator(".notice"), /has not been run.*SELECT 'second' AS word/s);
  await button(page, "Run").click();
  await sees(results, "third");
  await gone(main.locator(".notice"));
});

test("a draft outlasts another page, Back, a reload and Show rows", async ({ page, api, open }) => {
  await createNotes(api);
  await open("/sql");
  await runQuery(page, "SELECT 1");
  await region(page, "Results").waitFor();
  const draft = "SELECT 'half written";
  await editor(page).fill(draft);
  await link(page, "Streams").click();
  await heading(page, "Streams");
  await page.goBack();
  await holds(page, draft);
  await link(page, "Streams").click();
  await heading(page, "Streams");
  await link(page, "SQL").click();
  await holds(page, draft);
  await page.reload();
  await holds(page, draft);

  await button(page, "Show rows of notes").click();
  await holds(page, "SELECT * FROM notes LIMIT 100");
  await sees(region(page, "Drafts"), draft);
  await page.goBack();
  await holds(page, draft);

  await open("/sql?q=SELECT+1");
  await holds(page, "SELECT 1");
  await button(region(page, "Drafts"), "Restore").click();
  await holds(page, draft);
});

test("Query reads exactly its own stream or dataset where names collide", async ({ page, main, api, open }) => {
  const names = ["web-logs", "web_logs"];
  for (const name of names) {
    await api("PUT", `/streams/${name}`);
    await api("POST", `/streams/${name}`, `streams ${name}`);
    await api("PUT", `/tables/${name}`);
    await api("PUT", `/tables/${name}/rows/key`, { c: `datasets ${name}` });
  }
  for (const section of ["streams", "datasets"]) {
    for (const name of names) {
      await open(`/${section}/${name}`);
      await link(main, "Query").click();
      await button(page, "Run").click();
      await sees(region(page, "Results"), "1 row in");
      assert.equal((await cells(region(page, "Results")))[0][2], `${section} ${name}`);
    }
  }
});

test("the grid shows numbers as the server wrote them, and the zone of a timestamp", async ({ page, open }) => {
  await open("/sql");
  const results = region(page, "Results");
  await runQuery(
    page,
    `SELECT CAST('99999999999999.99' AS DECIMAL(16, 2)) AS a, CAST('1.50' AS DECIMAL(5, 2)) AS b,
      -9007199254740993 AS c, CAST(2 AS DOUBLE) AS d, 0.1 + 0.2 AS e, CAST('0.00000001' AS DECIMAL(9, 8)) AS f,
      to_timestamp_millis(1717243200250) AS g, to_timestamp_millis(1717243200000) AT TIME ZONE '+02:00' AS h`,
  );
  await sees(results, "1 row in");
  const [shown] = await cells(results);
  assert.deepEqual(shown.slice(0, 7), [
    ...["99999999999999.99", "1.50", "-9007199254740993", "2.0", "0.30000000000000004", "0.00000001"],
    "2024-06-01 12:00:00.250",
  ]);
  assert.match(shown[7], /\+02:00$/);
  assert.equal((await saved(page, button(results, "CSV"))).split("\r\n")[1].replace("'", ""), shown.join(","));
  assert.deepEqual((await results.locator("th small").allTextContents()).slice(6), ["timestamp, UTC", "timestamp"]);
});

test("rows that were lost on their way are not skipped unsaid", async ({ page, open }) => {
  await open("/sql");
  await runQuery(page, "SELECT * FROM range(500)");
  await sees(region(page, "Results"), "500 rows in");
  await loseReply(page, /\/next$/, "POST");
  await button(page, "Show more").click();
  await sees(region(page, "Results"), "The next rows were lost");
  assert.equal(await button(page, "Show more").count(), 0);
});

test("an INSERT whose reply or poll is lost is reported as done, and happens once", async ({ page, api, open }) => {
  await createNotes(api);
  await open("/sql");
  await loseReply(page, SUBMISSION, "POST");
  await runQuery(page, INSERT);
  await heading(page, "Inserted 1 row");
  assert.equal(await noteCount(api), 1);

  await page.route(POLL, (route) => route.abort());
  await button(page, "Run").click();
  await heading(page, "Waiting for the server");
  await page.unroute(POLL);
  await heading(page, "Inserted 1 row");
  assert.equal(await noteCount(api), 2);
});

test("an INSERT that is never answered is unknown, and safe to try again", async ({ page, api, open }) => {
  await createNotes(api);
  await open("/sql");
  await page.route(SUBMISSION, async (route) => {
    if (route.request().method() !== "POST") return route.continue();
    await route.fetch();
    await route.abort();
  });
  await runQuery(page, INSERT);
  await heading(page, "It is not known whether the rows were inserted");
  await page.unrouteAll({ behavior: "wait" });
  await button(page, "Try again").last().click();
  await heading(page, "Inserted 1 row");
  assert.equal(await noteCount(api), 1);
});

test("an INSERT that waits for a place says so, and goes on when its page is left", async ({ page, api, open }) => {
  await createNotes(api);
  const free = await takeAllPlaces(api);
  try {
    await open("/sql");
    await runQuery(page, INSERT);
    await heading(page, "Waiting for a free place");
    await link(page, "Streams").click();
    await heading(page, "Streams");
  } finally {
    await free();
  }
  await sees(page.locator(".toast"), "Your INSERT has written 1 row");
  assert.equal(await noteCount(api), 1);
});

test("a query that a reload has left running is listed, and can be cancelled", async ({ page, api, open }) => {
  await api("PUT", "/streams/big");
  await api("POST", "/streams/big/batch", "tea\n".repeat(5000));
  await open("/sql");
  await runQuery(page, ENDLESS);
  await button(page, "Cancel").waitFor();
  await page.reload();
  const running = region(page, "Running queries");
  await sees(running, ENDLESS);
  await button(running, "Cancel").click();
  await gone(running);
  const { queries } = await api("GET", "/data/queries");
  assert.deepEqual(
    queries.map(({ status }) => status),
    ["CANCELED"],
  );
});

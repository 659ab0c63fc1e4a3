import assert from "node:assert/strict";
import { answer, button, cells, gone, group, heading, link, region, row, saved, sees, suite } from "./harness.js";

const test = suite();

async function runQuery(page, text) {
  await page.getByLabel("Query").fill(text);
  await page.keyboard.press("Control+Enter");
}

test("a stream is created, sent to, and tailed through a pause", async ({ page, api, open }) => {
  await open("/streams");
  await button(page, "New stream").click();
  await answer(page, "Create", { Name: "clicks" });
  const tail = region(page, "Live tail");
  await heading(tail, "Waiting for events");
  await page.getByLabel("Body").fill("één\ntwo");
  await page.getByLabel("Key", { exact: true }).fill("ключ");
  await page.getByLabel("One event for each line").check();
  await button(page, "Send").click();
  await sees(row(tail, "two"), "ключ");

  await button(tail, "Pause").click();
  await api("POST", "/streams/clicks", new Uint8Array([255, 0]), { "clicks.origin": "sensor" });
  await sees(group(page, "Events"), "3");
  assert.equal((await cells(tail)).length, 2);
  await button(tail, "Resume").click();
  await sees(row(tail, "base64: /wA="), "origin: sensor");
  assert.deepEqual(
    (await cells(tail)).map(([offset]) => offset),
    ["2", "1", "0"],
  );

  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), button(page, "Send a file's lines").click()]);
  await chooser.setFiles({
    name: "lines.txt",
    mimeType: "text/plain",
    buffer: Buffer.from("\ufeffthree\r\nfour", "utf16le"),
  });
  await row(tail, "four").waitFor();
  assert.equal((await cells(tail))[1][3], "three");

  await page.getByLabel("Body").fill("[\n  [5, 6]\n]");
  await page.getByLabel("Split a JSON array into its items").check();
  await button(page, "Send").click();
  await row(tail, "[5,6]").waitFor();

  await button(page, "Retention").click();
  await answer(page, "Save", { "Seconds to keep an event": "7200" });
  await sees(group(page, "Keeps"), "2 h");
  await button(page, "Retention").click();
  await answer(page, "Save", { "Seconds to keep an event": "" });
  await sees(group(page, "Keeps"), "Forever");
  await button(page, "Truncate").click();
  await answer(page, "Truncate");
  await heading(tail, "Waiting for events");
});

test("the tail of a flooded stream keeps up with its end", async ({ page, api, open }) => {
  await api("PUT", "/streams/flood");
  await open("/streams/flood");
  const tail = region(page, "Live tail");
  await sees(tail.locator(".status"), "Live");
  await api("POST", "/streams/flood/batch", `${"drop\n".repeat(200_000)}last`);
  await sees(row(tail, "last"), "200,000");
  assert.equal((await cells(tail)).length, 100);
});

test("a dataset is paged and narrowed, and its counters are exact", async ({ page, main, api, open, deployShop }) => {
  await deployShop();
  const keys = Array.from({ length: 59 }, (_, index) => `item${String(index).padStart(2, "0")}`);
  await Promise.all(keys.map((key) => api("POST", `/tables/totals/rows/${key}/increment`, { c: 1 })));
  await api("POST", "/tables/totals/rows/%C3%A9%2F%3F/increment?encoding=url", '{"c": -9007199254740993}');
  await open("/datasets");
  await link(main, "totals").click();
  await sees(main, "50 rows on this page");
  await button(page, "Next page").click();
  await sees(row(page, "é/?"), "-9007199254740993");
  await button(page, "Previous page").click();
  await row(page, "item00").waitFor();
  await page.getByLabel("Key prefix").fill("é/");
  await sees(main, "1 row");
  assert.deepEqual(await cells(main.getByRole("table").first()), [["é/?", "-9007199254740993"]]);
});

test("bytes, time series and Kiji tables are readable", async ({ page, main, server, namespace, api, open }) => {
  await api("PUT", "/tables/raw");
  await api("PUT", "/tables/raw/rows/00ff?encoding=hex", { 61: "fffe" });
  await open("/datasets/raw");
  await sees(row(page, "0x00ff"), "0xfffe");

  await api("PUT", "/data/datasets/heat", { typeName: "timeseriesTable" });
  await api("PUT", "/tables/heat/rows/6b?encoding=hex", { "80000000000003e8": "3231" });
  await open("/datasets/heat");
  await sees(main.locator(".cells"), /1000\s*21/);

  const url = `/v1/instances/${namespace}/tables/users`;
  const columns = [{ name: "plan", column_schema: { type: "INLINE", value: '"string"' } }];
  await server.call("PUT", url, {
    keys_format: { encoding: "FORMATTED", components: [{ name: "id", type: "LONG" }] },
    locality_groups: [{ name: "default", max_versions: 1, ttl_seconds: 86400, families: [{ name: "info", columns }] }],
  });
  await server.call("POST", `${url}/rows`, { entityId: "[7]", cells: { info: { plan: [{ value: "basic" }] } } });
  await open("/datasets/users");
  await sees(row(page, "[7]"), "basic");
});

test("SQL shows exact values, pages, downloads, and points at a mistake", async ({ page, api, open, deployShop }) => {
  await deployShop();
  await api("POST", "/streams/orders/batch", "tea\n".repeat(250));
  await open("/sql");
  const results = region(page, "Results");
  await runQuery(
    page,
    "SELECT 9223372036854775807 AS big, CAST('12345678901234567890.12' AS DECIMAL(30, 2)) AS fine, NULL AS nil",
  );
  await sees(results, "1 row in");
  assert.deepEqual(await cells(results), [["9223372036854775807", "12345678901234567890.12", "NULL"]]);

  await runQuery(page, "SELECT body FROM stream_orders");
  await sees(results, "250 rows in");
  await button(results, "Show more").click();
  await gone(button(results, "Show more"));
  assert.equal((await cells(results)).length, 250);
  assert.equal((await saved(page, button(results, "CSV"))).match(/tea/g).length, 250);

  await runQuery(page, "SELECT *\nFROM nowhere");
  await sees(page.getByRole("alert"), "nowhere");
  const selected = await page
    .getByLabel("Query")
    .evaluate((area) => area.value.slice(area.selectionStart, area.selectionEnd));
  assert.equal(selected, "nowhere");

  await region(page, "Tables").getByText("totals").click();
  await sees(region(page, "Tables"), /value\s*bigint/);
  await button(page, "Show rows of stream_orders").click();
  await sees(results, "100 rows in");
});

test("a link fills the SQL editor without running it, and a long query is cancelled", async ({
  page,
  api,
  open,
  deployShop,
}) => {
  await deployShop();
  const insert = "INSERT INTO prices VALUES ('tea', '3')";
  await open(`/sql?q=${encodeURIComponent(insert)}`);
  await sees(region(page, "Tables"), "prices");
  assert.equal(await page.getByLabel("Query").inputValue(), insert);
  assert.deepEqual((await api("GET", "/tables/prices/rows")).rows, []);
  await button(page, "Run").click();
  await heading(page, "Inserted 1 row");

  await api("POST", "/streams/orders/batch", "tea\n".repeat(5000));
  await runQuery(page, "SELECT max(a.ts + b.ts + c.ts) FROM stream_orders a, stream_orders b, stream_orders c");
  await button(page, "Cancel").click();
  await heading(page, "The query was cancelled");
});

test("search finds what was tagged, and leads to its lineage", async ({ page, main, api, open, deployShop }) => {
  await deployShop("flows/Totals");
  await api("PUT", "/tables/prices/rows/tea", { c: "3" });
  await api("POST", "/streams/orders", "tea");
  await open("/datasets/totals");
  await link(main, "Lineage").click();
  await button(page, "Tag").click();
  await answer(page, "Add", { Tags: "money audited" });
  await button(page, "Property").click();
  await answer(page, "Set", { Key: "owner", Value: "billing" });
  await button(page, "Remove audited").click();
  await gone(link(page, "audited"));

  await open("/metadata");
  await page.getByLabel("Search").fill("owner:bil");
  await sees(page.getByRole("status"), "1 result");
  await sees(row(page, "totals"), "money");
  await link(main, /^totals/).click();
  const graph = group(page, "Lineage graph");
  await sees(graph, "totals");
  const lefts = await graph
    .getByRole("link")
    .evaluateAll((nodes) => nodes.map((node) => [node.querySelector("strong").textContent, node.offsetLeft]));
  const { orders, prices, Totals, totals } = Object.fromEntries(lefts);
  assert.ok(orders < Totals && prices < Totals && Totals < totals, `what is read comes first: ${lefts}`);
  await link(graph, /^Totals/).click();
  await group(page, "Graph of Totals").waitFor();

  await open("/metadata?q=Lookup&type=program");
  await link(main, /^Lookup/).click();
  await sees(region(page, "Recorded by the server"), "Realtime");
});

test("the registry lists services, edits values, and shows its feed", async ({
  page,
  main,
  server,
  namespace,
  open,
}) => {
  const base = `/v1.0/${namespace}`;
  await server.call("POST", `${base}/services`, {
    id: "db-1",
    heartbeat_timeout: 120,
    tags: ["mysql"],
    metadata: { port: "3306" },
  });
  await server.call("POST", `${base}/services`, { id: "web-1", heartbeat_timeout: 120 });
  await open("/registry");
  await sees(row(page, "db-1"), "port: 3306");
  await button(page, "Remove web-1").click();
  await answer(page, "Remove");
  await gone(row(page, "web-1"));

  await link(main, "Configuration").click();
  await button(page, "Set a value").click();
  await answer(page, "Save", { Id: "/production/database/port", Value: "5432" });
  await button(page, "Change /production/database/port").click();
  await answer(page, "Save", { Value: "6543" });
  await sees(row(page, "/production/database/port"), "6543");
  assert.equal((await server.call("GET", `${base}/configuration/production/database/port`)).value, "6543");

  await link(main, "Events").click();
  await sees(row(page, "service.remove"), "web-1");
  await server.call("DELETE", `${base}/configuration/production/database/port`);
  await row(page, "configuration_value.remove").waitFor();
  const types = (await cells(main)).map(([, type]) => type.split(".")[1]);
  assert.deepEqual(types, ["remove", "update", "update", "remove", "join", "join"]);
  await page.getByLabel("Filter").fill("db-1");
  await gone(row(page, "service.remove"));
  await row(page, "db-1").waitFor();
  assert.equal((await cells(main)).length, 1);
});

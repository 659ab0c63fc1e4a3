import assert from "node:assert/strict";
import { answer, button, cells, gone, group, heading, link, region, row, sees, suite } from "./harness.js";

const test = suite();

const ORDERS = "CREATE STREAM orders (country TEXT, amount BIGINT)";
const REVENUE = "CREATE MATERIALIZED VIEW revenue AS SELECT country, sum(amount) AS total FROM orders GROUP BY country";
const VIEW = /\/data\/views\/revenue$/;

async function run(api, ...statements) {
  for (const query of statements) {
    const { handle } = await api("POST", "/data/queries", { query });
    let state;
    do state = await api("GET", `/data/queries/${handle}`);
    while (["PENDING", "RUNNING"].includes(state.status));
    assert.equal(state.status, "FINISHED", `${query}: ${state.error}`);
  }
}

async function runInEditor(page, text) {
  await page.getByLabel("Query", { exact: true }).fill(text);
  await page.keyboard.press("Control+Enter");
}

/** Changes what the server says of the view, for states that a real one passes through too quickly. */
const amendView = (page, amend) =>
  page.route(VIEW, async (route) => route.fulfill({ json: amend(await (await route.fetch()).json()) }));

test("the empty list leads to a first view, which the keyboard finds and its page drops", async ({
  page,
  main,
  api,
  open,
}) => {
  await open("/sql");
  await heading(page, "No tables yet");
  await runInEditor(page, "CREATE TABLE people (id BIGINT PRIMARY KEY, name TEXT)");
  await heading(page, "CREATE TABLE is done");
  await sees(region(page, "Tables"), "people");
  await run(api, "INSERT INTO people VALUES (1, 'Ada'), (2, 'Bo')");
  await runInEditor(page, "UPDATE people SET name = 'Cy' WHERE id = 2");
  await heading(page, "Updated 1 row");

  await link(page, "Views").click();
  await sees(main.locator(".empty"), /CREATE MATERIALIZED VIEW people_count AS.*FROM people/s);
  await link(page, "Open it in the SQL editor").click();
  await button(page, "Run").click();
  await link(page, "Go to the views").click();
  await sees(row(page, "people_count"), /Running\s*0\s*1/);

  await open("/datasets/people_count");
  await link(page, "Status and plan").click();
  await sees(region(page, "Contents").locator("tbody"), "2");
  await page.keyboard.type("gv");
  await heading(page, "Views");
  await page.keyboard.press("/");
  await page.getByRole("combobox", { name: "Jump to" }).pressSequentially("people_c");
  await sees(page.getByRole("option", { selected: true }), "Materialized view");
  await page.keyboard.press("Enter");
  await button(page, "Drop").click();
  await answer(page, "Drop");
  await heading(page, "No materialized views yet");
});

test("a view's rows and plan follow its changes, and it stops and starts", async ({ page, main, api, open }) => {
  await run(api, ORDERS, REVENUE, "INSERT INTO orders VALUES ('DE', 9007199254740993), ('FR', 2), (NULL, 3)", "FLUSH");
  await open("/views/revenue");
  const [contents, plan] = [region(page, "Contents"), group(page, "Plan of revenue")];
  await sees(contents, "3 rows");
  assert.deepEqual((await cells(contents)).sort(), [
    ["DE", "9007199254740993"],
    ["FR", "2"],
    ["NULL", "3"],
  ]);
  assert.equal(await contents.locator("tr.marked").count(), 0);
  await sees(region(page, "Statement"), REVENUE);

  await run(api, "INSERT INTO orders VALUES ('FR', 5)");
  const marked = await page.waitForFunction(() => {
    const texts = [...document.querySelectorAll("tr.marked")].map((row) => row.textContent);
    return texts.length > 0 && texts;
  });
  assert.deepEqual(await marked.jsonValue(), ["FR7"]);
  await sees(link(plan, /^Aggregate/), /rate\s*[\d.]*[1-9][\d.]*\/s\s*state\s*\d+ B/);
  await link(plan, /^Aggregate/).click();
  await sees(contents.locator("tr.marked"), "Keeps the totals of each group");

  await button(page, "Stop").click();
  await sees(main.locator(".heading .status"), "Stopped");
  await run(api, "INSERT INTO orders VALUES ('IT', 1)");
  await sees(row(region(page, "Inputs"), "orders"), /4\s*1$/);
  await link(contents, "Log").click();
  await sees(page.getByRole("log"), "stopped");
  await link(contents, "Rows").click();
  await button(page, "Start").click();
  await row(contents, "IT").waitFor();
});

test("a large view shows one page, and reads it only when it has changed", async ({ page, api, open }) => {
  await run(api, ORDERS, REVENUE, "INSERT INTO orders SELECT CAST(value AS TEXT), 1 FROM range(1500)", "FLUSH");
  let reads = 0;
  page.on("request", (request) => (reads += Number(request.url().includes("/tables/revenue/rows"))));
  await open("/views/revenue");
  await sees(region(page, "Contents"), "The first 100 of 1,500 rows");
  await page.waitForResponse(VIEW);
  await page.waitForResponse(VIEW);
  assert.equal(reads, 1);
});

test("a view's problems lead to its page, where users' text stays text", async ({ page, main, api, open }) => {
  const text = "<img src=x id=planted>";
  const view = `CREATE MATERIALIZED VIEW revenue AS SELECT country AS "${text}" FROM orders WHERE country = '${text}'`;
  await run(api, ORDERS, view, `INSERT INTO orders VALUES ('${text}', 1)`);
  await api("POST", "/streams/orders", text);
  await run(api, "FLUSH");
  await open();
  await link(region(page, "Health"), "Materialized view revenue").click();
  const contents = region(page, "Contents");
  await row(contents, text).waitFor();
  await sees(main.locator(".heading .status"), "Running, 1 problem");
  assert.equal(await button(page, "Replay all").count(), 0);
  await button(page, "Delete all").click();
  await answer(page, "Delete");
  await heading(page, "No dead letters");
  for (const tab of ["Rows", "Operators"]) {
    await link(contents, tab).click();
    await sees(contents.locator("tbody"), text);
    assert.equal(await page.locator("#planted").count(), 0);
  }
});

test("a view says how far it has filled, why it waits and why its replacement failed", async ({
  page,
  main,
  api,
  open,
}) => {
  await run(api, ORDERS, REVENUE);
  await amendView(page, (view) => ({
    ...view,
    status: "FILLING",
    waitsFor: "the materialized view above is not running",
    inputs: [{ ...view.inputs[0], read: 300, lag: 100, late: 17, watermark: Date.UTC(2020, 5, 15) }],
    replacement: { ...view, status: "FAILED", error: "division by zero" },
  }));
  await open("/views/revenue");
  await heading(page, "The view is filling");
  await sees(main.locator(".notice"), "It waits: the materialized view above is not running.");
  await sees(row(region(page, "Inputs"), "orders"), /75%\s*300\s*100\s*2020-06-15 00:00:00\s*17/);
  await sees(region(page, "Replacement"), "It has failed: division by zero.");
  await button(page, "Retry the replacement").waitFor();

  await page.unrouteAll({ behavior: "wait" });
  await gone(region(page, "Replacement"));
  await run(api, "DROP MATERIALIZED VIEW revenue");
  await heading(page, "Not found");
  assert.equal(await button(page, "Drop").count(), 0);
});

test("a view that fails before it has filled says why, and is mended in the editor", async ({
  page,
  main,
  api,
  open,
}) => {
  const failing = "CREATE MATERIALIZED VIEW share AS SELECT 10 / (count(*) - 1) AS part FROM people";
  await run(api, "CREATE TABLE people (id BIGINT PRIMARY KEY)", "INSERT INTO people VALUES (1)", failing);
  await open("/views/share");
  await sees(main.getByRole("alert"), /It has failed: .*zero/);
  await heading(page, "The view has not filled");
  await link(page, "Edit").click();
  const statement = await page.getByLabel("Query", { exact: true }).inputValue();
  await runInEditor(page, statement.replace("- 1", "+ 1"));
  await link(page, "Go to the views").click();
  await link(page, "share").click();
  await sees(main.locator(".heading .status"), /^Running$/);
  await sees(region(page, "Contents").locator("tbody"), "5");
});

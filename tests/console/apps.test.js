import assert from "node:assert/strict";
import {
  SHOP,
  answer,
  button,
  cells,
  drop,
  gone,
  group,
  heading,
  link,
  region,
  row,
  saved,
  sees,
  suite,
} from "./harness.js";

const test = suite();

const stock = (api, item) => api("PUT", `/tables/prices/rows/${item}`, { c: "3" });

test("the overview shows live rates, and links what needs attention", async ({ page, api, open, deployShop }) => {
  await deployShop("flows/Totals");
  await stock(api, "tea");
  await open();
  await sees(region(page, "Health"), "All is well");
  await sees(region(page, "Health"), "transaction is up");
  await sees(row(region(page, "Programs"), "Totals"), "Running");
  await api("POST", "/streams/orders/batch", `${"tea\n".repeat(49)}cake`);
  await sees(group(page, "Events taken in"), "10/s");
  await sees(row(region(page, "Streams"), "orders"), "50");
  await sees(group(page, "Dead letters"), "1");
  await sees(region(page, "Events per second").locator(".u-legend"), /Taken in\s*\d+\/s/);
  await link(region(page, "Health"), /Shop\.Totals\.price/).click();
  await sees(row(page, "cake"), "no price for cake");
});

test("a dropped file is deployed, upgraded while it runs, and rolled back", async ({ page, api, open }) => {
  await open();
  await heading(page, "Deploy your first application");
  await drop(page, "shöp.js", SHOP);
  await heading(page, "Shop");
  await button(page, "Start all").click();
  await sees(region(page, "Totals").locator("header"), "Running");

  await drop(page, "shop.js", SHOP.replace('"1.0"', '"2.0"'));
  await answer(page, "Upgrade");
  await sees(row(region(page, "Versions"), "2 (2.0)"), "current");
  await button(row(page, "shöp.js"), "Roll back").click();
  await answer(page, "Roll back");
  assert.equal((await api("GET", "/apps/Shop")).version, "1.0");
  assert.equal((await api("GET", "/apps/Shop/flows/Totals/status")).status, "RUNNING");
});

test("a chosen file with a mistake is refused with its line", async ({ page, api, open }) => {
  await open("/apps");
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), button(page, "Deploy").click()]);
  await chooser.setFiles({ name: "app.js", mimeType: "text/javascript", buffer: Buffer.from("\nexport default {,}") });
  await sees(page.getByRole("dialog").getByRole("alert"), /app\.js:2/);
  assert.deepEqual(await api("GET", "/apps"), []);
});

test("a flow's graph shows lag, rate and errors through start, scale and stop", async ({
  page,
  api,
  open,
  deployShop,
}) => {
  await deployShop();
  await stock(api, "tea");
  await api("POST", "/streams/orders/batch", `${"tea\n".repeat(9)}cake`);
  await open("/apps/Shop");
  const [flow, graph] = [region(page, "Totals"), group(page, "Graph of Totals")];
  await sees(link(graph, /^price/), /lag\s*10/);
  assert.deepEqual(await graph.locator("strong").allTextContents(), ["orders", "price", "sum"]);
  assert.equal(await graph.locator(".edge").count(), 2);
  assert.deepEqual(await graph.locator("text").allTextContents(), ["priced"]);
  const lefts = await graph.getByRole("link").evaluateAll((nodes) => nodes.map((node) => node.offsetLeft));
  assert.ok(lefts[0] < lefts[1] && lefts[1] < lefts[2], `left to right: ${lefts}`);

  await button(flow, "Start").click();
  await sees(link(graph, /^price/), /rate\s*[1-9][\d.]*\/s\s*lag\s*0\s*errors\s*1/);
  await button(group(flow, "Instances of sum"), "One more").click();
  await button(group(flow, "Instances of sum"), "2").click();
  await answer(page, "Scale", { Instances: "5" });
  await sees(link(graph, /^sum/), "5 instances");
  assert.deepEqual(await api("GET", "/apps/Shop/flows/Totals/flowlets/sum/instances"), { instances: 5 });

  await link(flow, "History").click();
  await sees(flow.getByRole("table"), "Running");
  await button(flow, "Stop").click();
  await sees(flow.getByRole("table"), "Stopped");
  const [run] = await api("GET", "/apps/Shop/flows/Totals/history");
  assert.equal((await cells(flow))[0][3], run.runid);
});

test("the log follows, goes back, filters and downloads", async ({ page, api, open, deployShop }) => {
  await deployShop("flows/Totals");
  await Promise.all([stock(api, "first"), stock(api, "tea")]);
  await open("/apps/Shop/flows/Totals/logs");
  const [flow, log] = [region(page, "Totals"), page.getByRole("log")];
  await heading(flow, "No log lines");
  await api("POST", "/streams/orders/batch", `first\n${"tea\n".repeat(210)}cake`);
  await sees(log, "no price for cake");
  assert.doesNotMatch(await log.textContent(), /priced first/);
  await button(log, "Show older lines").click();
  await sees(log, "priced first");
  assert.match(await saved(page, button(flow, "Download")), /priced first\n[^]*no price for cake/);
  await button(flow, "Errors").click();
  await gone(log.getByText("priced tea").first());
  await sees(log, "no price for cake");
});

test("dead letters are paged, replayed and deleted", async ({ page, api, open, deployShop }) => {
  await deployShop("flows/Totals");
  await api("POST", "/streams/orders/batch", `${"cake\n".repeat(25)}pie`);
  await open("/apps/Shop");
  const flow = region(page, "Totals");
  await link(flow, /^price 26 dead letters/).click();
  await button(flow, "Newer").click();
  await sees(row(flow, "pie"), "no price for pie");

  await stock(api, "cake");
  await button(flow, "Replay all").click();
  await sees(link(flow, /^price/), "1 dead letter");
  await button(flow, "Delete all").click();
  await answer(page, "Delete");
  await heading(flow, "No dead letters");
  assert.deepEqual(await api("GET", "/tables/totals/rows/cake?counter=true"), { c: "75" });
});

test("procedures and services are called from forms, with all their digits", async ({ page, open, deployShop }) => {
  await deployShop("services/Catalog");
  await open("/apps/Shop");
  const [lookup, catalog] = [region(page, "Lookup"), region(page, "Catalog")];
  const [reply, args] = [group(lookup, "Reply"), lookup.getByLabel("Arguments")];
  await sees(reply, "Start Lookup to call it");
  await button(lookup, "Start").click();
  await button(lookup, "Stop").waitFor();
  await args.fill('{"id": 9223372036854775807}');
  await args.press("Control+Enter");
  await sees(reply, '"id": 9223372036854775807');
  await args.fill("{id");
  await button(lookup, "Call").click();
  await sees(reply, "not JSON");
  // A handler's own 401 is not the server asking for a log-in.
  await lookup.getByLabel("Method").selectOption("refuse");
  await args.fill('{"status": 401}');
  await button(lookup, "Call").click();
  await sees(reply, /401.*No such customer/);

  await catalog.getByLabel("Path").fill("items/50% #1?size=a b");
  await button(catalog, "Call").click();
  await sees(group(catalog, "Reply"), /"path": "items\/50% #1",\s+"query": {\s+"size": "a b"/);
  await catalog.getByLabel("Path").fill("../status");
  await button(catalog, "Call").click();
  await sees(group(catalog, "Reply"), `can't be "." or ".."`);
});

test("a workflow takes arguments, runs and is suspended; its application is deleted", async ({
  page,
  api,
  open,
  deployShop,
}) => {
  await deployShop();
  await open("/apps/Shop/workflows/Nightly/arguments");
  const workflow = region(page, "Nightly");
  await button(workflow, "Add argument").click();
  await workflow.getByLabel("Name of argument 1").fill("region");
  await workflow.getByLabel("Value of argument 1").fill("north");
  await button(workflow, "Save").click();
  await page.getByText("The arguments apply from the next start").waitFor();
  assert.deepEqual(await api("GET", "/apps/Shop/workflows/Nightly/runtimeargs"), { region: "north" });
  await link(workflow, "Schedules").click();
  await button(workflow, "Suspend").click();
  await sees(row(workflow, "Yearly"), "Suspended");
  await link(workflow, "History").click();
  await button(workflow, "Run").click();
  await sees(workflow.getByRole("table"), "Completed");

  await button(page, "Delete").click();
  await answer(page, "Delete");
  await heading(page, "Deploy your first application");
});

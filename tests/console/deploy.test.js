import assert from "node:assert/strict";
import {
  SHOP,
  answer,
  button,
  drop,
  gone,
  group,
  heading,
  hold,
  loseReply,
  region,
  row,
  sees,
  suite,
} from "./harness.js";

const test = suite();

const summing = (version, flowlet, members = "") => `export default {
  name: "Sums",
  version: "${version}",
  streams: ["numbers"],
  datasets: { totals: { type: "keyValueTable", properties: { valueType: "counter" } } },
  flows: { Add: { flowlets: { ${flowlet}: {
    ${members} from: "stream:numbers",
    process: (event, ctx) => ctx.dataset("totals").increment("all", Number(event.text())),
  } } } },
}`;

const shopAt = (version) => SHOP.replace('"1.0"', `"${version}"`);
const revisions = async (api, app) => (await api("GET", `/apps/${app}/versions`)).map(({ revision }) => revision);
/** The request itself, as opposed to its dry run. */
const isReal = (url) => url.searchParams.has("ifRevision");

/** The total, once the flow has read all events. */
async function total(api) {
  while ((await api("GET", "/apps/Sums/flows/Add")).flowlets.some(({ lag }) => lag > 0));
  return Number((await api("GET", "/tables/totals/rows/all?counter=true")).c);
}

async function sumToThirty(api) {
  await api("POST", "/apps", summing("1", "sum"), { "X-Archive-Name": "one.js" });
  await api("POST", "/apps/Sums/flows/Add/start");
  await api("POST", "/streams/numbers/batch", "10\n10\n10");
  assert.equal(await total(api), 30);
}

test("an upgrade warns of a renamed flowlet, which renamedFrom keeps in place", async ({ page, api, open }) => {
  await sumToThirty(api);
  await open("/apps/Sums");
  await heading(page, "Versions");
  const dialog = page.getByRole("dialog");
  await drop(page, "two.js", summing("2", "summer"));
  await sees(dialog.getByRole("alert"), /Add\.summer will read numbers from its start: 3 events.*renamedFrom/);
  await sees(group(dialog, "Application"), "Sums");
  await sees(group(dialog, "Current"), "revision 1 (1), from one.js");
  await sees(group(dialog, "New"), "revision 2 (2), from two.js");
  await sees(group(dialog, "Added"), "flowlet Add.summer");
  await sees(group(dialog, "Removed"), "flowlet Add.sum");
  await answer(page, "Cancel");
  assert.deepEqual(await revisions(api, "Sums"), [1]);

  await drop(page, "two.js", summing("2", "summer", 'renamedFrom: "sum",'));
  await sees(group(dialog, "Renamed"), "Add.sum to Add.summer");
  assert.equal(await dialog.getByRole("alert").count(), 0);
  await answer(page, "Upgrade");
  await api("POST", "/streams/numbers", "1");
  assert.equal(await total(api), 31);

  await button(row(page, "one.js"), "Roll back").click();
  await sees(dialog, "No flowlet will read a stream from its start");
  await answer(page, "Roll back");
  await sees(page.locator(".toast"), "Rolled Sums back to revision 1, as revision 3 (1)");
  assert.equal(await total(api), 31);
});

test("a rollback past an undeclared rename resumes where the old flowlet was", async ({ page, api, open }) => {
  await sumToThirty(api);
  await api("POST", "/apps?restart=true", summing("2", "summer"), { "X-Archive-Name": "two.js" });
  assert.equal(await total(api), 60);
  await open("/apps/Sums");
  await button(row(page, "one.js"), "Roll back").click();
  await sees(group(page.getByRole("dialog"), "Resumes"), "Add.sum reads numbers from where it was");
  await answer(page, "Roll back");
  assert.equal(await total(api), 60);
});

test("a rollback warns of the events that came while its flowlet had another name", async ({ page, api, open }) => {
  await sumToThirty(api);
  await api("POST", "/apps?restart=true", summing("2", "summer"), { "X-Archive-Name": "two.js" });
  await api("POST", "/streams/numbers/batch", "1\n1");
  await open("/apps/Sums");
  await button(row(page, "one.js"), "Roll back").click();
  await sees(
    page.getByRole("dialog").getByRole("alert"),
    /Add\.sum will read numbers from where it was.*: 2 events.*twice/s,
  );
});

test("a rollback that reads a stream again warns, without advice that it can't follow", async ({ page, api, open }) => {
  await api("POST", "/apps", summing("1", "sum"), { "X-Archive-Name": "one.js" });
  await api("POST", "/apps", summing("2", "summer"), { "X-Archive-Name": "two.js" });
  await api("POST", "/streams/numbers/batch", "10\n10\n10");
  await open("/apps/Sums");
  await button(row(page, "one.js"), "Roll back").click();
  await sees(page.getByRole("dialog").getByRole("alert"), "Add.sum will read numbers from its start: 3 events");
  assert.doesNotMatch(await page.getByRole("dialog").textContent(), /renamedFrom/);
});

test("an upgrade tells of a stream app that goes with its flow", async ({ page, api, open }) => {
  await api("POST", "/apps", summing("1", "sum"), { "X-Archive-Name": "one.js" });
  await api("POST", "/v0/stream", { app: "Sums", name: "adder" });
  await open("/apps/Sums");
  await heading(page, "Versions");
  await drop(page, "two.js", summing("2", "sum").replace("Add:", "Plus:"));
  await sees(group(page.getByRole("dialog"), "Removed"), "stream app adder, which binds a removed flow to its topics");
  await answer(page, "Replace");
  assert.deepEqual(await api("GET", "/v0/stream"), []);
});

test("a stopped application is replaced only as shown", async ({ page, api, open, deployShop }) => {
  await deployShop();
  await open();
  await heading(page, "Overview");
  await drop(page, "mine.js", shopAt("2.0"));
  await heading(page, "Replace Shop?");
  assert.deepEqual(await revisions(api, "Shop"), [1]);

  await api("POST", "/apps", shopAt("1.5"), { "X-Archive-Name": "theirs.js" });
  await button(page.getByRole("dialog"), "Replace").click();
  await sees(page.getByRole("dialog"), "is at revision 2 (1.5), from theirs.js. This request changed nothing");
  assert.deepEqual(await revisions(api, "Shop"), [2, 1]);
  await answer(page, "Replace");
  assert.equal((await api("GET", "/apps/Shop")).version, "2.0");
});

test("a deploy and a rollback whose replies are lost are found to have happened", async ({ page, api, open }) => {
  await open();
  await heading(page, "Overview");
  await loseReply(page, isReal, "POST");
  await drop(page, "first.js", SHOP);
  await sees(page.locator(".toast"), "Deployed Shop. The server's answer was lost");
  await api("POST", "/apps", shopAt("2.0"), { "X-Archive-Name": "second.js" });
  await loseReply(page, isReal, "POST");
  await button(row(page, "first.js"), "Roll back").click();
  await answer(page, "Roll back");
  await sees(page.locator(".toast"), /Rolled Shop back.*answer was lost/);
  assert.deepEqual(await revisions(api, "Shop"), [3, 2, 1]);
});

test("a deploy that arrives late is not made twice by trying again", async ({ page, api, open }) => {
  await open();
  await heading(page, "Overview");
  await page.route(isReal, (route) => route.abort(), { times: 1 });
  await drop(page, "shop.js", SHOP);
  await sees(page.getByRole("dialog"), /so far Shop is not there.*Trying again is safe/);
  await api("POST", "/apps", SHOP, { "X-Archive-Name": "shop.js" });
  await answer(page, "Deploy");
  await sees(page.locator(".toast"), "Deployed Shop");
  assert.deepEqual(await revisions(api, "Shop"), [1]);
});

test("an upgrade under way can't be dismissed, and its failure shows", async ({ page, api, open, deployShop }) => {
  await deployShop("flows/Totals");
  await open("/apps/Shop");
  await region(page, "Versions").waitFor();
  const release = await hold(page, isReal, "POST");
  await drop(page, "shop.js", shopAt("2.0").replace("retries: 0,", 'init() { throw new Error("no licence"); },'));
  const dialog = page.getByRole("dialog");
  await button(dialog, "Upgrade").click();
  await sees(dialog, "can't be cancelled");
  await button(dialog, "Cancel").click({ force: true });
  for (const key of ["Escape", "Escape", "Escape", "Control+k"]) await page.keyboard.press(key);
  await page.mouse.click(5, 5);
  await sees(dialog, "can't be cancelled");
  release();
  await sees(dialog.getByRole("alert"), "no licence");
  await page.keyboard.press("Escape");
  await gone(dialog);
  assert.equal((await api("GET", "/apps/Shop")).version, "1.0");
});

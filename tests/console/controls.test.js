// What all pages share: double clicks, dialogs, drafts, requests and tables.

import assert from "node:assert/strict";
import {
  SHOP,
  button,
  doubleClick,
  gone,
  group,
  heading,
  hold,
  link,
  loseReply,
  region,
  row,
  sees,
  suite,
} from "./harness.js";

const test = suite();

/** Collects the changes that the page asks for. Reading metrics is a POST too. */
function watchChanges(page) {
  const changes = [];
  page.on("request", (request) => {
    const name = new URL(request.url()).pathname.split("/").at(-1);
    if (request.method() !== "GET" && name !== "metrics") changes.push(name);
  });
  return changes;
}

test("a double click does not press the opposite button", async ({ page, open, deployShop }) => {
  await deployShop();
  await open("/apps/Shop");
  const [flow, changes] = [region(page, "Totals"), watchChanges(page)];
  await doubleClick(page, button(flow, "Start"), () => button(flow, "Stop").waitFor());
  await button(region(page, "Nightly"), "Suspend").click();
  await button(page, "Resume").waitFor();
  assert.deepEqual(changes, ["start", "suspend"]);
});

test("a double click removes one row, and quick clicks add several", async ({ page, open, deployShop }) => {
  await deployShop();
  await open("/apps/Shop/flows/Totals/arguments");
  const flow = region(page, "Totals");
  await group(page, "Graph of Totals").waitFor();
  for (const clickCount of [1, 2, 3]) {
    await button(flow, "Add argument").hover();
    await page.mouse.down({ clickCount });
    await page.mouse.up({ clickCount });
    await flow.getByLabel(`Name of argument ${clickCount}`).waitFor();
  }
  await doubleClick(page, button(flow, "Remove argument 1"), () => gone(flow.getByLabel("Name of argument 3")));
  await flow.getByLabel("Name of argument 1").fill("kept");
  assert.equal(await flow.getByLabel("Name of argument").count(), 2);
});

test("a double click neither closes nor answers the dialog that it opens", async ({ page, api, open, deployShop }) => {
  await deployShop();
  await open("/apps/Shop");
  const [dialog, changes] = [page.getByRole("dialog"), watchChanges(page)];
  await doubleClick(page, button(page, "Delete"), () => dialog.waitFor());
  await button(dialog, "Cancel").click();
  await doubleClick(page, button(page, "Delete"), () => button(dialog, "Delete").hover());
  await button(dialog, "Cancel").click();
  assert.deepEqual(changes, []);
  assert.equal((await api("GET", "/apps")).length, 1);
});

test("a double click submits a form once", async ({ page, open, deployShop }) => {
  await deployShop("procedures/Lookup");
  await open("/apps/Shop");
  await group(page, "Graph of Totals").waitFor();
  const [lookup, changes] = [region(page, "Lookup"), watchChanges(page)];
  await doubleClick(page, button(lookup, "Call"), () => sees(group(lookup, "Reply"), "200"));
  await button(lookup, "Stop").click();
  await button(lookup, "Start").waitFor();
  assert.deepEqual(changes, ["echo", "stop"]);
});

test("a dialog keeps what was typed through a stray click and Back, until Cancel", async ({ page, open }) => {
  await open();
  await link(page.getByRole("navigation"), "Streams").click();
  const name = page.getByRole("dialog").getByLabel("Name");
  const begin = () => button(page, "New stream").first().click();
  await begin();
  await name.fill("clicks");
  await page.mouse.click(5, 5);
  assert.equal(await name.inputValue(), "clicks");
  await page.goBack();
  await gone(name);
  await page.goForward();
  await begin();
  assert.equal(await name.inputValue(), "clicks");
  await button(page, "Cancel").click();
  await begin();
  assert.equal(await name.inputValue(), "");
});

test("a dialog's failure shows after the user has gone back", async ({ page, open, deployShop }) => {
  await deployShop("flows/Totals");
  await open();
  await open("/apps/Shop");
  const [dialog, release] = [page.getByRole("dialog"), await hold(page, "**/apps/Shop", "DELETE")];
  await button(page, "Delete").click();
  await button(dialog, "Delete").click();
  await sees(dialog, "can't be cancelled");
  await page.goBack();
  await page.locator("h1", { hasText: "Overview" }).waitFor();
  release();
  await sees(dialog.getByRole("alert"), /running/i);
  assert.deepEqual(await dialog.getByRole("button").allTextContents(), ["Close"]);
});

test("an invalid field in a closed section is revealed and focused", async ({ page, main, open }) => {
  await open("/connectors/new?class=perf-source");
  await main.locator("form details").waitFor();
  const hidden = main.locator("form details:not([open]) input").first();
  const id = await hidden.getAttribute("id");
  await main.locator("form input").first().fill("load");
  await hidden.evaluate((input) => input.setCustomValidity("This is out of range."));
  await main.locator("form button[type=submit]").first().click();
  await page.locator(`[id="${id}"]:focus`).waitFor();
});

test("drafts outlast tabs and a reload, within their namespace, and secrets are not stored", async ({
  page,
  server,
  open,
  deployShop,
}) => {
  await deployShop();
  await server.call("POST", "/v3/namespaces/default/apps", SHOP, { "X-Archive-Name": "shop.js" });
  await open("/apps/Shop");
  const [lookup, path] = [region(page, "Lookup"), region(page, "Catalog").getByLabel("Path")];
  await path.fill("items/7");
  await lookup.getByLabel("Arguments").fill('{"password": "hunter2"}');
  await link(lookup, "Arguments").click();
  await button(lookup, "Add argument").click();
  await lookup.getByLabel("Name of argument 1").fill("region");
  await page.goBack();
  await link(lookup, "Call").click();
  assert.equal(await lookup.getByLabel("Arguments").inputValue(), '{"password": "hunter2"}');
  assert.doesNotMatch(await page.evaluate(() => JSON.stringify([sessionStorage, localStorage])), /hunter2/);

  await page.reload();
  assert.equal(await path.inputValue(), "items/7");
  assert.equal(await lookup.getByLabel("Arguments").inputValue(), "");
  await link(lookup, "Arguments").click();
  assert.equal(await lookup.getByLabel("Name of argument 1").inputValue(), "region");
  await sees(lookup, "These changes are not saved");
  await page.getByLabel("Namespace").selectOption("default");
  await link(page.getByRole("main"), "Shop").click();
  assert.equal(await path.inputValue(), "");
});

test("a change whose reply is lost is not called a refusal", async ({ page, open, deployShop }) => {
  await deployShop();
  await open("/apps/Shop");
  await loseReply(page, "**/start", "POST");
  await button(region(page, "Totals"), "Start").click();
  await sees(page.locator(".toast"), "answer was lost. This may or may not have happened");
  await sees(region(page, "Totals").locator("header"), "Running");
});

test("a reply that breaks off counts as no answer", async ({ page, open, deployShop }) => {
  await deployShop("procedures/Lookup");
  // Playwright can fail only whole requests, so the body is cut within the page.
  await page.addInitScript(() => {
    const real = fetch;
    window.fetch = async (...given) => {
      const response = await real(...given);
      if (!response.url.endsWith("/echo")) return response;
      const start = (body) => body.enqueue(new TextEncoder().encode("{"));
      return new Response(new ReadableStream({ start, pull: (body) => body.error(new TypeError("cut")) }), response);
    };
  });
  await open("/apps/Shop");
  await button(region(page, "Lookup"), "Call").click();
  await sees(group(region(page, "Lookup"), "Reply"), "may or may not have happened");
});

test("a slow call is not cut off while the server answers", async ({ page, open, deployShop }) => {
  await deployShop("procedures/Lookup");
  await page.clock.install();
  await open("/apps/Shop");
  const [lookup, release] = [region(page, "Lookup"), await hold(page, "**/echo", "POST")];
  await button(lookup, "Call").click();
  for (let seconds = 0; seconds < 30; seconds += 3) {
    await Promise.all([page.waitForEvent("requestfinished"), page.clock.runFor(3000)]);
  }
  release();
  await sees(group(lookup, "Reply"), "200");
});

test("long names leave a program's state in view", async ({ page, api, open }) => {
  const name = "W".repeat(120);
  await api("POST", "/apps", SHOP.replace('"Shop"', `"${name}"`).replace("Totals", name), { "X-Archive-Name": "a.js" });
  for (const width of [1280, 390]) {
    await page.setViewportSize({ width, height: 900 });
    await open();
    await heading(page, "Programs");
    const [card, state] = [region(page, "Programs"), row(page, /Flow of/).locator(".status")];
    await state.waitFor();
    const [outer, inner] = [await card.boundingBox(), await state.boundingBox()];
    assert.ok(inner.x + inner.width <= outer.x + outer.width, `at ${width}`);
    await open(`/apps/${name}`);
    await sees(region(page, name), "fifo");
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
  }
});

test("a filter keeps every letter where the browser limits changes of the address", async ({ page, open }) => {
  await open("/datasets");
  await page.evaluate(() => {
    const replace = history.replaceState.bind(history);
    let lastMs = -Infinity;
    history.replaceState = (...given) => {
      if (performance.now() - lastMs < 150) return;
      lastMs = performance.now();
      replace(...given);
    };
  });
  const text = "the-totals-of-each-customer";
  await page.getByLabel("Filter").pressSequentially(text);
  await page.waitForURL(new RegExp(`filter=${text}$`));
  assert.equal(await page.getByLabel("Filter").inputValue(), text);
});

test("a filter's last letters do not close the dialog that is opened after them", async ({ page, open }) => {
  await open("/datasets");
  await page.getByLabel("Filter").fill("totals");
  await button(page, "New dataset").first().press("Enter");
  await page.waitForURL(/filter=totals$/);
  await page.getByRole("dialog").getByLabel("Name").fill("totals");
});

test("no table or row of tabs of a program scrolls sideways in a narrow window", async ({ page, open, deployShop }) => {
  await deployShop();
  await page.setViewportSize({ width: 390, height: 700 });
  await open("/apps/Shop/procedures/Lookup/instances");
  for (const name of ["price", "Lookup"]) await page.getByRole("group", { name: `Instances of ${name}` }).waitFor();
  const scrolling = await page
    .locator(".table, .tabs")
    .evaluateAll((tables) =>
      tables.filter((table) => table.scrollWidth > table.clientWidth).map((table) => table.textContent),
    );
  assert.deepEqual(scrolling, []);
});

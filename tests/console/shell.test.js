import assert from "node:assert/strict";
import { SHOP, button, gone, group, heading, link, region, row, sees, suite } from "./harness.js";

const test = suite();

const SECTIONS = ["apps", "streams", "datasets", "views", "sql", "pipelines", "connectors", "registry", "metadata"];

test("the console is served under a strict policy, and begins at the default namespace", async ({ page, server }) => {
  const policy = (await page.goto(`${server.origin}/console/`)).headers()["content-security-policy"];
  assert.match(policy, /default-src 'none'; script-src 'self';.*require-trusted-types-for 'script'/);
  await heading(page, "Overview");
  assert.equal(new URL(page.url()).hash, "#/default");
});

test("a link shows another tab the same namespace, program and tab", async ({
  page,
  context,
  namespace,
  open,
  deployShop,
}) => {
  await deployShop();
  await open("/apps/Shop");
  await link(region(page, "Nightly"), "Logs").click();
  const other = await context.newPage();
  await other.goto(page.url());
  await heading(region(other, "Nightly"), "No log lines");
  await other.waitForFunction(
    () => document.querySelector("[aria-label=Nightly]").getBoundingClientRect().top < innerHeight,
  );
  assert.equal(await other.title(), `Shop · ${namespace} · Flowstead`);
  await other.getByLabel("Namespace").selectOption("default");
  await heading(other, "Deploy your first application");
  await other.goBack();
  await heading(other, "Shop");
});

test("the keyboard reaches sections, things and their controls", async ({ page, open, deployShop }) => {
  await deployShop();
  await open();
  await heading(page, "Overview");
  await page.keyboard.type("gd");
  await heading(page, "Datasets");
  await page.keyboard.press("?");
  await heading(page, "Keyboard shortcuts");
  await page.keyboard.press("Escape");
  await gone(page.getByRole("dialog"));

  await page.keyboard.press("/");
  await page.getByRole("combobox", { name: "Jump to" }).pressSequentially("tot");
  await sees(page.getByRole("option", { selected: true }), "Flow of Shop");
  await page.keyboard.press("ArrowDown");
  await sees(page.getByRole("option", { selected: true }), "Dataset");
  await page.keyboard.press("ArrowUp");
  await page.keyboard.press("Enter");
  await group(page, "Graph of Totals").waitFor();

  const focused = page.locator(":focus");
  for (const name of ["Applications", "Metadata", "Delete"]) {
    await page.keyboard.press("Tab");
    await sees(focused, name);
  }
  await page.keyboard.press("Enter");
  await sees(page.getByRole("dialog").locator(":focus"), "Cancel");
  await page.keyboard.press("Enter");
  await sees(focused, "Delete");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Space");
  await sees(region(page, "Totals").locator(":focus"), "Stop");
  await page.keyboard.press("Tab");
  await sees(focused, "orders");
});

test("the theme follows the system until one is chosen", async ({ page, open }) => {
  const becomes = (scheme) =>
    page.waitForFunction((scheme) => getComputedStyle(document.body).colorScheme === scheme, scheme);
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  await open();
  await becomes("light");
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  await becomes("dark");
  assert.notEqual(await background(), light);
  await button(page, "Switch to light").click();
  await page.reload();
  await becomes("light");
});

test("empty sections and wrong addresses say what to do", async ({ page, main, server, open }) => {
  for (const section of SECTIONS) {
    await open(`/${section}${section === "metadata" ? "?q=absent" : ""}`);
    await sees(page.locator("[aria-current=page]"), new RegExp(section.slice(0, 3), "i"));
    await sees(main.locator(".empty p"), /\w/);
  }
  await open("/apps/Absent");
  await sees(main, /Absent.*may have been deleted/);
  await open("/nowhere");
  await heading(page, "There is no such page");
  await page.goto(`${server.origin}/console/#/absent/streams`);
  await link(main, "default").click();
  await heading(page, "Overview");
});

test("no page is wider than a narrow window", async ({ page, main, open, deployShop }) => {
  await deployShop();
  await page.setViewportSize({ width: 380, height: 700 });
  for (const [path, text] of [
    ["", "Nightly"],
    ["/apps/Shop", "fifo"],
    ["/streams/orders", "Waiting"],
    ["/datasets", "totals"],
    ["/connectors/new?class=ftp-sink", "ftp.id"],
    ["/metadata", "Sums orders"],
  ]) {
    await open(path);
    await sees(main, text);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 380, path);
  }
});

test("users' text stays text on every page that shows it", async ({ page, main, server, namespace, api, open }) => {
  const text = "<img src=x id=planted><b id=planted>&amp;'%2F#?";
  const escaped = encodeURIComponent(text);
  await api("POST", "/apps", SHOP.replace("Sums orders", text), { "X-Archive-Name": `${text}.js` });
  await api("POST", "/apps/Shop/flows/Totals/start");
  await api("POST", "/streams/orders", text, { "X-Event-Key": text, "orders.note": text });
  await api("PUT", `/tables/prices/rows/x${escaped}`, { c: text });
  await server.call("PUT", `/v1.0/${namespace}/configuration/note`, { value: text });
  await server.call("POST", `/v1.0/${namespace}/services`, { id: "db-1", heartbeat_timeout: 120, tags: [text] });
  const topic = await api("POST", "/v0/topics", { name: text });
  const source = await api("POST", "/v0/connectors", { name: text, className: "perf-source", topics: [topic.id] });
  await api("POST", "/v0/pipelines", { name: text, flows: [{ from: source.id, to: [topic.id] }] });
  await api("POST", `/datasets/prices/field/${escaped}/metadata/tags`, ["odd"]);
  const paths = [
    "",
    "/apps",
    "/apps/Shop/flows/Totals/logs",
    "/apps/Shop/flows/Totals/dead-letters",
    "/streams",
    "/streams/orders",
    "/datasets/prices",
    "/pipelines",
    "/connectors",
    `/connectors/${source.id}`,
    "/registry",
    "/registry/configuration",
    `/sql?q=${escaped}`,
    `/apps/${escaped}`,
    "/metadata?q=odd",
  ];
  for (const path of paths) {
    await open(path);
    await sees(path.includes("/flows/") ? region(page, "Totals") : main, text);
    assert.equal(await page.locator("#planted").count(), 0, path);
  }
  await row(page, text).getByRole("link").first().click();
  await heading(page, text);
  await sees(region(page, "Tags and properties"), "odd");
});

test("the console and its tail outlast a restart of the server", async ({ page, server, api, open }) => {
  await api("PUT", "/streams/clicks");
  await api("POST", "/streams/clicks", "before");
  await open("/streams/clicks");
  await row(page, "before").waitFor();
  await server.halt();
  await sees(page.getByRole("alert"), "The server does not answer");
  await server.resume();
  await api("POST", "/streams/clicks", "after");
  await row(page, "after").waitFor();
  await gone(page.getByRole("alert"));
  assert.equal(await row(page, "before").count(), 1);
});

import assert from "node:assert/strict";
import { button, gone, heading, link, region, row, sees, suite } from "./harness.js";

const test = suite();

const FAULTY = `export default {
  name: "Faulty",
  streams: ["in"],
  flows: {
    Clock: { flowlets: { beat: { tick: { everyMs: 50 }, onTick() { throw new Error("no clock"); } } } },
    ${["A", "B", "C", "D", "E"].map(
      (name) => `Skip${name}: { flowlets: { read: {
        from: "stream:in", retries: 0, onFailure: "skip", process() { throw new Error("unreadable"); } } } }`,
    )}
  },
}`;

/** The text of everything on the page that is coloured as healthy. */
const green = (page) =>
  page.evaluate(() => {
    const sample = document.body.appendChild(document.createElement("i"));
    sample.style.color = "var(--good)";
    const { color } = getComputedStyle(sample);
    sample.remove();
    const isGreen = (element) =>
      getComputedStyle(element).color === color || getComputedStyle(element, "::before").backgroundColor === color;
    return [...document.querySelectorAll("main *")].filter(isGreen).map((element) => element.textContent);
  });

test("failing ticks and skipped inputs are all listed, and shown on their programs", async ({ page, api, open }) => {
  await api("POST", "/apps", FAULTY, { "X-Archive-Name": "faulty.js" });
  for (const { name } of await api("GET", "/flows")) await api("POST", `/apps/Faulty/flows/${name}/start`);
  await api("POST", "/streams/in/batch", "a\nb\nc");
  await open();
  const health = region(page, "Health");
  await heading(health, "6 problems need attention");
  const problems = health.getByRole("list", { name: "Problems" });
  assert.equal(await problems.getByRole("link").count(), 6);
  assert.ok(await problems.evaluate((list) => list.scrollHeight <= list.clientHeight), "no problem is scrolled away");
  await sees(problems.getByRole("listitem").filter({ hasText: "SkipE" }), /skipped/i);
  await sees(row(region(page, "Programs"), "Clock"), "Running, 1 problem");

  await link(problems, /Clock\.beat/).click();
  await sees(region(page, "Clock").getByRole("list", { name: "Problems" }), "no clock");
  await sees(region(page, "SkipA").getByRole("list", { name: "Problems" }), /skipped/i);
  await open("/apps");
  await sees(region(page, "Faulty").getByRole("listitem").filter({ hasText: "Clock" }), "Running, 1 problem");
});

test("a full disk is a failure until there is room", async ({ page, server, api, open }) => {
  await api("PUT", "/streams/clicks");
  await server.halt();
  await server.resume(["--disk-reserve-bytes", String(2 ** 50)]);
  try {
    await assert.rejects(api("POST", "/streams/clicks", "x"), /507/);
    await open();
    await sees(region(page, "Health").getByRole("listitem"), /Failure.*disk/is);
    assert.doesNotMatch(await region(page, "Health").textContent(), /All is well/);
  } finally {
    await server.halt();
    await server.resume();
  }
  await heading(page, "All is well");
});

for (const [state, fail] of [
  ["frozen", (server) => server.freeze()],
  ["down", (server) => server.halt()],
]) {
  test(`nothing looks well while the server is ${state}`, async ({ page, server, open, deployShop }) => {
    await deployShop("flows/Totals");
    await open();
    await heading(page, "All is well");
    await sees(row(page, "Totals"), "Running");
    assert.ok((await green(page)).includes("Running"));
    await fail(server);
    await sees(page.getByRole("alert"), "The server does not answer");
    await heading(page, "Health is unknown");
    assert.deepEqual(await green(page), []);
    await server.recover();
    await heading(page, "All is well");
    await gone(page.getByRole("alert"));
  });
}

test("health that can't be read is not well", async ({ page, open }) => {
  await open();
  await heading(page, "All is well");
  await page.route("**/health", (route) => route.fulfill({ status: 500, body: "the store failed" }));
  await heading(page, "Health could not be read");
  await sees(region(page, "Health"), "The store failed");
  assert.deepEqual(await green(page), []);
});

test("no program is green while the health can't be read", async ({ page, main, open, deployShop }) => {
  await deployShop("flows/Totals");
  await page.route("**/health", (route) => route.fulfill({ status: 500, body: "the store failed" }));
  for (const [path, title] of [
    ["/apps", "Applications"],
    ["/apps/Shop", "Shop"],
  ]) {
    await open(path);
    await heading(page, title);
    await sees(main.locator(".status"), "Running");
    await sees(main.getByRole("status"), "Problems of programs may be missing");
    assert.deepEqual(await green(page), [], path);
  }
});

test("a change that a frozen server leaves unanswered may have happened", async ({
  page,
  server,
  open,
  deployShop,
}) => {
  await deployShop();
  await open("/apps/Shop");
  const start = button(region(page, "Totals"), "Start");
  await start.waitFor();
  server.freeze();
  await start.click();
  await sees(page.getByRole("alert"), "The server does not answer");
  await sees(page.locator(".toast"), "may or may not have happened");
});

// One server and one browser for a file, and a namespace and a fresh profile for each test. Every test also fails
// if the page breaks its content security policy, asks another origin, throws, or opens a prompt.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";
import { Server } from "./server.js";

/** Only a failing test waits this long. */
const WAIT_MS = 20_000;

export const SHOP = readFileSync(new URL("shop.js", import.meta.url), "utf8");

function findChromium() {
  const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const found = process.env.CHROMIUM ?? candidates.find(existsSync);
  assert.ok(found, "install chromium, or set CHROMIUM to its path");
  return found;
}

/** Waits until an element has the text, and says what it has instead if it never does. */
export async function sees(locator, text) {
  try {
    await locator.filter({ hasText: text }).first().waitFor();
  } catch {
    assert.fail(`${locator} does not show ${text}, but ${JSON.stringify(await locator.allTextContents())}`);
  }
}

export const gone = (locator) => locator.waitFor({ state: "hidden" });
export const button = (within, name) => within.getByRole("button", { name, exact: true });
export const link = (within, name) => within.getByRole("link", { name, exact: typeof name === "string" });
export const region = (within, name) => within.getByRole("region", { name, exact: true });
export const group = (within, name) => within.getByRole("group", { name, exact: true });
export const heading = (page, name) => page.getByRole("heading", { name, exact: true }).first().waitFor();
export const row = (within, hasText) => within.getByRole("row").filter({ hasText });

/** The text of each cell of a table's body. */
export const cells = (within) =>
  within.locator("tbody tr").evaluateAll((rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent)));

/** Fills the open dialog's fields by their labels, agrees, and waits for it to close. */
export async function answer(page, verb, values = {}) {
  const dialog = page.getByRole("dialog");
  for (const [label, value] of Object.entries(values)) await dialog.getByLabel(label, { exact: true }).fill(value);
  await button(dialog, verb).click();
  await gone(dialog);
}

/** Drops a file on the page. */
export async function drop(page, name, text) {
  const dataTransfer = await page.evaluateHandle(
    ([name, text]) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([text], name));
      return transfer;
    },
    [name, text],
  );
  await page.dispatchEvent("main", "dragenter", { dataTransfer });
  await sees(page.getByRole("status"), "Drop to deploy");
  await page.dispatchEvent("main", "drop", { dataTransfer });
}

/** Awaits `between` after the first click, so that the second meets whatever has come under the pointer. */
export async function doubleClick(page, locator, between) {
  await locator.click();
  await between();
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
}

/** Lets the next request with that method reach the server, and drops its reply. `url` is as for `page.route`. */
export async function loseReply(page, url, method) {
  let isLost = false;
  await page.route(url, async (route) => {
    if (isLost || route.request().method() !== method) return route.fallback();
    isLost = true;
    await route.fetch();
    await route.abort("connectionreset");
  });
}

/** Holds back the requests with that method, until the function that it gives is called. */
export async function hold(page, url, method) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  await page.route(url, async (route) => {
    if (route.request().method() === method) await released;
    await route.fallback();
  });
  return release;
}

/** Clicks something that saves a file, and gives the file's text. */
export async function saved(page, locator) {
  const [download] = await Promise.all([page.waitForEvent("download"), locator.click()]);
  return readFileSync(await download.path(), "utf8");
}

async function watch(context, origin) {
  const faults = [];
  await context.exposeFunction("reportFault", (fault) => faults.push(fault));
  await context.addInitScript(() =>
    addEventListener("securitypolicyviolation", (event) =>
      window.reportFault(`violates ${event.violatedDirective} at ${event.sourceFile}:${event.lineNumber}`),
    ),
  );
  context.on("request", (request) => {
    const url = new URL(request.url());
    if (url.protocol !== "data:" && url.origin !== origin) faults.push(`asks ${url}`);
  });
  context.on("weberror", (error) => faults.push(`throws ${error.error().stack}`));
  context.on("console", (message) => {
    // The browser also logs each status that is no success, which tests provoke.
    if (message.type() === "error" && !message.text().startsWith("Failed to load")) faults.push(message.text());
  });
  context.on("dialog", (dialog) => {
    faults.push(`prompts ${dialog.message()}`);
    dialog.dismiss();
  });
  return faults;
}

/** Takes the scripts and styles from the folder instead of the binary, so that a change to them needs no build. */
const serveFromFolder = (context) =>
  context.route(/\/console\/.+\.(js|css)$/, (route) =>
    route.fulfill({ path: fileURLToPath(new URL(`../..${new URL(route.request().url()).pathname}`, import.meta.url)) }),
  );

/** Returns the function that declares the file's tests. */
export function suite(options) {
  let [server, browser, tests] = [undefined, undefined, 0];
  before(async () => {
    server = await Server.start(options);
    browser = await chromium.launch({ executablePath: findChromium(), args: ["--disable-gpu", "--disable-quic"] });
  });
  after(() => Promise.all([browser?.close(), server?.remove()]));

  return (name, body) =>
    test(name, { timeout: 4 * WAIT_MS }, async (t) => {
      const namespace = `space${++tests}`;
      await server.call("PUT", `/v3/namespaces/${namespace}`);
      const context = await browser.newContext({ viewport: { width: 1280, height: 900 }, reducedMotion: "reduce" });
      t.after(() => context.close());
      // A test that fails must not leave the next one without a server.
      t.after(() => server.recover());
      context.setDefaultTimeout(WAIT_MS);
      const faults = await watch(context, server.origin);
      if (process.env.CONSOLE_FROM_FOLDER) await serveFromFolder(context);
      const page = await context.newPage();
      const api = (method, path, ...rest) => server.call(method, `/v3/namespaces/${namespace}${path}`, ...rest);
      const open = (path = "") => page.goto(`${server.origin}/console/#/${namespace}${path}`);
      /** Deploys the shop, and starts the programs at those paths. */
      async function deployShop(...programs) {
        await api("POST", "/apps", SHOP, { "X-Archive-Name": "shop.js" });
        for (const program of programs) await api("POST", `/apps/Shop/${program}/start`);
      }
      await body({ page, main: page.getByRole("main"), context, server, namespace, api, open, deployShop });
      assert.deepEqual(faults, []);
    });
}

import assert from "node:assert/strict";
import { button, cells, group, heading, link, row, sees, suite } from "./harness.js";

const test = suite();

const hex = (text) => Buffer.from(text).toString("hex");

async function fill(api, keys) {
  await api("PUT", "/tables/raw");
  await Promise.all(keys.map((key) => api("PUT", `/tables/raw/rows/${key}?encoding=hex`, { 63: hex(`is ${key}`) })));
}

test("a key is found by what is shown, be it bytes or a text that begins with 0x", async ({
  page,
  main,
  api,
  open,
}) => {
  const text = hex("0x00ff");
  await fill(api, ["00ff", "00fe01", "01", "ff00", text, hex("plain")]);
  await open("/datasets/raw");
  await sees(main, "6 rows");
  for (const [prefix, keys] of [
    ["0x00ff", ["00ff", text]],
    ["0x00f", ["00fe01", "00ff", text]],
    ["0xFF", ["ff00"]],
    ["0x0", ["00fe01", "00ff", "01", text]],
    ["0x30", [text]],
  ]) {
    await page.getByLabel("Key prefix").fill(prefix);
    await sees(main.locator(".toolbar"), `${keys.length} row`);
    assert.deepEqual(
      (await cells(main)).map(([, value]) => value),
      keys.map((key) => `is ${key}`),
    );
  }
  await sees(row(page, `is ${text}`).locator(".chip"), "text");
});

test("pages lead from the keys that are bytes to those that are text", async ({ page, main, api, open }) => {
  const numbers = Array.from({ length: 60 }, (_, index) => String(index).padStart(2, "0"));
  const keys = [...numbers.map((number) => `00${number}`), ...numbers.map((number) => hex(`0x00${number}`))];
  await fill(api, keys);
  await open("/datasets/raw?prefix=0x00");
  const seen = [];
  for (const first of [0, 50, 100]) {
    if (first) await button(page, "Next page").click();
    await row(page, `is ${keys[first]}`).waitFor();
    seen.push(...(await cells(main)).map(([, value]) => value.slice("is ".length)));
  }
  assert.deepEqual(seen, keys);
});

test("a flow's graph shows the dataset whose changes it reads", async ({ page, api, open }) => {
  const flows = `{ F: { flowlets: { follow: { from: "changes:raw", process() {} } } } }`;
  await api("PUT", "/apps/A", `export default { name: "A", datasets: { raw: "table" }, flows: ${flows} };`);
  await fill(api, ["01", "02"]);
  await open("/apps/A");
  const graph = group(page, "Graph of F");
  await sees(link(graph, /^follow/), /lag\s*2/);
  await sees(link(graph, /^raw/), /changes\s*kept\s*2\s*size\s*\d+ B/);
  assert.equal(await graph.locator(".edge").count(), 1);
  await link(graph, /^raw/).click();
  await heading(page, "raw");
});

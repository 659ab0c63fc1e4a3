import assert from "node:assert/strict";
import {
  answer,
  button,
  cells,
  doubleClick,
  group,
  heading,
  link,
  loseReply,
  region,
  row,
  sees,
  suite,
} from "./harness.js";

const test = suite();

const bodies = async (tail) => (await cells(tail)).map((cells) => cells.at(-1));
const eventCount = async (api, id) => (await api("GET", `/streams/${id}/info`)).events;

const setHidden = (page, isHidden) =>
  page.evaluate((value) => {
    Object.defineProperty(document, "hidden", { value, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
  }, isHidden);

for (const state of ["live", "paused", "hidden"]) {
  test(`a ${state} tail never mixes a deleted stream with its successor`, async ({ page, main, api, open }) => {
    await api("PUT", "/streams/clicks");
    await api("POST", "/streams/clicks/batch", "old 0\nold 1");
    await open("/streams/clicks");
    const tail = region(page, "Live tail");
    await row(tail, "old 1").waitFor();
    await main.evaluate((main) => {
      const check = () => (window.hasMixed ||= /old 1/.test(main.textContent) && /new 2/.test(main.textContent));
      new MutationObserver(check).observe(main, { childList: true, characterData: true, subtree: true });
    });
    if (state === "paused") await button(tail, "Pause").click();
    if (state === "hidden") await setHidden(page, true);
    await api("DELETE", "/streams/clicks");
    await api("PUT", "/streams/clicks");
    await api("POST", "/streams/clicks/batch", "new 0\nnew 1\nnew 2");
    if (state === "hidden") await setHidden(page, false);
    await sees(main, "deleted and made again");
    await row(tail, "new 2").waitFor();
    assert.deepEqual(await bodies(tail), ["new 2", "new 1", "new 0"]);
    assert.equal(await page.evaluate(() => window.hasMixed), false);
  });
}

test("a retention that deletes events asks first, and says which", async ({ page, api, open }) => {
  await api("PUT", "/streams/clicks");
  await api("POST", "/streams/clicks/batch", `${"x".repeat(1000)}\n`.repeat(300));
  const before = await api("GET", "/streams/clicks/info");
  await open("/streams/clicks");
  const dialog = page.getByRole("dialog");
  async function propose(ttl, maxBytes) {
    await button(page, "Retention").click();
    await dialog.getByLabel("Seconds to keep an event").fill(ttl);
    await dialog.getByLabel("Bytes to keep").fill(maxBytes);
    await button(dialog, "Save").click();
    await heading(dialog, "Delete events of clicks?");
  }
  for (const [ttl, maxBytes, warning] of [
    ["0", "", "deletes the 300 events here, and each new one"],
    ["5", "", "deletes 300 of its 300 events"],
    ["", "1024", /1 KiB.*oldest are deleted/],
  ]) {
    await propose(ttl, maxBytes);
    await sees(dialog, warning);
    await answer(page, "Cancel");
    assert.deepEqual(await api("GET", "/streams/clicks/info"), before);
  }
  await button(page, "Retention").click();
  await answer(page, "Save", { "Seconds to keep an event": "86400", "Bytes to keep": String(2 ** 30) });
  await sees(group(page, "Keeps"), "1 d, 1 GiB");
  await propose("0", "");
  await answer(page, "Save and delete");
  await sees(group(page, "Events"), /^Events\s*0$/);
});

for (const kind of ["stream", "topic"]) {
  test(`a ${kind} gains partitions, and shows the events of each`, async ({ page, api, open }) => {
    const id = kind === "topic" ? (await api("POST", "/v0/topics", { name: "clicks" })).id : "clicks";
    if (kind === "stream") await api("PUT", "/streams/clicks");
    await open(`/streams/${id}`);
    await button(page, "Partitions").click();
    await answer(page, "Save", { "Number of partitions": "2" });
    await sees(region(page, "Partitions"), "Partition 1");
    await api("POST", `/streams/${id}/batch`, "{}\n{}\n{}\n");
    await sees(region(page, "Partitions"), /Partition 0\s*2 events from offset 0\s*Partition 1\s*1 event from/);
  });

  test(`a double click or a retry sends to a ${kind} once, and a new click again`, async ({ page, api, open }) => {
    const id = kind === "topic" ? (await api("POST", "/v0/topics", { name: "clicks" })).id : "clicks";
    if (kind === "stream") await api("PUT", "/streams/clicks");
    await open(`/streams/${id}`);
    const [send, toasts] = [button(page, "Send"), page.locator(".toast")];
    await page.getByLabel("Body").fill('{"n": 1}');
    await doubleClick(page, send, () => sees(toasts, "Sent 1 event"));

    await loseReply(page, /\/(streams\/clicks|events)$/, "POST");
    await send.click();
    await sees(region(page, "Send"), "may or may not have been stored");
    assert.equal(await eventCount(api, id), 2);
    await page.reload();
    await send.click();
    await sees(toasts, "nothing was added");
    assert.equal(await eventCount(api, id), 2);

    await send.click();
    await sees(toasts, "Sent 1 event");
    assert.equal(await eventCount(api, id), 3);
  });
}

test("the send form keeps its draft", async ({ page, api, open }) => {
  await api("PUT", "/streams/clicks");
  await open("/streams/clicks");
  await page.getByLabel("Body").fill("half written");
  await page.getByLabel("Key", { exact: true }).fill("ann");
  await page.getByLabel("One event for each line").check();
  await link(page, "Datasets").click();
  await heading(page, "Datasets");
  await page.goBack();
  assert.equal(await page.getByLabel("Body").inputValue(), "half written");
  assert.equal(await page.getByLabel("Key", { exact: true }).inputValue(), "ann");
  assert.ok(await page.getByLabel("One event for each line").isChecked());
});

test("every consumer group can be seen", async ({ page, api, open }) => {
  await api("PUT", "/streams/clicks");
  for (let made = 0; made < 12; made += 1) await api("POST", "/streams/clicks/consumer-id");
  await open("/streams/clicks");
  await button(page, "Show 2 older groups").click();
  await region(page, "Read by").getByText("Consumer group").nth(11).waitFor();
});

test("a new stream or topic can't take the name of one that exists", async ({ page, api, open }) => {
  await api("PUT", "/streams/clicks");
  await api("POST", "/v0/topics", { name: "orders" });
  await open("/streams");
  const dialog = page.getByRole("dialog");
  for (const [kind, name] of [
    ["stream", "clicks"],
    ["topic", "orders"],
  ]) {
    await button(page, `New ${kind}`).click();
    await dialog.getByLabel("Name").fill(name);
    await button(dialog, "Create").click();
    await sees(dialog.getByRole("alert"), `A ${kind} named "${name}" exists already`);
    await answer(page, "Cancel");
  }
  assert.equal((await api("GET", "/v0/topics")).length, 1);
});

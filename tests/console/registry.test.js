import assert from "node:assert/strict";
import { answer, button, cells, group, row, sees, suite } from "./harness.js";

const test = suite();

test("the feed and its filter reach every event", async ({ page, main, server, namespace, open }) => {
  const set = (id) => server.call("PUT", `/v1.0/${namespace}/configuration/${id}`, { value: "1" });
  await set("the-oldest");
  await Promise.all(Array.from({ length: 249 }, (_, index) => set(`later-${index}`)));
  await open("/registry/events");
  const [status, seen] = [main.getByRole("status"), new Set()];
  for (const summary of [
    "100 events on page 1. There are older",
    "100 events on page 2",
    "50 events on page 3. There are no older",
  ]) {
    if (seen.size) await button(page, "Older").click();
    await sees(status, summary);
    for (const [, , id] of await cells(main)) seen.add(id);
  }
  assert.equal(seen.size, 250);

  await page.getByLabel("Filter").fill("OLDEST");
  await sees(status, "1 event on page 1. There are no older");
  await row(page, "the-oldest").waitFor();
});

test("a value is overwritten only after its old one was shown", async ({ page, server, namespace, open }) => {
  const url = `/v1.0/${namespace}/configuration/production/port`;
  const stored = async () => (await server.call("GET", url)).value;
  await server.call("PUT", url, { value: "5432" });
  await open("/registry/configuration");
  const dialog = page.getByRole("dialog");
  await button(page, "Set a value").click();
  await dialog.getByLabel("Id").fill("production/port");
  await dialog.getByLabel("Value").fill("6543");
  await button(dialog, "Save").click();
  await sees(group(dialog, "Current value"), "5432");
  await answer(page, "Cancel");
  assert.equal(await stored(), "5432");

  await button(page, "Change /production/port").click();
  await server.call("PUT", url, { value: "changed meanwhile" });
  await dialog.getByLabel("Value").fill("6543");
  await button(dialog, "Save").click();
  await sees(group(dialog, "Current value"), "changed meanwhile");
  await answer(page, "Replace");
  assert.equal(await stored(), "6543");
});

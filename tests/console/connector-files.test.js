import assert from "node:assert/strict";
import { existsSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  becomes,
  createAndStart,
  fill,
  newConnector,
  newTopic,
  rowsOf,
  scratchFolder,
  setting,
  settingsOf,
} from "./connectors.js";
import { answer, button, cells, doubleClick, gone, heading, link, region, row, sees, suite } from "./harness.js";

const root = scratchFolder();
const test = suite({ flags: ["--connector-roots", root] });

const CSV = "item,price\ntea,3\n";
const DELETION = "Delete each file once it is read";

/** The settings of a source whose input folder has these files. */
function folders(namespace, files = {}) {
  const input = join(root, namespace, "in");
  mkdirSync(input, { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(input, name), text);
  return { "input.folder": input, "error.folder": join(root, namespace, "bad") };
}

test("a folder source that is made from the visible fields keeps the files", async (tools) => {
  const { page, main, api, namespace } = tools;
  const settings = folders(namespace, { "a.csv": CSV });
  await newTopic(api, "orders");
  await createAndStart(tools, "folder-source", "files", "orders", settings);
  const completed = join(settings["input.folder"], "completed");
  assert.ok(await setting(page, "completed.folder").isVisible());
  assert.equal(await setting(page, "completed.folder").inputValue(), completed);
  await becomes(() => existsSync(join(completed, "a.csv")), true);
  assert.equal(readFileSync(join(completed, "a.csv"), "utf8"), CSV);
  assert.deepEqual(await rowsOf(api, "orders"), [{ item: "tea", price: "3" }]);
  await sees(main.locator(".status.good"), "Running");
});

test("files are deleted only if that is chosen", async ({ page, main, api, open, namespace }) => {
  const settings = folders(namespace, { "a.csv": CSV });
  await newTopic(api, "orders");
  await open("/connectors/new?class=folder-source");
  await sees(main, `needs an absolute path on the server, within ${root}`);
  await fill(page, { ...settings, "completed.folder": "" });
  await page.getByLabel("orders").check();
  await button(main, "Create").click();
  await sees(main.getByRole("alert"), "Fill in completed.folder, or choose to delete");
  assert.deepEqual(await api("GET", "/v0/connectors"), []);
  await page.getByLabel(DELETION).check();
  await button(main, "Create").click();
  await button(main, "Start").click();
  await sees(main, "deleted for good");
  await becomes(() => readdirSync(settings["input.folder"]), []);
  assert.equal((await rowsOf(api, "orders")).length, 1);
});

test("a source that deletes says so, and one that is completed later does not", async ({
  page,
  main,
  api,
  open,
  namespace,
}) => {
  const settings = folders(namespace);
  const deleting = await newConnector(api, "old", "folder-source", [], settings);
  await open(`/connectors/${deleting.id}`);
  assert.ok(await page.getByLabel(DELETION).isChecked());
  await page.getByLabel(DELETION).uncheck();
  await button(main, "Save").click();
  const completed = join(settings["input.folder"], "completed");
  await becomes(async () => (await settingsOf(api, deleting))["completed.folder"], completed);

  const incomplete = await newConnector(api, "new", "folder-source", []);
  await open(`/connectors/${incomplete.id}`);
  await heading(page, "new");
  await fill(page, settings);
  await button(main, "Save").click();
  await becomes(async () => (await settingsOf(api, incomplete))["completed.folder"], completed);
});

test("all rejected files are listed with their causes, after a stop and a restart", async (tools) => {
  const { page, main, server, api, open, namespace } = tools;
  const names = Array.from({ length: 27 }, (_, index) => `bad${index + 10}.csv`);
  const files = Object.fromEntries(names.map((name) => [name, `item,price\ntea,cheap-${name}\n`]));
  const topic = await newTopic(api, "orders");
  const settings = { ...folders(namespace, files), "file.stable.ms": 1, columns: [{ name: "price", dataType: "INT" }] };
  const { id } = await newConnector(api, "files", "folder-source", ["orders"], settings);
  await api("POST", "/v0/pipelines", { name: "Shop", flows: [{ from: id, to: [topic.id] }] });
  await api("PUT", `/v0/connectors/${id}/start`);
  await open("/pipelines");
  await sees(region(page, "Shop"), "files has 27 rejected files");
  await sees(main.locator(".status.warn"), "Running with errors");
  await open();
  await sees(region(main, "Connectors").locator(".status.warn"), "Running with errors");
  await api("PUT", `/v0/connectors/${id}/stop`);
  await server.halt();
  await server.resume();

  await open("/connectors");
  await page.reload();
  await link(row(page, "files"), "27 rejected files").click();
  await sees(main, "27 rejected files, newest first");
  const listed = await cells(main);
  await button(main, "Older").click();
  await becomes(async () => (await cells(main)).length, 2);
  listed.push(...(await cells(main)));
  const causes = listed.map(([file, , cause]) => [/^bad\d+\.csv/.exec(file)[0], /cheap-(bad\d+\.csv)/.exec(cause)[1]]);
  assert.deepEqual(
    causes.sort(),
    names.map((name) => [name, name]),
  );

  await open(`/connectors/${id}?tab=dead-letters`);
  await page.reload();
  await sees(main, "27 rejected files, newest first");
  await gone(main.getByText("No dead letters"));
  const dismiss = main.getByRole("button", { name: /^Dismiss bad/ });
  await doubleClick(page, dismiss.first(), () => sees(main, "26 rejected files"));
  await page.reload();
  await sees(main, "26 rejected files, newest first");
  await button(main, "Dismiss all").click();
  await answer(page, "Dismiss");
  await sees(main, "No rejected files");
  assert.equal(readdirSync(settings["error.folder"]).filter((name) => name.endsWith(".csv")).length, 27);
});

test("a pipeline with a failed member is red, and Start can save the mended setting", async (tools) => {
  const { page, main, api, open, namespace } = tools;
  const [topic, settings] = [await newTopic(api, "orders"), folders(namespace)];
  const wrong = { ...settings, "input.folder": join(root, "absent") };
  const { id } = await newConnector(api, "files", "folder-source", ["orders"], wrong);
  await api("POST", "/v0/pipelines", { name: "Shop", flows: [{ from: id, to: [topic.id] }] });
  await open(`/connectors/${id}`);
  await fill(page, settings);
  await api("PUT", `/v0/connectors/${id}/start`);
  await open("/pipelines");
  await sees(region(page, "Shop").locator(".status.bad"), "Failed");
  await link(main.getByRole("alert"), "files").click();
  await heading(page, "files");
  await button(main, "Start").click();
  await answer(page, "Save and start");
  await sees(main.locator(".status.good"), "Running");
  assert.equal((await settingsOf(api, { id }))["input.folder"], settings["input.folder"]);
});

test("the visible settings of a sink suffice for a new SQLite table", async (tools) => {
  const { page, main, api, open } = tools;
  await Promise.all([newTopic(api, "orders"), newTopic(api, "copies")]);
  await api("POST", "/v0/topics/orders/events", { id: 1, item: "tea" });
  const url = `jdbc:sqlite:${root}/shop.db`;
  await open("/connectors/new?class=jdbc-sink");
  await sees(main, /jdbc:postgresql:\/\/.*jdbc:mysql:\/\/.*jdbc:sqlite:\//);
  await fill(page, { "sink.db.url": url });
  await sees(main, `A SQLite file needs an absolute path on the server, within ${root}`);
  await createAndStart(tools, "jdbc-sink", "store", "orders", { "sink.db.url": url, "sink.table.name": "sales" });
  await sees(main.getByRole("group", { name: "Rows" }).locator("strong"), /^1$/);
  const reading = { "source.db.url": url, "source.table.name": "sales", "source.timestamp.column.name": "id" };
  await createAndStart(tools, "jdbc-source", "reader", "copies", reading);
  await becomes(() => rowsOf(api, "copies"), [{ id: 1, item: "tea" }]);
});

import assert from "node:assert/strict";
import {
  becomes,
  fill,
  newConnector,
  newSource,
  newTopic,
  setting,
  settingsOf,
  stateOf,
  webhook,
} from "./connectors.js";
import { answer, button, gone, heading, link, row, sees, suite } from "./harness.js";

const test = suite();

/** A stopped sink that has a row to post to `/old`, and whose form has the unsaved path `/new`. */
async function editedSink({ page, api, open }) {
  const hook = await webhook();
  await newTopic(api, "orders");
  await api("POST", "/v0/topics/orders/events", { item: "tea" });
  const sink = await newConnector(api, "hook", "webhook-sink", ["orders"], { "webhook.url": `${hook.url}/old` });
  await open(`/connectors/${sink.id}`);
  await fill(page, { "webhook.url": `${hook.url}/new` });
  return { hook, sink, paths: () => hook.requests.map(({ path }) => path) };
}

test("Start asks about unsaved edits, and runs with them once they are saved", async (tools) => {
  const [{ page, main, api }, { hook, sink, paths }] = [tools, await editedSink(tools)];
  await button(main, "Start").click();
  await sees(page.getByRole("dialog"), "not saved: webhook.url");
  await answer(page, "Cancel");
  assert.equal(await stateOf(api, sink), "STOPPED");
  await button(main, "Start").click();
  await answer(page, "Save and start");
  await becomes(paths, ["/new"]);
  await sees(main.locator(".status"), "Running");
  assert.equal(await setting(page, "webhook.url").inputValue(), `${hook.url}/new`);
  await gone(main.getByText("unsaved"));
});

test("Start in the list asks too, and can discard the edits", async (tools) => {
  const [{ page, main, open }, { hook, sink, paths }] = [tools, await editedSink(tools)];
  await open("/connectors");
  await button(row(page, "hook"), "Start").click();
  await page.getByLabel("Discard them").check();
  await answer(page, "Discard and start");
  await becomes(paths, ["/old"]);
  await open(`/connectors/${sink.id}`);
  assert.equal(await setting(page, "webhook.url").inputValue(), `${hook.url}/old`);
  await gone(main.getByText("unsaved"));
});

test("a connector that someone else starts shows its running settings, not the edits", async (tools) => {
  const [{ page, main, api }, { hook, sink }] = [tools, await editedSink(tools)];
  await api("PUT", `/v0/connectors/${sink.id}/start`);
  await sees(main, "Your changes to webhook.url are not saved, and have no effect");
  assert.equal(await setting(page, "webhook.url").inputValue(), `${hook.url}/old`);
  await button(main, "Stop").click();
  await becomes(() => setting(page, "webhook.url").inputValue(), `${hook.url}/new`);
});

test("edits outlast another tab, Back and a reload, and no secret is stored", async ({ page, main, api, open }) => {
  const sink = await newConnector(api, "store", "jdbc-sink", [], { "sink.db.password": "stored-secret" });
  const typed = {
    "sink.table.name": "sales",
    "sink.db.url": "jdbc:postgresql://db.invalid/shop?password=url-secret",
    "sink.db.password": "typed-secret",
  };
  const shown = () => Promise.all(Object.keys(typed).map((key) => setting(page, key).inputValue()));
  await open("/connectors/new?class=webhook-sink");
  await fill(page, { "webhook.url": "https://hooks.invalid/path-secret", "webhook.authorization": "header-secret" });
  await open(`/connectors/${sink.id}`);
  await fill(page, typed);
  await link(main, "Dead letters").click();
  await sees(main, "No dead letters");
  await link(main, /^Settings\s*unsaved/).click();
  assert.deepEqual(await shown(), Object.values(typed));
  await link(page, "Streams").click();
  await heading(page, "Streams");
  await page.goBack();
  assert.deepEqual(await shown(), Object.values(typed));
  await open("/connectors/new?class=webhook-sink");
  assert.equal(await setting(page, "webhook.authorization").inputValue(), "header-secret");
  await page.goBack();

  const storage = await page.evaluate(() => JSON.stringify([{ ...localStorage }, { ...sessionStorage }]));
  assert.match(storage, /sales/);
  assert.doesNotMatch(storage, /secret/);
  await page.reload();
  assert.deepEqual(await shown(), ["sales", "", "stored-secret"]);
  await sees(main, "what you typed in sink.db.url, sink.db.password is gone");
  await button(main, "Discard changes").click();
  await becomes(shown, ["", "", "stored-secret"]);
});

test("saving keeps what someone else has changed in other settings", async ({ page, main, api, open }) => {
  const sink = await newConnector(api, "store", "jdbc-sink", [], {});
  await open(`/connectors/${sink.id}`);
  await fill(page, { "sink.table.name": "sales" });
  await api("PUT", `/v0/connectors/${sink.id}`, { ...sink.settings, "sink.db.username": "ann" });
  await becomes(() => setting(page, "sink.db.username").inputValue(), "ann");
  await button(main, "Save").click();
  await sees(page.locator(".toast"), "Saved");
  const { configs } = await api("GET", `/v0/connectors/${sink.id}`);
  assert.deepEqual(configs, { "sink.db.username": "ann", "sink.table.name": "sales" });
});

test("choosing a stored connection drops the connector's own address and log-in", async ({ page, main, api, open }) => {
  const ftp = { hostname: "new.invalid", port: 21, user: "new", password: "new" };
  for (const [className, kind, fields, own] of [
    [
      "jdbc-sink",
      "jdbc",
      { url: "jdbc:mysql://new.invalid/shop", user: "new", password: "new" },
      ["sink.db.url", "sink.db.username", "sink.db.password"],
    ],
    ["ftp-sink", "ftp", ftp, ["ftp.hostname", "ftp.port", "ftp.user.name", "ftp.user.password"]],
    ["hdfs-sink", "hdfs", { uri: "hdfs://new.invalid" }, ["hdfs.url"]],
  ]) {
    const connection = await api("POST", `/v0/${kind}`, { name: "shared", ...fields });
    const sink = await newConnector(api, className, className, [], Object.fromEntries(own.map((key) => [key, "1"])));
    await open(`/connectors/${sink.id}`);
    await fill(page, { [`${kind}.id`]: "shared" });
    await sees(main, /It stands for \S*new\.invalid/);
    await fill(page, { [`${kind}.id`]: "None" });
    assert.equal(await setting(page, own[0]).inputValue(), "1");
    await fill(page, { [`${kind}.id`]: "shared" });
    await button(main, "Save").click();
    await becomes(async () => (await api("GET", `/v0/connectors/${sink.id}`)).configs, {
      [`${kind}.id`]: connection.id,
    });
  }
});

test("every stored setting is in view or named in view", async ({ page, main, api, open }) => {
  const { id } = await api("POST", "/v0/ftp", {
    name: "drop",
    hostname: "a.invalid",
    port: 21,
    user: "u",
    password: "p",
  });
  const settings = { "ftp.id": id, "ftp.hostname": "b.invalid", "ftp.needHeader": false, "output.dir": "/out" };
  const sink = await newConnector(api, "files", "ftp-sink", [], settings);
  await open(`/connectors/${sink.id}`);
  await sees(main, "own settings win over the connection's: ftp.hostname");
  await sees(main, "has no use for these stored settings: output.dir");
  assert.ok(await setting(page, "ftp.needHeader").isVisible());
  await page.getByText("More settings").click();
  await page.getByText("Set: ftp.hostname, ftp.needHeader").waitFor();
  await button(main, "Use the connection's").click();
  await button(main, "Remove them").click();
  await button(main, "Save").click();
  await sees(page.locator(".toast"), "Saved");
  assert.deepEqual((await api("GET", `/v0/connectors/${sink.id}`)).configs, { "ftp.id": id, "ftp.needHeader": false });
});

test("Save reveals an invalid field among the hidden ones", async ({ page, main, api, open }) => {
  const source = await newSource(api, "till", []);
  await open(`/connectors/${source.id}`);
  await fill(page, { "perf.batch": "many" });
  await page.getByText("More settings").click();
  await gone(setting(page, "perf.batch"));
  await button(main, "Save").click();
  await page.locator("input:focus:invalid").waitFor();
  assert.ok(await setting(page, "perf.batch").isVisible());
  assert.equal((await settingsOf(api, source))["perf.batch"], 1);
});

test("a new connector is offered a name that no other has", async ({ page, main, api, open }) => {
  await newSource(api, "perf-source", []);
  await open("/connectors/new?class=perf-source");
  await button(main, "Create").click();
  await heading(page, "perf-source 2");
});

test("the form says so if the server allows no folder", async ({ main, open }) => {
  await open("/connectors/new?class=folder-sink");
  await sees(main, "the server allows no folder. Start it with --connector-roots");
});

test("errors and dead letters name connectors and topics", async ({ page, main, api, open }) => {
  const [topic, hook] = [await newTopic(api, "orders"), await webhook(422)];
  const sink = await newConnector(api, "hook", "webhook-sink", [topic.id], { "webhook.url": hook.url });
  await api("POST", "/v0/topics/orders/events", { item: "tea" });
  await api("PUT", `/v0/connectors/${sink.id}/start`);
  await open(`/connectors/${sink.id}?tab=dead-letters`);
  await sees(row(page, "tea"), "topic:orders");
  await button(main, "Delete").click();
  await button(page.getByRole("dialog"), "Delete").click();
  await sees(page.getByRole("dialog").getByRole("alert"), '"hook"');
  assert.doesNotMatch(await page.locator("body").innerText(), /[0-9a-f]{8}-[0-9a-f]{4}-/);
});

import assert from "node:assert/strict";
import { becomes, fill, newConnector, newSource, newTopic, stateOf, webhook } from "./connectors.js";
import {
  answer,
  button,
  doubleClick,
  gone,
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

const newPipeline = (api, ...links) =>
  api("POST", "/v0/pipelines", {
    name: "Shop",
    flows: links.map(([from, ...to]) => ({ from: from.id, to: to.map(({ id }) => id) })),
  });

async function newSink(api, name, topics, status) {
  const hook = await webhook(status);
  return { hook, ...(await newConnector(api, name, "webhook-sink", topics, { "webhook.url": hook.url })) };
}

/** Each edge that is drawn, by the names of the nodes that its ends touch. */
const drawnLinks = (page) =>
  group(page, "Graph of Shop").evaluate((graph) => {
    const nodes = [...graph.querySelectorAll(".node")];
    const distance = ({ offsetLeft, offsetTop, offsetWidth, offsetHeight }, { x, y }) =>
      Math.hypot(
        Math.max(offsetLeft - x, 0, x - offsetLeft - offsetWidth),
        Math.max(offsetTop - y, 0, y - offsetTop - offsetHeight),
      );
    const nameAt = (point) =>
      nodes.toSorted((a, b) => distance(a, point) - distance(b, point))[0].querySelector("strong").textContent;
    return [...graph.querySelectorAll(".edge .line")]
      .map((line) => `${nameAt(line.getPointAtLength(0))} > ${nameAt(line.getPointAtLength(line.getTotalLength()))}`)
      .sort();
  });

test("a pipeline is green only while all its members run without trouble", async ({ page, main, api, open }) => {
  const topic = await newTopic(api, "orders");
  const [source, sink] = [await newSource(api, "till", ["orders"]), await newSink(api, "hook", ["orders"], 503)];
  const { id } = await newPipeline(api, [source, topic], [topic, sink]);
  const shows = (tone, text) => sees(region(page, "Shop").locator(`.status.${tone}`), text);
  await open("/pipelines");
  await shows("quiet", "Stopped");
  await api("PUT", `/v0/pipelines/${id}/start`);
  await shows("warn", "1 retrying, 1 running");
  await sees(main.getByRole("alert"), /hook: .*503/);
  await open(`/pipelines/${id}`);
  await shows("warn", "1 retrying, 1 running");
  sink.hook.status = 200;
  await shows("good", /^Running$/);
  await api("PUT", `/v0/connectors/${source.id}/pause`);
  await shows("warn", "1 paused, 1 running");
  await api("PUT", `/v0/connectors/${source.id}/stop`);
  await shows("warn", "1 stopped, 1 running");
  sink.hook.status = 422;
  await api("PUT", `/v0/connectors/${source.id}/start`);
  await shows("warn", "Running with errors");
  await sees(main.getByRole("status"), /hook has \d+ dead letter/);
});

test("a pipeline whose only connector retries says so", async ({ page, api, open }) => {
  const [topic, sink] = [await newTopic(api, "orders"), await newSink(api, "hook", ["orders"], 503)];
  await newPipeline(api, [topic, sink]);
  await api("POST", "/v0/topics/orders/events", { item: "tea" });
  await open("/pipelines");
  await button(page, "Start").click();
  await sees(region(page, "Shop").locator(".status.warn"), "Retrying");
});

test("a pipeline's Start resumes, goes on after a failure, and reports each member", async ({ page, api, open }) => {
  const topic = await newTopic(api, "orders");
  const broken = await newConnector(api, "archive", "webhook-sink", ["orders"]);
  const [paused, source] = [await newSink(api, "hook", ["orders"]), await newSource(api, "till", ["orders"])];
  await newPipeline(api, [source, topic], [topic, broken, paused]);
  for (const verb of ["start", "pause"]) await api("PUT", `/v0/connectors/${paused.id}/${verb}`);
  await open("/pipelines");
  await button(page, "Start").click();
  const report = group(page, "What became of each member");
  await sees(report, /archive was not started\..*webhook\.url is missing.*hook was resumed\.\s*till was started\./);
  await becomes(() => paused.hook.requests.length > 0, true);
  assert.equal(await stateOf(api, broken), "STOPPED");
  await button(page, "Stop").click();
  await sees(page.locator(".toast.good"), /till was stopped.*hook was stopped/);
  await gone(report);
  assert.deepEqual([await stateOf(api, source), await stateOf(api, paused)], ["STOPPED", "STOPPED"]);
});

test("a pipeline's Start leaves out a member whose edits are not saved", async ({ page, api, open }) => {
  const [topic, sink] = [await newTopic(api, "orders"), await newSink(api, "hook", ["orders"])];
  await newPipeline(api, [topic, sink]);
  await open(`/connectors/${sink.id}`);
  await fill(page, { "webhook.url": `${sink.hook.url}/new` });
  await link(page, "Pipelines").click();
  await region(page, "Shop").waitFor();
  await button(page, "Start").click();
  await sees(group(page, "What became of each member"), "changes to webhook.url are not saved");
  assert.equal(await stateOf(api, sink), "STOPPED");
});

test("a pipeline draws its connectors' topics, and tells of a link that is not wired", async ({ page, api, open }) => {
  const [orders, returns] = [await newTopic(api, "orders"), await newTopic(api, "returns")];
  const [source, sink] = [await newSource(api, "till", ["orders"]), await newSink(api, "hook", ["orders"])];
  const { id } = await newPipeline(api, [source, orders], [orders, sink]);
  await open("/pipelines");
  await becomes(() => drawnLinks(page), ["orders > hook", "till > orders"]);
  await api("PUT", `/v0/connectors/${sink.id}`, { ...sink.settings, topics: ["returns", "absent"] });
  await becomes(() => drawnLinks(page), ["absent > hook", "returns > hook", "till > orders"]);
  await sees(group(page, "Graph of Shop"), /absent\s*no such topic/);
  const notice = page.getByText("The stored link from orders to hook is not wired");
  await notice.waitFor();
  await button(page, "Store the drawn links").click();
  await gone(notice);
  const { rules } = await api("GET", `/v0/pipelines/${id}`);
  assert.deepEqual(rules, { [source.id]: [orders.id], [returns.id]: [sink.id], [sink.id]: [] });
});

test("a running connector is drawn with the topic that its name meant at the start", async ({ page, api, open }) => {
  const [topic, source] = [await newTopic(api, "orders"), await newSource(api, "till", ["orders"])];
  await newPipeline(api, [source, topic]);
  await api("PUT", `/v0/connectors/${source.id}/start`);
  await api("PUT", `/v0/topics/${topic.id}`, { name: "sales" });
  await newTopic(api, "orders");
  await open("/pipelines");
  await becomes(() => drawnLinks(page), ["till > sales"]);
  await open(`/connectors/${source.id}`);
  assert.deepEqual(
    [await page.getByLabel("sales").isChecked(), await page.getByLabel("orders").isChecked()],
    [true, false],
  );
});

test("a stream app is drawn with all that its flow reads", async ({ page, api, open }) => {
  const [raw, clean] = [await newTopic(api, "raw"), await newTopic(api, "clean")];
  await newTopic(api, "rates");
  const copy = (from) => `{ from: "${from}", process: (event, ctx) => ctx.send("topic:to", event.json()) }`;
  const flowlets = `{ a: ${copy("topic:from")}, b: ${copy("topic:rates")}, c: ${copy("stream:clicks")} }`;
  const module = `export default { name: "Cleaner", streams: ["clicks"], flows: { Copy: { flowlets: ${flowlets} } } };`;
  await api("POST", "/apps", module, { "X-Archive-Name": "cleaner.js" });
  const app = await api("POST", "/v0/stream", { app: "Cleaner", fromTopics: ["raw"], toTopics: ["clean"] });
  await newPipeline(api, [raw, app], [app, clean]);
  await open("/pipelines");
  await becomes(() => drawnLinks(page), ["Cleaner > clean", "clicks > Cleaner", "rates > Cleaner", "raw > Cleaner"]);
  await button(page, "Start").click();
  await sees(region(page, "Shop").locator(".status.good"), "Running");
  assert.equal((await api("GET", `/v0/stream/${app.id}`)).state, "RUNNING");
});

test("the members that are chosen for a pipeline outlast Back, but not Cancel", async ({ page, api, open }) => {
  const source = await newSource(api, "till", []);
  await newPipeline(api, [source]);
  await newSource(api, "scale", []);
  const isChosenInEdit = async () => {
    await button(page, "Edit").click();
    return page.getByLabel("scale").isChecked();
  };
  await open("/streams");
  await link(page, "Pipelines").click();
  assert.equal(await isChosenInEdit(), false);
  await page.getByLabel("scale").check();
  await answer(page, "Cancel");
  assert.equal(await isChosenInEdit(), false);
  await page.getByLabel("scale").check();
  await page.goBack();
  await heading(page, "Streams");
  await page.goForward();
  assert.equal(await isChosenInEdit(), true);
  await answer(page, "Save");
  await sees(group(page, "Graph of Shop"), "scale");
});

test("a double click starts, pauses, resumes or stops once", async ({ page, main, api, open }) => {
  const [topic, source] = [await newTopic(api, "orders"), await newSource(api, "till", ["orders"])];
  await newPipeline(api, [source, topic]);
  const sent = [];
  page.on("request", (request) => request.method() === "PUT" && sent.push(request.url().split("/").at(-1)));
  const onOff = { Start: "Stop", Stop: "Start" };
  for (const [path, opposites] of [
    [`/connectors/${source.id}`, { Start: "Stop", Pause: "Resume", Resume: "Pause", Stop: "Start" }],
    ["/connectors", onOff],
    ["/pipelines", onOff],
  ]) {
    await open(path);
    await sees(main.locator("h1"), { "/connectors": "Connectors", "/pipelines": "Pipelines" }[path] ?? "till");
    for (const [label, opposite] of Object.entries(opposites)) {
      await doubleClick(page, button(main, label), () => button(main, opposite).waitFor());
    }
  }
  assert.equal(await stateOf(api, source), "STOPPED");
  assert.deepEqual(sent, ["start", "pause", "resume", "stop", "start", "stop", "start", "stop"]);
});

test("long names leave a connector's state and error in view", async ({ page, main, api, open }) => {
  const [name, topic] = ["warehouse_".repeat(12), await newTopic(api, "orders_".repeat(17))];
  const sink = await newSink(api, name, [topic.id], 503);
  await api("POST", "/v0/pipelines", { name, flows: [{ from: topic.id, to: [sink.id] }] });
  await api("POST", `/v0/topics/${topic.id}/events`, { item: "tea" });
  await api("PUT", `/v0/connectors/${sink.id}/start`);
  for (const width of [1280, 390]) {
    await page.setViewportSize({ width, height: 900 });
    for (const [path, within] of [
      ["/connectors", row(page, name)],
      ["/pipelines", region(page, name)],
      [`/connectors/${sink.id}`, main.filter({ has: page.locator("form") })],
    ]) {
      await open(path);
      for (const part of [within.locator(".status"), within.getByText(/answered 503/), button(within, "Stop")]) {
        const box = await part.boundingBox();
        assert.ok(box.x >= 0 && box.x + box.width <= width, `${part} is out of view on ${path} at ${width}`);
      }
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width, path);
    }
  }
});

test("a pipeline whose stream app skips its inputs is not green", async ({ page, api, open }) => {
  const [raw, clean] = [await newTopic(api, "raw"), await newTopic(api, "clean")];
  const flowlet = `{ from: "topic:from", retries: 0, onFailure: "skip", process() { throw new Error("unreadable"); } }`;
  const module = `export default { name: "Cleaner", flows: { Copy: { flowlets: { read: ${flowlet} } } } };`;
  await api("POST", "/apps", module, { "X-Archive-Name": "cleaner.js" });
  const app = await api("POST", "/v0/stream", { app: "Cleaner", fromTopics: ["raw"], toTopics: ["clean"] });
  const { id } = await newPipeline(api, [raw, app], [app, clean]);
  await api("PUT", `/v0/pipelines/${id}/start`);
  await api("POST", `/v0/topics/${raw.id}/events`, { n: 1 });
  await open("/pipelines");
  await sees(region(page, "Shop").locator("header .status.warn"), "Running with errors");
  await sees(region(page, "Shop").getByRole("list", { name: "Problems" }), /skipped/i);
});

test("a pipeline's Start goes on after one lost reply", async ({ page, api, open }) => {
  const topic = await newTopic(api, "orders");
  const [source, sink] = [await newSource(api, "till", ["orders"]), await newSink(api, "hook", ["orders"])];
  await newPipeline(api, [source, topic], [topic, sink]);
  await open("/pipelines");
  await loseReply(page, `**/${sink.id}/start`, "PUT");
  await button(page, "Start").click();
  await sees(group(page, "What became of each member"), /hook may not have been started.*till was started/s);
  assert.equal(await stateOf(api, source), "RUNNING");
});

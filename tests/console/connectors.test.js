import assert from "node:assert/strict";
import { answer, button, cells, group, heading, link, region, row, sees, suite } from "./harness.js";

const test = suite();

test("connectors are made from their definitions, and run as a pipeline", async ({ page, main, api, open }) => {
  await api("PUT", "/tables/latest");
  await open("/connectors");
  await button(page, "New connector").click();
  await link(page, /^perf-source/).click();
  await page.getByLabel("connector.name").fill("sensors");
  await button(page, "New topic").click();
  await answer(page, "Create", { Name: "readings" });
  await button(page, "Add column").click();
  await page.getByLabel("Name of column 1", { exact: true }).fill("sensor");
  await button(page, "Add column").click();
  await page.getByLabel("Name of column 2", { exact: true }).fill("heat");
  await page.getByLabel("Type of column 2").selectOption("LONG");
  await page.getByText("More settings").click();
  await page.getByLabel("perf.batch").fill("3");
  await page.getByLabel("numberOfTasks").fill("2");
  await button(main, "Create").click();
  await heading(page, "sensors");
  const [[source], [topic]] = [await api("GET", "/v0/connectors"), await api("GET", "/v0/topics")];
  assert.deepEqual([source.topics, source.numberOfTasks, source.configs], [[topic.id], 2, { "perf.batch": "3" }]);
  assert.deepEqual(
    source.schema.map(({ name, dataType }) => `${name} ${dataType}`),
    ["sensor STRING", "heat LONG"],
  );

  await open("/connectors/new?class=dataset-sink");
  await page.getByLabel("connector.name").fill("store");
  await page.getByLabel("readings").check();
  await page.getByLabel("dataset.name").fill("latest");
  await button(main, "Create").click();
  await button(page, "Start").click();
  await sees(page.locator(".toast.bad"), "dataset.key.column");
  await page.getByLabel("dataset.key.column").fill("sensor");
  await Promise.all([
    page.waitForResponse((response) => response.request().method() === "POST"),
    button(page, "Save").click(),
  ]);

  await open("/pipelines");
  await button(page, "New pipeline").click();
  await page.getByLabel("sensors").check();
  await page.getByLabel("store").check();
  await answer(page, "Create", { Name: "Heat" });
  const graph = group(page, "Graph of Heat");
  await sees(link(graph, /^store/), "stopped");
  const order = await graph
    .getByRole("link")
    .evaluateAll((nodes) =>
      nodes.sort((a, b) => a.offsetLeft - b.offsetLeft).map((node) => node.querySelector("strong").textContent),
    );
  assert.deepEqual(order, ["sensors", "readings", "store"]);
  await button(page, "Start").click();
  await sees(link(graph, /^store/), /running\s*rate\s*[1-9]/);

  await link(graph, /^sensors/).click();
  await sees(main, "Stop the connector to change its settings");
  assert.ok(await page.getByLabel("perf.batch").isDisabled());
  await button(page, "Pause").click();
  await sees(main.locator(".status"), "Paused");
  await open("/metadata/datasets/latest?field=value");
  await sees(group(page, "Lineage graph"), "sensors");
  await sees(group(page, "Comes from"), /readings.*heat/);
});

test("every class has a control for each of its settings", async ({ page, api, open }) => {
  const [{ connectors: classes }] = await api("GET", "/v0/workers");
  assert.ok(classes.length > 0);
  for (const { shortName, definitions } of classes) {
    await open(`/connectors/new?class=${shortName}`);
    await heading(page, `New ${shortName}`);
    await button(page, "Create").waitFor();
    const labels = await page.locator("form .field > label, form legend").allTextContents();
    assert.deepEqual([...labels, "connector.class"].sort(), definitions.map(({ key }) => key).sort());
    const secrets = definitions.filter(({ valueType }) => valueType === "PASSWORD");
    assert.equal(await page.locator("input[type=password]").count(), secrets.length);
  }
});

test("a stored connection can be chosen, and saving keeps what the form does not show", async ({ page, api, open }) => {
  const settings = { "connector.class": "JDBCSourceConnector", "poll.interval.ms": 500, remark: "kept" };
  const { id } = await api("POST", "/v0/connectors", settings);
  await open("/connectors");
  await button(page, "Database").click();
  await answer(page, "Save", { Name: "warehouse", URL: "jdbc:postgresql://localhost/shop?password=secret" });
  await row(page, "warehouse").waitFor();
  assert.equal((await cells(region(page, "Connections")))[0][2], "jdbc:postgresql://localhost/shop");
  await open(`/connectors/${id}`);
  await page.getByLabel("jdbc.id").selectOption("warehouse");
  await button(page, "Save").click();
  await sees(page.locator(".toast"), "Saved");
  const [connection] = await api("GET", "/v0/jdbc");
  const { configs } = await api("GET", `/v0/connectors/${id}`);
  assert.deepEqual(configs, { "poll.interval.ms": 500, remark: "kept", "jdbc.id": connection.id });
});

test("a row that is sent to a topic and refused by a sink is its dead letter", async ({ page, api, open }) => {
  await api("PUT", "/tables/latest");
  const topic = await api("POST", "/v0/topics", { name: "readings" });
  const sink = { name: "store", className: "dataset-sink", topics: ["readings"] };
  const { id } = await api("POST", "/v0/connectors", {
    ...sink,
    "dataset.name": "latest",
    "dataset.key.column": "sensor",
  });
  await api("PUT", `/v0/connectors/${id}/start`);
  await open(`/streams/${topic.id}`);
  await page.getByLabel("Body").fill('{"heat": 9007199254740993}');
  await button(page, "Send").click();
  await sees(region(page, "Live tail"), "9007199254740993");
  await open(`/connectors/${id}?tab=dead-letters`);
  await sees(row(page, "9007199254740993"), "sensor");
  await button(page, "Replay all").click();
  await sees(page.locator(".toast"), "Queued 1 dead letter for store");
});

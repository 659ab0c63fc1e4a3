// The forms of connectors against PostgreSQL and FTP, which scripts/test-integration starts, and against a webhook.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { becomes, createAndStart, fill, newConnector, newTopic, rowsOf, scratchFolder, webhook } from "./connectors.js";
import { answer, button, sees, suite } from "./harness.js";

function given(name) {
  assert.ok(process.env[name], `${name} is not set; run scripts/test-integration --console, which starts the servers`);
  return process.env[name];
}

const DATABASE = new URL(given("TEST_DATABASE"));
/** Both servers have this user. */
const [USER, PASSWORD] = [DATABASE.username, decodeURIComponent(DATABASE.password)];
const FTP_PORT = given("TEST_FTP_PORT");
const ftpFolder = scratchFolder(given("TEST_FTP_ROOT"));
const ROWS = [
  { id: 1, item: "tea" },
  { id: 2, item: "crème brûlée" },
];

const test = suite();

/** A new database, with its URL for a connector and a function that gives the lines of a statement's result. */
function newDatabase(name) {
  const env = { ...process.env, LD_LIBRARY_PATH: given("TEST_POSTGRES_LIBRARIES"), PGCLIENTENCODING: "UTF8" };
  const psql = (url, sql) =>
    execFileSync(join(given("TEST_POSTGRES_BIN"), "psql"), ["-XqAt", "-c", sql, url.href], { env, encoding: "utf8" });
  const database = `console_${process.pid}_${name}`;
  psql(DATABASE, `CREATE DATABASE ${database}`);
  const sql = (text) => psql(new URL(database, DATABASE), text).split("\n").filter(Boolean);
  const sales = () => (sql("SELECT to_regclass('sales')").length ? sql("SELECT id, item FROM sales ORDER BY id") : []);
  return { url: `jdbc:postgresql://${DATABASE.host}/${database}`, sql, sales };
}

async function filledTopic(api) {
  await newTopic(api, "orders");
  await api("POST", "/v0/topics/orders/events", ROWS);
}

async function storeConnection({ page, open }, kind, values) {
  await open("/connectors");
  await button(page, kind).click();
  await answer(page, "Save", { Name: "shared", User: USER, Password: PASSWORD, ...values });
}

for (const isStored of [false, true]) {
  const how = isStored ? "through a stored connection" : "with its own log-in";

  async function database(tools, side, url) {
    if (!isStored) return { [`${side}.db.url`]: url, [`${side}.db.username`]: USER, [`${side}.db.password`]: PASSWORD };
    await storeConnection(tools, "Database", { URL: url });
    return { "jdbc.id": "shared" };
  }

  async function ftp(tools) {
    if (!isStored) {
      return {
        "ftp.hostname": "127.0.0.1",
        "ftp.port": FTP_PORT,
        "ftp.user.name": USER,
        "ftp.user.password": PASSWORD,
      };
    }
    await storeConnection(tools, "FTP", { Host: "127.0.0.1", Port: FTP_PORT });
    return { "ftp.id": "shared" };
  }

  test(`a source reads a PostgreSQL table ${how}`, async (tools) => {
    const [{ api }, { url, sql }] = [tools, newDatabase(tools.namespace)];
    sql("CREATE TABLE sales (id integer PRIMARY KEY, item text); INSERT INTO sales VALUES (1, 'tea')");
    await newTopic(api, "orders");
    await createAndStart(tools, "jdbc-source", "reader", "orders", {
      ...(await database(tools, "source", url)),
      "source.table.name": "sales",
      "source.timestamp.column.name": "id",
    });
    await becomes(() => rowsOf(api, "orders"), ROWS.slice(0, 1));
    sql("INSERT INTO sales VALUES (2, 'crème brûlée')");
    await becomes(() => rowsOf(api, "orders"), ROWS);
  });

  test(`a sink creates and fills a PostgreSQL table ${how}`, async (tools) => {
    const { url, sales } = newDatabase(tools.namespace);
    await filledTopic(tools.api);
    const values = { ...(await database(tools, "sink", url)), "sink.table.name": "sales" };
    await createAndStart(tools, "jdbc-sink", "store", "orders", values);
    await becomes(sales, ["1|tea", "2|crème brûlée"]);
  });

  test(`a source reads a file from FTP and keeps it ${how}`, async (tools) => {
    const [local, remote] = [join(ftpFolder, tools.namespace), `/${basename(ftpFolder)}/${tools.namespace}`];
    mkdirSync(join(local, "in"), { recursive: true });
    writeFileSync(join(local, "in", "a.jsonl"), ROWS.map((row) => JSON.stringify(row)).join("\n"));
    await newTopic(tools.api, "orders");
    const values = { ...(await ftp(tools)), "ftp.input.folder": `${remote}/in`, "ftp.error.folder": `${remote}/bad` };
    await createAndStart(tools, "ftp-source", "reader", "orders", values);
    await becomes(() => rowsOf(tools.api, "orders"), ROWS);
    await becomes(() => existsSync(join(local, "in", "completed", "a.jsonl")), true);
  });

  test(`a sink writes a file to FTP ${how}`, async (tools) => {
    const [local, remote] = [join(ftpFolder, tools.namespace), `/${basename(ftpFolder)}/${tools.namespace}`];
    mkdirSync(local);
    await filledTopic(tools.api);
    await createAndStart(tools, "ftp-sink", "writer", "orders", { ...(await ftp(tools)), "ftp.output.folder": remote });
    const published = () => readdirSync(local).filter((name) => !name.startsWith("."));
    const lines = () => published().flatMap((name) => readFileSync(join(local, name), "utf8").trim().split(/\r?\n/));
    await becomes(lines, ["id,item", "1,tea", "2,crème brûlée"]);
  });
}

test("rows go to the connection that is chosen, and not to the earlier URL", async (tools) => {
  const { page, main, api, open, namespace } = tools;
  const [earlier, chosen] = [newDatabase(`${namespace}_earlier`), newDatabase(namespace)];
  for (const { sql } of [earlier, chosen]) sql("CREATE TABLE sales (id integer, item text)");
  await filledTopic(api);
  const { id } = await newConnector(api, "store", "jdbc-sink", ["orders"], {
    "sink.db.url": earlier.url,
    "sink.db.username": USER,
    "sink.db.password": PASSWORD,
    "sink.table.name": "sales",
  });
  await storeConnection(tools, "Database", { URL: chosen.url });
  await open(`/connectors/${id}`);
  await fill(page, { "jdbc.id": "shared" });
  await button(main, "Start").click();
  await answer(page, "Save and start");
  await becomes(chosen.sales, ["1|tea", "2|crème brûlée"]);
  assert.deepEqual(earlier.sales(), []);
});

test("a wrong password shows as the error, and the rows arrive once the connection is mended", async (tools) => {
  const { page, main, api, open, namespace } = tools;
  const { url, sql, sales } = newDatabase(namespace);
  sql("CREATE TABLE sales (id integer, item text)");
  await filledTopic(api);
  const connection = await api("POST", "/v0/jdbc", { name: "shared", url, user: USER, password: "mistyped" });
  await newConnector(api, "store", "jdbc-sink", ["orders"], { "jdbc.id": connection.id, "sink.table.name": "sales" });
  await open("/connectors");
  await button(main, "Start").click();
  await sees(main.getByRole("row"), /Retrying.*password authentication failed/is);
  await button(main, "Change shared").click();
  await answer(page, "Save", { Password: PASSWORD });
  await becomes(sales, ["1|tea", "2|crème brûlée"]);
  await sees(main.locator(".status.good"), "Running");
});

test("a sink posts rows to a webhook with its authorization", async (tools) => {
  const hook = await webhook();
  await filledTopic(tools.api);
  const values = { "webhook.url": `${hook.url}/sales`, "webhook.authorization": "Bearer key" };
  await createAndStart(tools, "webhook-sink", "hook", "orders", values);
  const received = () => hook.requests.map(({ path, headers, rows }) => [path, headers.authorization, rows]);
  await becomes(received, [["/sales", "Bearer key", ROWS]]);
});

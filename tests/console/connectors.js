// What the tests of connectors and pipelines share.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { button, heading, sees } from "./harness.js";

const WAIT_MS = 30_000;

/** Waits until `read` gives the expected value, and shows the difference if it never does. */
export async function becomes(read, expected) {
  const deadline = Date.now() + WAIT_MS;
  while (Date.now() < deadline) {
    if (isDeepStrictEqual(await read(), expected)) return;
    await setTimeout(100);
  }
  assert.deepEqual(await read(), expected);
}

/** A folder that is removed once the file's tests and their server have ended. */
export function scratchFolder(parent = tmpdir()) {
  const folder = realpathSync(mkdtempSync(join(parent, "flowstead-files-")));
  process.on("exit", () => rmSync(folder, { recursive: true }));
  return folder;
}

/** An HTTP server that answers with its `status`, and keeps the requests that it has accepted. */
export async function webhook(status = 200) {
  const hook = { status, requests: [] };
  const server = createServer(async (request, response) => {
    const rows = JSON.parse(Buffer.concat(await request.toArray()));
    if (hook.status === 200) hook.requests.push({ path: request.url, headers: request.headers, rows });
    response.writeHead(hook.status).end();
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  // The server lasts as long as the process, so that a connector which still runs can't reach a later owner of its
  // port.
  server.on("connection", (socket) => socket.unref());
  return Object.assign(hook, { url: `http://127.0.0.1:${server.address().port}` });
}

export const newTopic = (api, name) => api("POST", "/v0/topics", { name });

export const newConnector = (api, name, className, topics, settings) =>
  api("POST", "/v0/connectors", { name, className, topics, ...settings });

/** Creates a source that makes a row each second. */
export const newSource = (api, name, topics) =>
  newConnector(api, name, "perf-source", topics, { columns: [{ name: "n", dataType: "LONG" }], "perf.batch": 1 });

export const stateOf = async (api, { id }) => (await api("GET", `/v0/connectors/${id}`)).state ?? "STOPPED";

export const settingsOf = async (api, { id }) => (await api("GET", `/v0/connectors/${id}`)).settings;

export const rowsOf = async (api, topic) =>
  (await api("GET", `/v0/topics/${topic}/events`)).map(({ body }) => JSON.parse(body));

/** A setting's control, whether its label has a star or not. */
export const setting = (page, key) => page.getByLabel(key, { exact: true });

/** Fills controls that are in view, by their keys. */
export async function fill(page, values) {
  for (const [key, value] of Object.entries(values)) {
    const control = setting(page, key);
    await ((await control.evaluate(({ tagName }) => tagName)) === "SELECT"
      ? control.selectOption(value)
      : control.fill(value));
  }
}

/** Makes a connector from the visible fields of its form, and starts it. */
export async function createAndStart({ page, main, open }, className, name, topic, values) {
  await open(`/connectors/new?class=${className}`);
  await heading(page, `New ${className}`);
  await fill(page, { "connector.name": name, ...values });
  await page.getByRole("checkbox", { name: topic, exact: true }).check();
  await button(main, "Create").click();
  await heading(page, name);
  await button(main, "Start").click();
  await sees(main.locator(".status"), "Running");
}

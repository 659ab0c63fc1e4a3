// What a test of an application is given. It speaks HTTP to a runtime of its own.

/**
 * @typedef {import("../../../flowstead").Test} Test
 * @typedef {import("../../../flowstead").Json} Json
 */

/**
 * @typedef {object} Stage
 * @property {(json: string) => Json} parse
 * @property {(line: string) => void} print
 * @property {(toMs: number, jumps: boolean) => void} moveClock
 * @property {(method: string, path: string, body: unknown, headers: object) => { status: number, text: string }} request
 */

const KINDS = ["flows", "procedures", "services", "mapreduce", "workflows"];

/** @type {(value: unknown) => string} */
const show = (value) =>
  typeof value === "number" || value instanceof Error
    ? String(value)
    : (JSON.stringify(value instanceof Map || value instanceof Set ? [...value] : value) ?? String(value));

/**
 * Where two values first differ, or `null`. The order of an object's members does not matter.
 * @param {Json} actual
 * @param {Json} expected
 * @returns {string | null}
 */
function difference(actual, expected, place = "") {
  if (actual === expected || Object.is(actual, expected)) return null;
  const [kind, expectedKind] = [actual, expected].map((value) => Object.prototype.toString.call(value));
  if (typeof actual !== "object" || !actual || kind !== expectedKind) return place;
  if (actual instanceof Date) return difference(actual.getTime(), expected.getTime(), place);
  if (actual instanceof Map || actual instanceof Set) return difference([...actual], [...expected], place);
  const isList = Array.isArray(actual);
  for (const key of new Set([...Object.keys(actual), ...Object.keys(expected)])) {
    const found = difference(actual[key], expected[key], isList ? `${place}[${key}]` : `${place}.${key}`);
    if (found !== null) return found;
  }
  return isList && actual.length !== expected.length ? `${place}.length` : null;
}

/** @type {Pick<Test, "equal" | "ok" | "throws">} */
const checks = {
  equal(actual, expected) {
    const place = difference(actual, expected);
    if (place === null) return;
    const where = place && ` at ${place}`;
    throw new Error(`the values differ${where}\n  expected: ${show(expected)}\n    actual: ${show(actual)}`);
  },
  ok(condition, message = "the condition does not hold") {
    if (!condition) throw new Error(message);
  },
  throws(action, text = "") {
    try {
      action();
    } catch (error) {
      if (String(error).includes(text)) return /** @type {Error} */ (error);
      throw new Error(`expected an error with ${show(text)}, and got: ${error}`);
    }
    throw new Error("expected an error, and got none");
  },
};

/**
 * @param {Stage} stage
 * @param {string} app
 * @returns {(test: (t: Test) => unknown) => Promise<void>}
 */
export default function prepare(stage, app) {
  const print = (/** @type {unknown[]} */ ...parts) =>
    stage.print(parts.map((part) => (typeof part === "string" ? part : show(part))).join(" "));
  Object.assign(console, { log: print, debug: print, info: print, warn: print, error: print });

  const root = `/v2/apps/${app}`;
  const part = encodeURIComponent;

  /** @type {Test["request"]} */
  function request(method, path, body, headers = {}) {
    const { status, text } = stage.request(method, path, body, headers);
    if (status >= 400) throw Object.assign(new Error(text.trim()), { status });
    try {
      return text ? stage.parse(text) : null;
    } catch {
      return text;
    }
  }

  /** @type {(kind: string) => string[]} */
  const programs = (kind) => request("GET", `${root}/${kind}`).map((/** @type {Json} */ { name }) => name);

  /** @param {string} name */
  function program(name) {
    const kind = KINDS.find((kind) => programs(kind).includes(name));
    if (!kind) throw new Error(`${app} has no program ${show(name)}; it has ${KINDS.flatMap(programs).join(", ")}`);
    return `${root}/${kind}/${name}`;
  }

  const deadLetters = () =>
    programs("flows").flatMap((flow) =>
      request("GET", `${root}/flows/${flow}`).flowlets.flatMap((/** @type {Json} */ { name }) =>
        request("GET", `${root}/flows/${flow}/flowlets/${name}/dead-letters`).map(
          (/** @type {Json} */ { body, key, error }) => ({ flowlet: `${flow}.${name}`, body, key, error }),
        ),
      ),
    );

  /** @param {string} query */
  function sql(query) {
    const path = `/v2/data/queries/${request("POST", "/v2/data/queries", { query }).handle}`;
    let status = request("GET", path);
    while (["PENDING", "RUNNING"].includes(status.status)) status = request("GET", path);
    const lines = status.hasResults ? stage.request("GET", `${path}/download?format=jsonl`, null, {}).text : "";
    request("DELETE", path);
    if (status.error) throw new Error(status.error);
    return lines.split("\n").filter(Boolean).map(stage.parse);
  }

  /** @type {(toMs: number, jumps: boolean) => void} */
  function moveClock(toMs, jumps) {
    if (!(toMs >= Date.now())) throw new RangeError(`the clock only goes forward, from ${new Date().toISOString()}`);
    stage.moveClock(toMs, jumps);
  }

  let lettersSeen = 0;
  /** @type {Test} */
  const t = {
    ...checks,
    request,
    sql,
    send(stream, body, { key, headers = {} } = {}) {
      const named = Object.entries(headers).map(([name, value]) => [`${stream}.${name}`, String(value)]);
      if (key !== undefined) named.push(["X-Event-Key", String(key)]);
      const path = stream.startsWith("topic:")
        ? `/v0/topics/${part(stream.slice("topic:".length))}/events`
        : `/v2/streams/${part(stream)}`;
      request("POST", path, body, Object.fromEntries(named));
    },
    events: (stream) => request("GET", `/v2/streams/${part(stream)}/events`),
    call(method, args = {}) {
      const dot = method.indexOf(".");
      if (dot < 0) throw new TypeError(`name the method as "Procedure.method", not ${show(method)}`);
      return request(
        "POST",
        `${root}/procedures/${part(method.slice(0, dot))}/methods/${part(method.slice(dot + 1))}`,
        args,
      );
    },
    start(name, args = {}) {
      const path = program(name);
      if (request("GET", `${path}/status`).status === "RUNNING") request("POST", `${path}/stop`);
      request("POST", `${path}/start`, args);
      const { error } = request("GET", `${path}/status`);
      if (error) throw new Error(`${name} failed: ${error}`);
    },
    stop: (name) => void request("POST", `${program(name)}/stop`),
    advance: (ms) => moveClock(Date.now() + ms, false),
    setTime: (time) => moveClock(new Date(time).getTime(), true),
    deadLetters() {
      const letters = deadLetters();
      lettersSeen = letters.length;
      return letters;
    },
  };

  return async (test) => {
    await test(t);
    const letters = deadLetters();
    if (letters.length > lettersSeen) {
      const { flowlet, error } = letters[letters.length - 1];
      throw new Error(`an input failed in ${flowlet}, and the test has not asked for t.deadLetters(): ${error}`);
    }
  };
}

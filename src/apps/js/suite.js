// The object `t` that each test of an application is given. It speaks HTTP to a server that the test has to itself.

/**
 * @typedef {import("../../../flowstead").Test} Test
 * @typedef {import("../../../flowstead").Json} Json
 */

/**
 * @typedef {object} TestServer
 * @property {(json: string) => Json} parse
 * @property {(line: string) => void} print
 * @property {(toMs: number, jumps: boolean) => void} moveClock
 * @property {(method: string, path: string, body: unknown, headers: object) => { status: number, text: string }} request
 */

const FAILURE = /^\S+ (the run failed|a tick failed|the instance restarts)/;
const VIEWS = "/v2/data/views";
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
  if (actual instanceof Error || actual instanceof RegExp) return String(actual) === String(expected) ? null : place;
  if (actual instanceof ArrayBuffer) return difference(new Uint8Array(actual), new Uint8Array(expected), place);
  const isList = Array.isArray(actual);
  // The content of a promise, an iterator and the like can't be compared, so such values count as different.
  if (!isList && kind !== "[object Object]" && !kind.endsWith("Array]")) return place;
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
  throws(action, text) {
    if (!text) throw new TypeError("give a part of the message that is expected, so that no other error passes");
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
 * @param {TestServer} server
 * @param {string} app
 * @returns {(test: (t: Test) => unknown) => Promise<void>}
 */
export default function prepare(server, app) {
  const print = (/** @type {unknown[]} */ ...parts) =>
    server.print(parts.map((part) => (typeof part === "string" ? part : show(part))).join(" "));
  Object.assign(console, { log: print, debug: print, info: print, warn: print, error: print });

  const root = `/v2/apps/${app}`;
  const part = encodeURIComponent;

  /** @type {Test["request"]} */
  function request(method, path, body, headers = {}) {
    const { status, text } = server.request(method, path, body, headers);
    if (status >= 400) throw Object.assign(new Error(text.trim()), { status });
    try {
      return text ? server.parse(text) : null;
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

  /** @type {() => string[]} */
  const views = () => request("GET", VIEWS).map((/** @type {Json} */ { name }) => name);

  /** @type {(flowlet: string, path: string) => ReturnType<Test["deadLetters"]>} */
  const lettersOf = (flowlet, path) =>
    request("GET", `${path}/dead-letters`).map((/** @type {Json} */ { id, body, key, error }) => {
      return { flowlet, id, body, key, error };
    });

  const deadLetters = () => [
    ...programs("flows").flatMap((flow) =>
      request("GET", `${root}/flows/${flow}`).flowlets.flatMap((/** @type {Json} */ { name }) =>
        lettersOf(`${flow}.${name}`, `${root}/flows/${flow}/flowlets/${name}`),
      ),
    ),
    ...views().flatMap((view) => lettersOf(view, `${VIEWS}/${view}`)),
  ];

  /** @param {string} query */
  function sql(query) {
    const path = `/v2/data/queries/${request("POST", "/v2/data/queries", { query }).handle}`;
    let status = request("GET", path);
    while (["PENDING", "RUNNING"].includes(status.status)) status = request("GET", path);
    const lines = status.hasResults ? server.request("GET", `${path}/download?format=jsonl`, null, {}).text : "";
    request("DELETE", path);
    if (status.error) throw new Error(status.error);
    return lines.split("\n").filter(Boolean).map(server.parse);
  }

  /** @type {(toMs: number, jumps: boolean) => void} */
  function moveClock(toMs, jumps) {
    if (!(toMs >= Date.now())) throw new RangeError(`the clock only goes forward, from ${new Date().toISOString()}`);
    server.moveClock(toMs, jumps);
  }

  const programFailures = () =>
    KINDS.flatMap((kind) =>
      programs(kind).flatMap((name) =>
        request("GET", `${root}/${kind}/${name}/logs/prev?max=10000&escape=false&filter=loglevel%3DERROR`)
          .map((/** @type {Json} */ { log, offset }) => ({
            id: `${kind} ${name} ${offset}`,
            text: `${name}: ${log.slice(log.indexOf("] - ") + 4).trim()}`,
          }))
          .filter((/** @type {Json} */ { text }) => FAILURE.test(text)),
      ),
    );

  const viewFailures = () =>
    views().flatMap((view) =>
      request("GET", `${VIEWS}/${view}/logs`)
        .filter((/** @type {Json} */ { level }) => level === "ERROR")
        .map((/** @type {Json} */ { message, offset }) => ({
          id: `view ${view} ${offset}`,
          text: `${view}: ${message}`,
        })),
    );

  const failures = () => [...programFailures(), ...viewFailures()];

  /** @type {(letter: { flowlet: string, id: number }) => string} */
  const letterId = ({ flowlet, id }) => `${flowlet} ${id}`;
  const seen = new Set();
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
      const earlier = new Set(programFailures().map(({ id }) => id));
      try {
        request("POST", `${path}/start`, args);
        const { error } = request("GET", `${path}/status`);
        if (error) throw new Error(`${name} failed: ${error}`);
      } catch (error) {
        for (const { id } of programFailures()) if (!earlier.has(id)) seen.add(id);
        throw error;
      }
    },
    stop: (name) => void request("POST", `${program(name)}/stop`),
    advance: (ms) => moveClock(Date.now() + ms, false),
    setTime: (time) => moveClock(new Date(time).getTime(), true),
    deadLetters: () => deadLetters().filter((letter) => seen.add(letterId(letter))),
    failures: () => failures().map(({ id, text }) => seen.add(id) && text),
  };

  return async (test) => {
    if (Object.prototype.toString.call(await test(t)).endsWith("Generator]"))
      throw new TypeError("a test can't be a generator");
    const letter = deadLetters().find((letter) => !seen.has(letterId(letter)));
    if (letter)
      throw new Error(`an input failed in ${letter.flowlet}, and t.deadLetters() has not shown it: ${letter.error}`);
    const failure = failures().find(({ id }) => !seen.has(id));
    if (failure) throw new Error(`t.failures() has not shown this: ${failure.text}`);
  };
}

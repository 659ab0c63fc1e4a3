// Sends requests to the server, and turns its several shapes of error into one.

import { isJson, parseJson, toJson } from "./json.js";
import { isReachable, noteAnswer, probe, watch } from "./liveness.js";
import { queryString, route } from "./route.js";
import { Store, savedStore } from "./store.js";

/** The saved log-in, as `USER:TOKEN`, or empty. */
export const credential = savedStore("credential");
/** Counts the times that the server asked for a log-in. */
export const challenges = new Store(0);
export { isReachable };

/** How long a server that answers probes may take to begin a reply, or to send its next part. */
const READ_TIMEOUT_MS = 60_000;
const CHANGE_TIMEOUT_MS = 600_000;

export class ApiError extends Error {
  /** A change got no complete answer, so it may or may not have happened. */
  isUncertain = false;
  /** The server answered nothing else either. */
  isServerSilent = false;

  /**
   * @param {number} status 0 if there was no answer
   * @param {string} message
   * @param {boolean} [lacksRole] as opposed to a handler having chosen the status 403
   */
  constructor(status, message, lacksRole = false) {
    super(message);
    this.status = status;
    this.lacksRole = lacksRole;
  }
}

/** @typedef {(parts: TemplateStringsArray, ...values: (string | number)[]) => string} PathTag */

/** A path whose interpolated values are each one segment. @type {PathTag} */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/** Like `path`, under the page's namespace. @type {PathTag} */
export const scoped = (parts, ...values) => path`/v3/namespaces/${route.value.namespace}` + path(parts, ...values);

/** Text as `fetch` takes a header: a character for each byte of its UTF-8. @type {(text: string) => string} */
export const headerValue = (text) => String.fromCharCode(...new TextEncoder().encode(text));

/**
 * The part of a `Response` that the console uses. Reading its body fails as its request would.
 * @typedef {Pick<Response, "status" | "headers" | "text" | "blob"> & { body: ReadableStream }} Reply
 */

/** @param {Reply} response */
async function failure(response) {
  const text = (await response.text()).trim();
  const isShaped = response.headers.get("content-type")?.includes("json") && isJson(text);
  const body = (isShaped && JSON.parse(text)) || {};
  const message = [body.error_description ?? body.exception ?? body.message ?? text, body.details].filter(Boolean);
  const lacksRole = response.status === 403 && "auth_uri" in body;
  return new ApiError(response.status, message.join(": ") || `the server answered ${response.status}`, lacksRole);
}

/**
 * @typedef {object} Options
 * @property {import("./route.js").Query | string} [query] a string goes as it is, and begins with `?`
 * @property {unknown} [json]
 * @property {string | Blob} [body]
 * @property {Record<string, string>} [headers]
 * @property {AbortSignal} [signal]
 * @property {boolean} [isRead] it changes nothing; by default, only a GET
 * @property {number} [timeoutMs]
 */

/** @typedef {<T>(step: Promise<T>, isEndless?: boolean) => Promise<T>} Wait */

/**
 * Bounds each wait of one request, and turns a missing answer into an `ApiError`.
 * @type {(isRead: boolean, timeoutMs: number, cancelled?: AbortSignal) => { signal: AbortSignal, wait: Wait }}
 */
function deadline(isRead, timeoutMs, cancelled) {
  const stop = new AbortController();
  /** @type {Wait} */
  async function wait(step, isEndless) {
    const timer = isEndless ? undefined : setTimeout(() => stop.abort(), timeoutMs);
    try {
      const result = await watch(step, () => stop.abort());
      noteAnswer();
      return result;
    } catch (error) {
      if (cancelled?.aborted) throw error;
      const isLate = stop.signal.aborted;
      const isServerSilent = !(isLate ? isReachable.value : await probe());
      const cause = isLate ? `the server did not answer within ${timeoutMs / 1000} s` : "the server's answer was lost";
      const failed = new ApiError(0, isServerSilent ? "the server does not answer" : cause);
      throw Object.assign(failed, { isUncertain: !isRead, isServerSilent });
    } finally {
      clearTimeout(timer);
    }
  }
  return { signal: cancelled ? AbortSignal.any([cancelled, stop.signal]) : stop.signal, wait };
}

/** @type {(response: Response, wait: Wait) => Reply} */
function replyOf({ status, headers, body: source }, wait) {
  const [reader, type] = [source?.getReader(), headers.get("content-type") ?? ""];
  const next = async () => reader && (await wait(reader.read(), type.includes("event-stream"))).value;
  /** @type {UnderlyingDefaultSource} */
  const pieces = {
    pull: (into) => next().then((piece) => (piece ? into.enqueue(piece) : into.close())),
    cancel: () => reader?.cancel(),
  };
  async function all() {
    const parts = [];
    for (let piece = await next(); piece; piece = await next()) parts.push(piece);
    return parts;
  }
  async function text() {
    const decoder = new TextDecoder();
    return (await all()).map((part) => decoder.decode(part, { stream: true })).join("") + decoder.decode();
  }
  const blob = async () => new Blob(await all(), { type });
  return { status, headers, body: new ReadableStream(pieces, { highWaterMark: 0 }), text, blob };
}

/** A proxy's page about a server that it can't reach is no answer of the server. @param {Response} response */
function refuseProxyPage(response) {
  const isPage = response.headers.get("content-type")?.includes("html");
  if (isPage && [502, 503, 504].includes(response.status)) throw new Error("a proxy answered");
  return response;
}

/**
 * Rejects with an `ApiError` unless the status is 2xx.
 * @param {string} method
 * @param {string} url
 * @param {Options} [options]
 */
export async function request(method, url, options = {}) {
  const { query = {}, json, body, headers, isRead = method === "GET" } = options;
  // A browser resolves these however they are escaped, and would reach another route.
  if (/\/(\.|%2e){1,2}(\/|$)/i.test(url)) throw new ApiError(400, 'a name can\'t be "." or ".."');
  const used = credential.value;
  const timeoutMs = options.timeoutMs ?? (isRead ? READ_TIMEOUT_MS : CHANGE_TIMEOUT_MS);
  const { signal, wait } = deadline(isRead, timeoutMs, options.signal);
  const outgoing = new Request(url + (typeof query === "string" ? query : queryString(query)), {
    method,
    headers: { ...(used && { Authorization: `Bearer ${used.slice(used.indexOf(":") + 1)}` }), ...headers },
    body: json === undefined ? body : toJson(json),
    signal,
    cache: "no-store",
    // This also keeps the browser from answering a Basic challenge with its own prompt.
    credentials: "omit",
  });
  const response = replyOf(await wait(fetch(outgoing).then(refuseProxyPage)), wait);
  if (response.status >= 200 && response.status < 300) return response;
  const isChallenge = response.status === 401 && response.headers.get("www-authenticate")?.startsWith("Bearer");
  if (isChallenge && used === credential.value) challenges.set(challenges.value + 1);
  throw await failure(response);
}

/** @type {(method: string) => (url: string, options?: Options) => Promise<any>} */
const calling = (method) => async (url, options) => {
  const response = await request(method, url, options);
  const text = await response.text();
  return text && response.headers.get("content-type")?.includes("json") ? parseJson(text) : text;
};

export const api = { get: calling("GET"), post: calling("POST"), put: calling("PUT"), delete: calling("DELETE") };

/**
 * For `catch`: gives `undefined` for the listed statuses.
 * @type {(...statuses: number[]) => (error: unknown) => undefined}
 */
export const tolerate =
  (...statuses) =>
  (error) => {
    if (!(error instanceof ApiError && statuses.includes(error.status))) throw error;
  };

/**
 * Saves an answer as a file. A plain link would not carry the token.
 * @type {(name: string, url: string, options?: Options) => Promise<void>}
 */
export async function download(name, url, options) {
  const href = URL.createObjectURL(await (await request("GET", url, options)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// Requests to the server, and its several shapes of error as one.

import { isJson, parseJson, toJson } from "./json.js";
import { queryString, route } from "./route.js";
import { Store, savedStore } from "./store.js";

/** `USER:TOKEN`, or empty. */
export const credential = savedStore("credential");
/** Counts the times that the server asked for a log-in. */
export const challenges = new Store(0);
export const isReachable = new Store(true);

export class ApiError extends Error {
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

/** The same, under the page's namespace. @type {PathTag} */
export const scoped = (parts, ...values) => path`/v3/namespaces/${route.value.namespace}` + path(parts, ...values);

/** Text as `fetch` takes a header: a character for each byte of its UTF-8. @type {(text: string) => string} */
export const headerValue = (text) => String.fromCharCode(...new TextEncoder().encode(text));

/** @param {Response} response */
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
 * @property {import("./route.js").Query} [query]
 * @property {unknown} [json]
 * @property {string | Blob} [body]
 * @property {Record<string, string>} [headers]
 * @property {AbortSignal} [signal]
 */

/**
 * Rejects with an `ApiError` unless the status is 2xx.
 * @param {string} method
 * @param {string} url
 * @param {Options} [options]
 */
export async function request(method, url, { query = {}, json, body, headers, signal } = {}) {
  // A browser resolves these however they are escaped, and would reach another route.
  if (/\/\.\.?(\/|$)/.test(url)) throw new ApiError(400, 'a name can\'t be "." or ".."');
  const used = credential.value;
  const outgoing = new Request(url + queryString(query), {
    method,
    headers: { ...(used && { Authorization: `Bearer ${used.slice(used.indexOf(":") + 1)}` }), ...headers },
    body: json === undefined ? body : toJson(json),
    signal,
    cache: "no-store",
    // This also keeps the browser from answering a Basic challenge with its own prompt.
    credentials: "omit",
  });
  const response = await fetch(outgoing).catch((error) => {
    if (signal?.aborted) throw error;
    isReachable.set(false);
    throw new ApiError(0, "the server does not answer");
  });
  isReachable.set(true);
  if (response.ok) return response;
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

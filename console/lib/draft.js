// What a user has typed and not yet saved. Drafts belong to a user, a namespace and the browser's tab. They outlast
// navigation, and also a reload unless they are secret or large.

import { parseJson, toJson } from "./json.js";
import { route } from "./route.js";
import { lastLogOut, session } from "./session.js";
import { Store, useStore } from "./store.js";

const STORAGE_KEY = "flowstead.drafts";
const DRAFTS_MAX = 50;
const STORED_CHARACTERS_MAX = 100_000;

/**
 * `true` keeps a draft out of the browser's storage. A function gives the part of it that may be stored, if any.
 * @template T
 * @typedef {boolean | ((value: T) => T | undefined)} Secret
 */

/** @returns {Map<string, { value: any, stored?: string }>} */
function restore() {
  try {
    /** @type {[string, string][]} */
    const entries = JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "[]");
    return new Map(entries.map(([id, stored]) => [id, { value: parseJson(stored), stored }]));
  } catch {
    return new Map();
  }
}

/** The drafts, with the least recently changed first. */
const drafts = restore();
const revision = new Store(0);

function persist() {
  revision.set(revision.value + 1);
  const entries = [...drafts].flatMap(([id, { stored }]) => (stored ? [[id, stored]] : []));
  try {
    // If the new drafts do not fit, older ones must not come back in their place.
    sessionStorage.removeItem(STORAGE_KEY);
    if (entries.length) sessionStorage.setItem(STORAGE_KEY, JSON.stringify(entries));
  } catch {
    // Without storage, drafts last until a reload.
  }
}

lastLogOut.subscribe(() => {
  drafts.clear();
  persist();
});

/** @type {(key: string) => string} */
const idOf = (key) => JSON.stringify([session.value.user, route.value.namespace, key]);

/** @type {<T>(id: string, value: T | undefined, secret?: Secret<T>) => void} */
function put(id, value, secret = false) {
  drafts.delete(id);
  if (value !== undefined) {
    const storable = secret === true ? undefined : secret ? secret(value) : value;
    const text = storable === undefined ? "" : toJson(storable);
    drafts.set(id, { value, stored: text.length <= STORED_CHARACTERS_MAX ? text : undefined });
  }
  for (const oldest of [...drafts.keys()].slice(0, -DRAFTS_MAX)) drafts.delete(oldest);
  persist();
}

/**
 * A `secret` option for free text, which keeps text that mentions a secret out of storage.
 * @type {<T>(value: T) => T | undefined}
 */
export const unlessSecret = (value) =>
  /pass(w|phrase)|pwd|secret|token|credential|authorization|(api|access|private).?key|:\/\/[^/]*@/i.test(toJson(value))
    ? undefined
    : value;

/** @type {(key: string) => any} */
export const readDraft = (key) => drafts.get(idOf(key))?.value;

/**
 * `undefined` discards the draft.
 * @type {<T>(key: string, value: T | undefined, options?: { secret?: Secret<T> }) => void}
 */
export const writeDraft = (key, value, { secret } = {}) => put(idOf(key), value, secret);

/**
 * Like `useState`, for a value that JSON can hold. It follows `initial` for as long as there is no draft.
 * @template T
 * @param {string} key
 * @param {T} initial
 * @param {{ secret?: Secret<NoInfer<T>> }} [options]
 * @returns {[value: T, set: (next: T | ((last: T) => T)) => void, discard: () => void]}
 */
export function useDraft(key, initial, { secret } = {}) {
  useStore(revision);
  const id = idOf(key);
  const current = () => (drafts.has(id) ? drafts.get(id)?.value : initial);
  /** @param {T | ((last: T) => T)} next */
  function set(next) {
    const value = next instanceof Function ? next(current()) : next;
    const isInitial = value === undefined || (initial !== undefined && toJson(value) === toJson(initial));
    put(id, isInitial ? undefined : value, secret);
  }
  return [current(), set, () => put(id, undefined)];
}

// The address, `#/NAMESPACE/SEGMENT/…?QUERY`. It holds all that a link needs to show the same page.

import { Store } from "./store.js";

/** @typedef {Record<string, string | number | null | undefined>} Query */

/** @param {string} segment */
function decode(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

function read() {
  const [path, ...query] = location.hash.slice(1).split("?");
  const [namespace = "", ...segments] = path.split("/").filter(Boolean).map(decode);
  return { namespace, segments, query: new URLSearchParams(query.join("?")) };
}

export const route = new Store(read());
addEventListener("hashchange", () => route.set(read()));

/**
 * A query string with its `?`, and without the members that are empty.
 * @param {Query} query
 */
export function queryString(query) {
  const pairs = Object.entries(query).filter(([, value]) => (value ?? "") !== "");
  return pairs.length ? `?${new URLSearchParams(pairs.map(([name, value]) => [name, String(value)]))}` : "";
}

/** @type {(segments: string[], query?: Query, namespace?: string) => string} */
export const link = (segments, query = {}, namespace = route.value.namespace) =>
  `#/${[namespace, ...segments].map(encodeURIComponent).join("/")}${queryString(query)}`;

/** @type {(href: string, options?: { replace?: boolean }) => void} */
export function go(href, { replace = href === location.hash } = {}) {
  history[replace ? "replaceState" : "pushState"](null, "", href);
  route.set(read());
}

/** @type {(name: string) => string} */
export const parameter = (name) => route.value.query.get(name) ?? "";

/** This page with some parameters changed. @type {(changes: Query) => string} */
export const amended = (changes) =>
  link(route.value.segments, { ...Object.fromEntries(route.value.query), ...changes });

/** Changes parameters without adding to the history. @type {(changes: Query) => void} */
export const amend = (changes) => go(amended(changes), { replace: true });

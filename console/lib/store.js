// Values that several views follow.

import { useLayoutEffect, useState } from "./view.js";

/** @template T */
export class Store {
  /** @type {Set<(value: T) => void>} */
  #listeners = new Set();

  /** @param {T} value */
  constructor(value) {
    this.value = value;
  }

  /** @param {T} value */
  set(value) {
    if (value === this.value) return;
    this.value = value;
    for (const listener of [...this.#listeners]) listener(value);
  }

  /** @param {(value: T) => void} listener */
  subscribe(listener) {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }
}

/** @type {<T>(store: Store<T>) => T} */
export function useStore(store) {
  const [, setSeen] = useState(store.value);
  useLayoutEffect(() => {
    setSeen(store.value);
    return store.subscribe(setSeen);
  }, [store]);
  return store.value;
}

/**
 * A text that outlasts the page and is shared between tabs, where the browser allows storage. Empty means unset.
 * @param {string} name
 */
export function savedStore(name) {
  const [key, store] = [`flowstead.${name}`, new Store("")];
  try {
    store.set(localStorage.getItem(key) ?? "");
  } catch {
    return store;
  }
  store.subscribe((value) => (value ? localStorage.setItem(key, value) : localStorage.removeItem(key)));
  addEventListener("storage", (event) => event.key === key && store.set(event.newValue ?? ""));
  return store;
}

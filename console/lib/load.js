// Data that a view reads from the server, and keeps fresh.

import { isReachable } from "./api.js";
import { Store, useStore } from "./store.js";
import { useEffect, useMemo, useState } from "./view.js";

/** The pause between two readings of something that changes all the time. */
export const LIVE_MS = 2000;
export const SLOW_MS = 5000;

const revision = new Store(0);

/** Makes every view read its data again, as after a change. */
export const refresh = () => revision.set(revision.value + 1);

export const isVisible = new Store(!document.hidden);
document.addEventListener("visibilitychange", () => isVisible.set(!document.hidden));
isReachable.subscribe((reachable) => reachable && refresh());

/**
 * @template T
 * @typedef {{ data?: T, error?: unknown }} Loading
 */

/**
 * Calls `load` when an input changes, on `refresh`, and `pauseMs` after each call while the tab is visible.
 * A failure keeps the last data. Data that was read for other inputs is never returned.
 * @template T
 * @param {() => Promise<T>} load
 * @param {unknown[]} inputs
 * @param {number} [pauseMs]
 * @returns {Loading<T>}
 */
export function useLoad(load, inputs, pauseMs) {
  const owner = useMemo(() => ({}), inputs);
  const [state, setState] = useState(/** @type {Loading<T> & { owner?: object }} */ ({}));
  const repeats = useStore(isVisible) && pauseMs !== undefined;
  useEffect(() => {
    let [isWanted, timer] = [true, 0];
    async function read() {
      try {
        const data = await load();
        if (isWanted) setState({ owner, data });
      } catch (error) {
        if (isWanted) setState((last) => ({ owner, error, data: last.owner === owner ? last.data : undefined }));
      }
      if (isWanted && repeats) timer = setTimeout(read, pauseMs);
    }
    read();
    return () => {
      isWanted = false;
      clearTimeout(timer);
    };
  }, [owner, repeats, useStore(revision)]);
  return state.owner === owner ? state : {};
}

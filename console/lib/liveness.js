// Whether the server answers. A deploy or a tail may rightly take long, so a slow request proves nothing. While any
// request waits, a probe that the server answers at once tells a busy server from a frozen one.

import { Store } from "./store.js";

/** Seconds without any answer, after which the server is probed, is said not to answer, and requests are given up. */
const PROBE_SECONDS = 2;
const UNREACHABLE_SECONDS = 5;
const GIVE_UP_SECONDS = 15;

export const isReachable = new Store(true);

/** For each waiting request, the function that aborts it. @type {Set<() => void>} */
const waiting = new Set();
/** The silence is counted by a timer and not by the clock, so that a computer's sleep does not count. */
let silentSeconds = 0;
/** @type {Promise<boolean> | undefined} */
let probing;

export function noteAnswer() {
  silentSeconds = 0;
  isReachable.set(true);
}

/** Resolves to whether the server answers. */
export function probe() {
  const signal = AbortSignal.timeout(UNREACHABLE_SECONDS * 1000);
  probing ??= fetch("/healthz", { cache: "no-store", credentials: "omit", signal })
    .then(
      // The server itself never fails this, but a proxy before it does.
      ({ status }) => status < 500,
      () => false,
    )
    .then((answers) => {
      probing = undefined;
      if (answers) noteAnswer();
      // A probe that timed out may have been queued behind other requests. Their silence decides.
      else if (!signal.aborted) isReachable.set(false);
      return isReachable.value;
    });
  return probing;
}

/**
 * Calls `giveUp` if the server stays silent for too long before the promise settles.
 * @type {<T>(promise: Promise<T>, giveUp: () => void) => Promise<T>}
 */
export function watch(promise, giveUp) {
  waiting.add(giveUp);
  return promise.finally(() => waiting.delete(giveUp));
}

setInterval(() => {
  silentSeconds = waiting.size ? silentSeconds + 1 : 0;
  if (silentSeconds >= PROBE_SECONDS) probe();
  if (silentSeconds >= UNREACHABLE_SECONDS) isReachable.set(false);
  if (silentSeconds < GIVE_UP_SECONDS) return;
  silentSeconds = 0;
  for (const giveUp of waiting) giveUp();
}, 1000);

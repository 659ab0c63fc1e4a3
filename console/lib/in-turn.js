// Several changes, made one after another. One that fails does not hold up the others.

import { ApiError } from "./api.js";

/**
 * Once the server has stopped answering, the rest are not tried, since each would wait for its own time-out.
 * @template T
 * @param {(() => Promise<T>)[]} changes
 * @returns {Promise<{ result: "done" | "failed" | "unknown" | "untried", value?: T, error?: unknown }[]>}
 */
export async function inTurn(changes) {
  /** @type {Awaited<ReturnType<typeof inTurn<T>>>} */
  const outcomes = [];
  let isServerSilent = false;
  for (const change of changes) {
    try {
      outcomes.push(isServerSilent ? { result: "untried" } : { result: "done", value: await change() });
    } catch (error) {
      isServerSilent = error instanceof ApiError && error.isServerSilent;
      outcomes.push({ result: error instanceof ApiError && error.isUncertain ? "unknown" : "failed", error });
    }
  }
  return outcomes;
}

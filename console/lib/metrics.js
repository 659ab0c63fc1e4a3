// Reads metrics in batches, and turns them and plain totals into rates.

import { api, scoped } from "./api.js";
import { sum } from "./format.js";

const BATCH_PATHS_MAX = 500;
/** A rate is the mean over this long. */
const RATE_SECONDS = 5;
const SAMPLE_AGE_MS_MAX = 12_000;

/** @type {(paths: string[], range: string) => Promise<any[]>} */
async function read(paths, range) {
  const url = scoped`/metrics`;
  const results = [];
  for (let start = 0; start < paths.length; start += BATCH_PATHS_MAX) {
    const json = paths.slice(start, start + BATCH_PATHS_MAX).map((path) => `/reactor${path}?${range}`);
    for (const { result } of await api.post(url, { json, isRead: true })) results.push(result.data);
  }
  return results;
}

/** @type {(paths: string[]) => Promise<Long[]>} */
export const readTotals = (paths) => read(paths, "aggregate=true");

/**
 * @param {string[]} paths like `/streams/orders/collect.events`
 * @param {string} [range] the last minute by default
 */
export async function readSeries(paths, range = "count=60") {
  /** @type {{ time: number, value: Long }[][]} */
  const all = await read(paths, range);
  return all.map((points) => {
    const values = points.map(({ value }) => Number(value));
    return { times: points.map(({ time }) => time), values, rate: sum(values.slice(-RATE_SECONDS)) / RATE_SECONDS };
  });
}

/** @type {Map<string, { timeMs: number, total: number }[]>} */
const samples = new Map();

/**
 * How fast a total grows, from the values that it had lately. It is unknown the first time for a key.
 * @type {(key: string, total: Long) => number | undefined}
 */
export function growth(key, total) {
  const now = { timeMs: performance.now(), total: Number(total) };
  const recent = (samples.get(key) ?? []).filter(
    (sample) => now.timeMs - sample.timeMs < SAMPLE_AGE_MS_MAX && sample.total <= now.total,
  );
  samples.set(key, [...recent, now]);
  const seconds = (now.timeMs - (recent[0] ?? now).timeMs) / 1000;
  return seconds < 1 ? undefined : (now.total - recent[0].total) / seconds;
}

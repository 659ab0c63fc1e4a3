// Changes how long a stream keeps its events. A limit that would delete some asks first, and says which.

import { api, request } from "../../lib/api.js";
import { count, counted, duration, size } from "../../lib/format.js";
import { parseJson } from "../../lib/json.js";
import { ask } from "../../ui/dialog.js";
import { FOREVER_SECONDS } from "./list.js";

/** An event that would expire this soon counts as one that the change deletes. */
const SOON_MS = 60_000;

/**
 * How many events were taken in before a time.
 * @type {(url: string, info: StreamInfo, timeMs: number) => Promise<number>}
 */
async function countBefore(url, { startOffset, endOffset }, timeMs) {
  if (timeMs <= 0) return 0;
  const [first] = await api.get(`${url}/events`, { query: { start: timeMs, limit: 1 } });
  return Math.min(Number(first?.offset ?? endOffset), endOffset) - startOffset;
}

/** @type {(url: string, info: StreamInfo, ttl: bigint, nowMs: number) => Promise<string | false>} */
async function lossByAge(url, info, ttl, nowMs) {
  if (ttl >= info.ttl) return false;
  const all = counted(info.events, "event");
  if (ttl === 0n) return `0 seconds keeps nothing: it deletes the ${all} here, and each new one as it arrives.`;
  const [age, oldestKeptMs] = [duration(Number(ttl)), nowMs - Number(ttl) * 1000];
  const [now, soon] = await Promise.all([0, SOON_MS].map((laterMs) => countBefore(url, info, oldestKeptMs + laterMs)));
  if (now > 0) return `This deletes ${count(now)} of its ${all} at once, for being older than ${age}.`;
  return soon > 0 && `This deletes ${count(soon)} of its ${all} within a minute, at the age of ${age}.`;
}

/** @type {(info: StreamInfo, maxBytes: bigint | null) => string | false} */
function lossBySize(info, maxBytes) {
  if (maxBytes === null || maxBytes >= (info.maxBytes ?? Infinity) || maxBytes >= info.bytes || !info.events)
    return false;
  const held = `Its ${counted(info.events, "event")} take ${size(info.bytes)}`;
  return `${held}, which is over ${size(maxBytes)}, so the oldest are deleted at once, in chunks of up to ${info.partitionOffsets ? "1 MiB" : "64 KiB"}.`;
}

/** @type {(url: string, name: string, info: StreamInfo) => void} */
export function changeRetention(url, name, { ttl, maxBytes }) {
  /** @param {Record<string, string>} given */
  async function run(given) {
    const json = {
      ttl: BigInt(given.ttl || FOREVER_SECONDS),
      maxBytes: given.maxBytes ? BigInt(given.maxBytes) : null,
    };
    const save = () => api.put(`${url}/config`, { json });
    const reply = await request("GET", `${url}/info`);
    // Events are stamped by the server's clock, which may not be the browser's.
    const [info, nowMs] = [parseJson(await reply.text()), Date.parse(reply.headers.get("date") ?? "") || Date.now()];
    const losses = [await lossByAge(url, info, json.ttl, nowMs), lossBySize(info, json.maxBytes)].filter(Boolean);
    if (!losses.length) return save();
    ask({
      title: `Delete events of ${name}?`,
      text: `${losses.join(" ")} They go whether they were read or not, and raising the limit brings nothing back.`,
      verb: "Save and delete",
      isDestructive: true,
      run: save,
    });
  }

  const whole = { pattern: "\\d+", placeholder: "No limit" };
  ask({
    title: "Retention",
    text: "Events past a limit are deleted, read or not. Raising it again brings nothing back.",
    fields: [
      {
        label: "Seconds to keep an event",
        name: "ttl",
        value: ttl < FOREVER_SECONDS ? String(ttl) : "",
        hint: "A day has 86400. Leave it empty to keep events for ever.",
        ...whole,
      },
      { label: "Bytes to keep", name: "maxBytes", value: String(maxBytes ?? ""), ...whole },
    ],
    verb: "Save",
    run,
  });
}

// Follows a stream's server-sent events. It uses `fetch`, since an `EventSource` can't carry a token.

import { api, request } from "../../lib/api.js";
import { parseJson } from "../../lib/json.js";

export const EVENTS_KEPT = 100;
/** The pause between two deliveries, and between two connections. */
const DELIVERY_MS = 200;
const RETRY_MS = 1000;
/** If more than this arrives between two deliveries, the tail disconnects and resumes near the end. */
const FLOOD_CHARACTERS = 512 * 1024;

/**
 * Delivers the latest events and then new ones, until the signal aborts. No event comes twice or out of order, but
 * a stream that is faster than anyone can read has gaps.
 * @param {object} tail
 * @param {string} tail.url the stream's URL
 * @param {Long} tail.generation the server refuses the tail of a later stream of the same name
 * @param {number} tail.from the lowest offset that is wanted
 * @param {AbortSignal} tail.signal
 * @param {(events: StreamEvent[]) => void} tail.deliver
 * @param {(error?: unknown) => void} tail.report without an error, it has connected
 */
export async function follow({ url, generation, from, signal, deliver, report }) {
  /** @type {string[]} */
  let waiting = [];
  let characters = 0;

  function flush() {
    /** @type {StreamEvent[]} */
    const events = waiting.slice(-EVENTS_KEPT).map(parseJson);
    [waiting, characters] = [[], 0];
    if (!events.length || signal.aborted) return;
    from = Number(events[events.length - 1].offset) + 1;
    deliver(events);
  }

  async function connect() {
    /** @type {StreamInfo} */
    const { startOffset, endOffset } = await api.get(`${url}/info`, { signal });
    const offset = Math.max(Math.min(from, endOffset), startOffset, endOffset - EVENTS_KEPT);
    const { body } = await request("GET", `${url}/tail`, { query: { offset, generation: String(generation) }, signal });
    const reader = /** @type {ReadableStream} */ (body).pipeThrough(new TextDecoderStream()).getReader();
    report();
    let partial = "";
    for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
      const lines = piece.value.split("\n");
      lines[0] = partial + lines[0];
      partial = lines.pop() ?? "";
      for (const line of lines.filter((line) => line.startsWith("data: "))) {
        waiting.push(line.slice("data: ".length));
        characters += line.length;
      }
      if (characters > FLOOD_CHARACTERS) return reader.cancel();
    }
  }

  const timer = setInterval(flush, DELIVERY_MS);
  while (!signal.aborted) {
    await connect().catch((error) => signal.aborted || report(error));
    flush();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
  clearInterval(timer);
}

// One query on the server, from its submission until its handle is closed.

import { ApiError, api, download, path, request, scoped } from "../../lib/api.js";
import { parseJsonNumbersAsText } from "../../lib/json.js";
import { mayWrite } from "./commands.js";

const POLL_MS_MIN = 30;
const POLL_MS_MAX = 500;

/**
 * @typedef {object} QueryStatus
 * @property {"INITIALIZED" | "PENDING" | "RUNNING" | "FINISHED" | "CANCELED" | "ERROR"} status
 * @property {boolean} [hasResults]
 * @property {number} [skippedEvents]
 * @property {number} [rows]
 * @property {string} [error]
 */

/** @type {(status: QueryStatus["status"]) => boolean} */
export const hasEnded = (status) => ["FINISHED", "CANCELED", "ERROR"].includes(status);

/** No answer came, or only that of a proxy which got none. @type {(error: unknown) => boolean} */
export const isLost = (error) => error instanceof ApiError && [0, 502, 504].includes(error.status);

export class Query {
  #url;

  /**
   * @param {string} queriesUrl
   * @param {string} handle
   */
  constructor(queriesUrl, handle) {
    this.#url = queriesUrl + path`/${handle}`;
    this.handle = handle;
  }

  /**
   * @param {string} queriesUrl
   * @param {string} text
   * @param {string} [key] an idempotency key; repeating one gives the earlier submission's query
   */
  static async submit(queriesUrl, text, key) {
    const headers = key ? { "Idempotency-Key": key } : undefined;
    const { handle } = await api.post(queriesUrl, { json: { query: text }, headers, isRead: !mayWrite(text) });
    return new Query(queriesUrl, handle);
  }

  /**
   * Waits for the query to end. It keeps asking a server that is silent or overloaded, since the query goes on.
   * @param {(status: QueryStatus["status"] | "SILENT", rows?: number) => void} [progress]
   * @returns {Promise<QueryStatus>}
   */
  async ended(progress) {
    for (let pauseMs = POLL_MS_MIN; ; pauseMs = Math.min(pauseMs * 1.5, POLL_MS_MAX)) {
      /** @type {QueryStatus | undefined} */
      const state = await api.get(this.#url).catch((error) => {
        if (!isLost(error) && error.status !== 503) throw error;
      });
      if (state && hasEnded(state.status)) return state;
      progress?.(state?.status ?? "SILENT", state?.rows);
      await new Promise((resolve) => setTimeout(resolve, pauseMs));
    }
  }

  /** @returns {Promise<{ name: string, type: string }[]>} */
  columns() {
    return api.get(`${this.#url}/schema`);
  }

  /**
   * Numbers come as the text that the server wrote, since a decimal's digits and scale do not survive a `number`.
   * @param {number} size
   * @returns {Promise<unknown[][]>}
   */
  async next(size) {
    const reply = await request("POST", `${this.#url}/next`, { json: { size }, isRead: true });
    /** @type {{ columns: unknown[] }[]} */
    const rows = parseJsonNumbersAsText(await reply.text());
    return rows.map(({ columns }) => columns);
  }

  /** @param {"csv" | "jsonl"} format */
  save(format) {
    return download(`results.${format}`, `${this.#url}/download`, { query: { format } });
  }

  cancel() {
    return api.post(`${this.#url}/cancel`);
  }

  /** Never fails: a handle that could not be closed expires. */
  async close() {
    const remove = () => api.delete(this.#url);
    await remove().catch(() =>
      this.cancel()
        .then(remove)
        .catch(() => {}),
    );
  }
}

/** The first rows of a small query, or none for a statement that has none. @param {string} text */
export async function readAll(text) {
  const query = await Query.submit(scoped`/data/queries`, text);
  try {
    const { status, error, hasResults } = await query.ended();
    if (status !== "FINISHED") throw new Error(error ?? "the query was cancelled");
    return hasResults ? await query.next(10_000) : [];
  } finally {
    query.close();
  }
}

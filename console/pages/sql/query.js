// One query on the server, from its submission until its handle is closed.

import { api, download, path, scoped } from "../../lib/api.js";

const POLL_MS_MIN = 30;
const POLL_MS_MAX = 500;

/** @typedef {{ status: string, hasResults: boolean, rows?: number, error?: string }} QueryStatus */

export class Query {
  #url;

  /** @param {string} url */
  constructor(url) {
    this.#url = url;
  }

  /** @param {string} text */
  static async submit(text) {
    const url = scoped`/data/queries`;
    return new Query(url + path`/${(await api.post(url, { json: { query: text } })).handle}`);
  }

  /**
   * Waits for the query to finish or be cancelled, and rejects if it fails.
   * @param {(rows: number) => void} [progress]
   * @returns {Promise<QueryStatus>}
   */
  async ended(progress) {
    for (let pauseMs = POLL_MS_MIN; ; pauseMs = Math.min(pauseMs * 1.5, POLL_MS_MAX)) {
      /** @type {QueryStatus} */
      const state = await api.get(this.#url);
      if (state.status === "ERROR") throw new Error(state.error);
      if (state.status === "FINISHED" || state.status === "CANCELED") return state;
      progress?.(state.rows ?? 0);
      await new Promise((resolve) => setTimeout(resolve, pauseMs));
    }
  }

  /** @returns {Promise<{ name: string, type: string }[]>} */
  columns() {
    return api.get(`${this.#url}/schema`);
  }

  /**
   * @param {number} size
   * @returns {Promise<unknown[][]>}
   */
  async next(size) {
    /** @type {{ columns: unknown[] }[]} */
    const rows = await api.post(`${this.#url}/next`, { json: { size } });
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

/** The first rows of a small query. @param {string} text */
export async function readAll(text) {
  const query = await Query.submit(text);
  try {
    await query.ended();
    return await query.next(10_000);
  } finally {
    query.close();
  }
}

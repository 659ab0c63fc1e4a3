// The names of tables, and queries that show one.

import { api, scoped } from "../../lib/api.js";
import { SLOW_MS, useLoad } from "../../lib/load.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { explain } from "../../ui/states.js";

/** Words that the parser would not take as a table's name. */
const RESERVED = /^(all|from|group|join|lateral|limit|order|select|table|union|unnest|values|where|with)$/;

/** @type {() => Promise<{ name: string, stream?: string, view?: string, dataset?: string }[]>} */
export const readTables = () => api.get(scoped`/data/tables`);

/** @param {string} table as the server lists it */
export function quotedName(table) {
  const isPlain = /^[a-z_][a-z0-9_]*$/.test(table) && !RESERVED.test(table);
  return isPlain ? table : `"${table.replaceAll('"', '""')}"`;
}

/** @type {(table: string) => string} */
export const sampleQuery = (table) => `SELECT * FROM ${quotedName(table)} LIMIT 100`;

/**
 * A table's name depends on what else exists, as with `web-logs` beside `web_logs`, so the server is asked for it.
 * @param {{ stream?: string, dataset?: string }} props
 */
export function QueryLink({ stream, dataset }) {
  const { data, error } = useLoad(readTables, [], SLOW_MS);
  const table = data?.find((table) => table.stream === stream && table.dataset === dataset && !table.view);
  return html`<a
    class="button"
    href=${table && link(["sql"], { q: sampleQuery(table.name) })}
    aria-disabled=${!table}
    title=${!table && error ? explain(error) : undefined}
    >Query</a
  >`;
}

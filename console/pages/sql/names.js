// Queries that show a table.

import { link } from "../../lib/route.js";

/** Words that the parser would not take as a table's name. */
const RESERVED = /^(all|from|group|join|lateral|limit|order|select|table|union|unnest|values|where|with)$/;

/** @param {string} table as `SHOW TABLES` has it */
export function quotedName(table) {
  const isPlain = /^[a-z_][a-z0-9_]*$/.test(table) && !RESERVED.test(table);
  return isPlain ? table : `"${table.replaceAll('"', '""')}"`;
}

/** @type {(table: string) => string} */
export const sampleQuery = (table) => `SELECT * FROM ${quotedName(table)} LIMIT 100`;

/** @type {(name: string) => string} */
export const queryLink = (name) => link(["sql"], { q: sampleQuery(name.toLowerCase().replace(/[-. ]/g, "_")) });

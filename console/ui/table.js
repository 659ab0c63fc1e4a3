// A table of rows, which scrolls sideways where it does not fit.

import { count } from "../lib/format.js";
import { classes, html } from "../lib/view.js";

/**
 * @template T
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: T) => View} cell
 * @property {string} [note] beside the title
 * @property {"number" | "narrow" | "wide" | "actions"} [look]
 */

/**
 * @template T
 * @param {T[]} rows
 * @param {Column<T>[]} columns
 * @param {{ key?: (row: T) => unknown, empty?: View, isTall?: boolean, isMarked?: (row: T) => boolean }} [options]
 */
export function table(rows, columns, { key, empty, isTall, isMarked } = {}) {
  if (!rows.length && empty) return empty;
  /** @type {(column: Column<T>) => View} */
  const head = ({ title, note, look }) =>
    html`<th scope="col" class=${look}>
      <span class=${classes(look === "actions" && "unseen")}>${title}</span>${note && html`<small>${note}</small>`}
    </th>`;
  /** @type {(row: T) => View} */
  const line = (row) =>
    html`<tr key=${key?.(row)} class=${classes(isMarked?.(row) && "marked")}>
      ${columns.map(({ cell, look }) => html`<td class=${look}>${cell(row)}</td>`)}
    </tr>`;
  return html`<div class=${classes("table", isTall && "tall")}>
    <table>
      <thead>
        <tr>
          ${columns.map(head)}
        </tr>
      </thead>
      <tbody>
        ${rows.map(line)}
      </tbody>
    </table>
  </div>`;
}

/** A count that stands out unless it is zero. @type {(value: Long | undefined, tone: Tone) => View} */
export const alarming = (value, tone) => html`<span class=${value ? `toned ${tone}` : "muted"}>${count(value)}</span>`;

// A table of rows, which scrolls sideways where it does not fit.

import { count } from "../lib/format.js";
import { classes, html } from "../lib/view.js";

/**
 * @template T
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: T) => View} cell
 * @property {string} [note] beside the title
 * @property {"name" | "number" | "narrow" | "wide" | "actions"} [look]
 */

/**
 * @template T
 * @param {T[]} rows
 * @param {Column<T>[]} columns
 * @param {{ key?: (row: T) => unknown, empty?: View, isTall?: boolean, stacks?: boolean, isMarked?: (row: T) => boolean }} [options]
 *   `stacks` shows each row as labelled lines on a narrow screen, so that no column is out of view
 */
export function table(rows, columns, { key, empty, isTall, stacks, isMarked } = {}) {
  if (!rows.length && empty) return empty;
  /** @type {(column: Column<T>) => View} */
  const head = ({ title, note, look }) =>
    html`<th scope="col" class=${look}>
      <span class=${classes(look === "actions" && "unseen")}>${title}</span>${note && html`<small>${note}</small>`}
    </th>`;
  /** @type {(row: T) => View} */
  const line = (row) =>
    html`<tr key=${key?.(row)} class=${classes(isMarked?.(row) && "marked")}>
      ${columns.map(({ title, cell, look }) => html`<td class=${look} data-title=${stacks ? title : undefined}>${look === "name" ? html`<div>${cell(row)}</div>` : cell(row)}</td>`)}
    </tr>`;
  return html`<div class=${classes("table", isTall && "tall", stacks && "stacks")}>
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

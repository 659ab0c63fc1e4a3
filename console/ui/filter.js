// Narrows a page's list by a text, which is kept in the address.

import { amend, parameter } from "../lib/route.js";
import { useTypedParameter } from "../lib/typed.js";
import { html } from "../lib/view.js";
import { Empty } from "./states.js";

export const Filter = () =>
  html`<input
    class="filter"
    type="search"
    aria-label="Filter"
    placeholder="Filter"
    ...${useTypedParameter("filter")}
  />`;

/** @type {<T>(rows: T[], textOf: (row: T) => string, show: (rows: T[]) => View) => View} */
export function filtered(rows, textOf, show) {
  const wanted = parameter("filter").trim().toLowerCase();
  const kept = rows.filter((row) => textOf(row).toLowerCase().includes(wanted));
  if (kept.length || !rows.length) return show(kept);
  return html`<${Empty} icon="search" title="Nothing matches the filter">
    <button class="button" onClick=${() => amend({ filter: "" })}>Clear the filter</button>
  <//>`;
}

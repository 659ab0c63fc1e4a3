// The first rows of a view, kept current. A view may have millions of rows and change all the time, so this follows no
// changes: it reads one page again whenever the view's count of changes has moved.

import { ApiError, api, scoped } from "../../lib/api.js";
import { count, counted } from "../../lib/format.js";
import { useLoad } from "../../lib/load.js";
import { html, useRef } from "../../lib/view.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Value } from "../../ui/value.js";
import { isStarted } from "./status.js";

const ROWS_MAX = 100;
/** How often it looks whether the count has moved, which takes no request. */
const LOOK_MS = 1000;
const NUMERIC = /^(\w*INT|INTEGER|FLOAT|REAL|DOUBLE( PRECISION)?|(DECIMAL|NUMERIC)(\(.*\))?)$/i;

/**
 * @typedef {{ values: Map<string, string>, text: string, isChanged: boolean }} Row
 * @typedef {{ changes?: Long, rows: Row[], hasMore: boolean }} Page
 */

/**
 * `changes` was read before the rows are, so a change in between makes the next look read them again.
 * @type {(name: string, changes?: Long, before?: Page) => Promise<Page>}
 */
async function readPage(name, changes, before) {
  if (before && before.changes === changes) {
    return { ...before, rows: before.rows.map((row) => ({ ...row, isChanged: false })) };
  }
  /** @type {{ rows: { columns: Record<string, string> }[], next: string | null }} */
  const { rows, next } = await api.get(scoped`/tables/${name}/rows`, { query: { limit: ROWS_MAX } });
  const earlier = before?.rows.map(({ text }) => text);
  /** @type {(row: { columns: Record<string, string> }) => Row} */
  function compared({ columns }) {
    const text = JSON.stringify(columns);
    // Equal rows are matched one for one, so a further copy counts as a change.
    const match = earlier?.indexOf(text);
    if (match !== undefined && match >= 0) earlier?.splice(match, 1);
    return { values: new Map(Object.entries(columns)), text, isChanged: match === -1 };
  }
  return { changes, rows: rows.map(compared), hasMore: Boolean(next) };
}

/** @type {(column: DetailedView["columns"][number]) => import("../../ui/table.js").Column<Row>} */
const columnOf = ({ name, type }) => ({
  title: name,
  note: type.toLowerCase(),
  look: NUMERIC.test(type) ? "number" : undefined,
  cell: ({ values }) =>
    values.has(name) ? html`<${Value} text=${values.get(name)} />` : html`<i class="muted">NULL</i>`,
});

/** @param {{ view: DetailedView }} props */
function LiveRows({ view }) {
  const [latest, shown] = [useRef(view), useRef(/** @type {Page | undefined} */ (undefined))];
  latest.current = view;
  const read = () => readPage(view.name, latest.current.plan.at(-1)?.changes, shown.current);
  const page = useLoad(read, [], LOOK_MS);
  shown.current = page.data;
  if (!isStarted(view) && page.error instanceof ApiError && [409, 503].includes(page.error.status)) {
    const text = "Its rows can be read only once it has filled, and it does not fill until it is started.";
    return html`<${Empty} icon="stop" title="The view has not filled" text=${text} />`;
  }
  return loaded(page, ({ rows, hasMore }) => {
    if (!rows.length) {
      return html`<${Empty} icon="view" title="It has no rows" text="They appear here as its query gives them." />`;
    }
    const extent = hasMore
      ? `The first ${count(rows.length)} of ${count(view.rows)} rows`
      : counted(rows.length, "row");
    return html`${table(rows, view.columns.map(columnOf), { isTall: true, isMarked: ({ isChanged }) => isChanged })}
      <div class="toolbar">
        <span class="muted">${extent}</span><small>Rows that have just changed are marked.</small>
      </div>`;
  });
}

/** A replacement may have other columns, so its rows start afresh. @param {{ view: DetailedView }} props */
export const Rows = ({ view }) =>
  view.status === "FILLING"
    ? html`<${Empty}
        icon="clock"
        title="The view is filling"
        text="Its rows can be read once it has caught up with its inputs."
      />`
    : html`<${LiveRows} key=${view.createdAt} view=${view} />`;

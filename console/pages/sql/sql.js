// The SQL editor and its results. A link fills the editor but never runs it, since it might hold an INSERT.

import { count, counted } from "../../lib/format.js";
import { amended, go, parameter } from "../../lib/route.js";
import { html, useLayoutEffect, useRef, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Card, Heading } from "../../ui/page.js";
import { Empty, Problem } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Value } from "../../ui/value.js";
import { Editor, pointAt } from "./editor.js";
import { Query } from "./query.js";
import { Tables } from "./tables.js";

const PAGE_ROWS = 200;
const NUMERIC = /^(\w*INT|FLOAT|DOUBLE|DECIMAL)\b/;

/**
 * @typedef {object} Outcome
 * @property {"running" | "rows" | "inserted" | "cancelled" | "failed"} phase
 * @property {Query} [query]
 * @property {number} [total]
 * @property {number} [tookMs]
 * @property {{ name: string, type: string }[]} [columns]
 * @property {unknown[][]} [rows]
 * @property {unknown} [error]
 */

/** Keeps one query open at a time, and closes it with the page. */
function useQuery() {
  const [outcome, setOutcome] = useState(/** @type {Outcome | null} */ (null));
  const latest = useRef(/** @type {{ query?: Query }} */ ({}));
  function begin() {
    latest.current.query?.close();
    return (latest.current = /** @type {{ query?: Query }} */ ({}));
  }
  useLayoutEffect(() => () => void begin(), []);

  /** @param {string} text */
  async function run(text) {
    const [turn, beganMs] = [begin(), performance.now()];
    const show = (/** @type {Outcome} */ outcome) =>
      turn === latest.current && setOutcome({ query: turn.query, ...outcome });
    show({ phase: "running" });
    try {
      const query = (turn.query = await Query.submit(text));
      if (turn !== latest.current) return query.close();
      const { status, hasResults, rows: total } = await query.ended((total) => show({ phase: "running", total }));
      const tookMs = Math.round(performance.now() - beganMs);
      if (!hasResults) return void show({ phase: status === "CANCELED" ? "cancelled" : "inserted", total });
      const [columns, rows] = await Promise.all([query.columns(), query.next(PAGE_ROWS)]);
      show({ phase: "rows", total, tookMs, columns, rows });
    } catch (error) {
      show({ phase: "failed", error });
    }
  }

  async function more() {
    const added = (await outcome?.query?.next(PAGE_ROWS)) ?? [];
    setOutcome((now) =>
      now && now.query === outcome?.query ? { ...now, rows: [...(now.rows ?? []), ...added] } : now,
    );
  }
  return { outcome, run, more };
}

/** @param {{ outcome: Outcome | null, more: () => Promise<void> }} props */
function Results({ outcome, more }) {
  const hint =
    "Each dataset is a table, and each stream is one named stream_NAME. The list has their columns, and a button that shows their rows.";
  if (!outcome) return html`<${Card}><${Empty} icon="sql" title="Run a query" text=${hint} /><//>`;
  const { phase, query, total = 0, tookMs, columns = [], rows = [], error } = outcome;
  if (phase === "failed") return html`<${Problem} error=${error} />`;
  if (phase === "running")
    return html`<${Card}
      ><${Empty} icon="clock" title="Running…" text=${total ? `${counted(total, "row")} so far` : undefined}
    /><//>`;
  if (phase === "cancelled") return html`<${Card}><${Empty} icon="stop" title="The query was cancelled" /><//>`;
  if (phase === "inserted")
    return html`<${Card}><${Empty} icon="check" title=${`Inserted ${counted(total, "row")}`} /><//>`;
  const tools = html`<span class="muted" role="status">${`${counted(total, "row")} in ${count(tookMs)} ms`}</span>
    <${Button} label="CSV" icon="download" run=${() => query?.save("csv")} />
    <${Button} label="JSON Lines" icon="download" run=${() => query?.save("jsonl")} />`;
  return html`<${Card} title="Results" tools=${tools}>
    ${table(
      rows,
      columns.map(({ name, type }, index) => ({
        title: name,
        note: type.toLowerCase().replace(/<.*/, ""),
        look: NUMERIC.test(type) ? "number" : undefined,
        cell: (row) =>
          row[index] === null ? html`<i class="muted">NULL</i>` : html`<${Value} text=${String(row[index])} />`,
      })),
      { isTall: true },
    )}
    ${
      rows.length < total &&
      html`<div class="toolbar">
        <span class="muted">${`Showing the first ${count(rows.length)}`}</span
        ><${Button} label="Show more" run=${more} />
      </div>`
    }
  <//>`;
}

export function SqlPage() {
  const linked = parameter("q");
  const [text, setText] = useState(linked);
  const area = useRef(/** @type {HTMLTextAreaElement | null} */ (null));
  const { outcome, run, more } = useQuery();
  useLayoutEffect(() => setText(linked), [linked]);
  useLayoutEffect(() => {
    if (area.current && outcome?.error instanceof Error) pointAt(area.current, outcome.error.message);
  }, [outcome?.error]);

  /** Each query that is run is an entry in the browser's history. @param {string} query */
  function start(query) {
    if (!query.trim()) return area.current?.focus();
    setText(query);
    go(amended({ q: query }));
    run(query);
  }
  const isRunning = outcome?.phase === "running";
  /** @param {Event} event */
  function submit(event) {
    event.preventDefault();
    if (!isRunning) start(text);
  }

  return html`<${Heading} title="SQL" about="Query one snapshot of every dataset and stream, while flows run" />
    <div class="sql">
      <div class="stack">
        <form class="card" onSubmit=${submit}>
          <${Editor} value=${text} onChange=${setText} area=${area} />
          <div class="toolbar">
            <div class="row">
              <${Button} label="Run" icon="start" look="primary" busy=${isRunning} />
              ${isRunning && outcome.query && html`<${Button} label="Cancel" icon="stop" run=${() => outcome.query?.cancel()} />`}
            </div>
            <small class="row tight"><kbd>Ctrl</kbd><kbd>Enter</kbd></small>
          </div>
        </form>
        <${Results} outcome=${outcome} more=${more} />
      </div>
      <${Tables} run=${start} />
    </div>`;
}

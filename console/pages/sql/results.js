// The state of a query's run: its progress, its rows, or how it ended.

import { count, counted, moment } from "../../lib/format.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Card } from "../../ui/page.js";
import { Empty, Notice, Problem, explain } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Value } from "../../ui/value.js";
import { commandOf, mayWrite, outcomeOf } from "./commands.js";
import { isLost } from "./query.js";
import { readMoreRows, startRun } from "./runs.js";

const NUMERIC = /^(\w*INT|FLOAT|DOUBLE|DECIMAL)\b/;
const ZONE_OFFSET = /:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)/;

/** @typedef {import("./runs.js").Run} Run */

/**
 * A timestamp is in UTC unless the query gave it a zone, which each value then names.
 * @type {(type: string, values: unknown[]) => string}
 */
function typeNote(type, values) {
  const name = type.toLowerCase().replace(/<.*/, "");
  if (type === "BINARY") return `${name}, base64`;
  const isUtc = /\bTIMESTAMP\b/.test(type) && !values.some((value) => ZONE_OFFSET.test(String(value)));
  return isUtc ? `${name}, UTC` : name;
}

/** @param {{ run: Run }} props */
function Rows({ run }) {
  const { query, total = 0, startedMs, tookMs, columns = [], rows = [], hasLostRows } = run;
  const skipped = run.skippedEvents ? `, without ${counted(run.skippedEvents, "event")} of the wrong shape` : "";
  const summary = `${counted(total, "row")} in ${count(tookMs)} ms, as of ${moment(startedMs)}${skipped}`;
  const tools = html`<span class="muted" role="status">${summary}</span>
    <${Button} label="CSV" icon="download" run=${() => query?.save("csv")} />
    <${Button} label="JSON Lines" icon="download" run=${() => query?.save("jsonl")} />`;
  const more = hasLostRows
    ? html`<span role="alert">The next rows were lost on their way. Download them all, or run the query again.</span>`
    : html`<${Button} label="Show more" run=${() => readMoreRows(run)} />`;
  return html`<${Card} title="Results" tools=${tools}>
    ${table(
      rows,
      columns.map(({ name, type }, index) => ({
        title: name,
        note: typeNote(
          type,
          rows.map((row) => row[index]),
        ),
        look: NUMERIC.test(type) ? "number" : undefined,
        cell: (row) =>
          row[index] === null ? html`<i class="muted">NULL</i>` : html`<${Value} text=${String(row[index])} />`,
      })),
      { isTall: true },
    )}
    ${
      rows.length < total &&
      html`<div class="toolbar"><span class="muted">${`Showing the first ${count(rows.length)}`}</span>${more}</div>`
    }
  <//>`;
}

/** What is in doubt about a write that got no answer. @type {(text: string) => string} */
const doubt = (text) => (commandOf(text) === "INSERT" ? "the rows were inserted" : "the statement took effect");

/** @type {(run: Run) => { title: string, text?: string }} */
function progress({ text, status, total }) {
  if (status === "PENDING") {
    return {
      title: "Waiting for a free place",
      text: "The server runs only a few queries at a time, for all users and namespaces. This one starts when another ends or is cancelled.",
    };
  }
  if (status === "SILENT") {
    const open = mayWrite(text) ? `It is not known yet whether ${doubt(text)}.` : "The query may still run.";
    return { title: "Waiting for the server", text: `${open} The console keeps asking.` };
  }
  return { title: "Running…", text: total ? `${counted(total, "row")} so far` : undefined };
}

/** @param {{ text: string, rows: number }} props */
function Done({ text, rows }) {
  const isView = commandOf(text) === "CREATE MATERIALIZED VIEW";
  return html`<${Card}>
    <${Empty} icon="check" title=${outcomeOf(text, rows)} text=${isView && "A new view fills in the background."}>
      ${isView && html`<a class="button" href=${link(["views"])}>Go to the views</a>`}
    <//>
  <//>`;
}

/** @param {Run} run */
function outcome(run) {
  const { phase, text, total = 0, error } = run;
  if (phase === "rows") return html`<${Rows} key=${run.key} run=${run} />`;
  if (phase === "failed") return html`<${Problem} error=${error} />`;
  if (phase === "running") return html`<${Card}><${Empty} icon="clock" ...${progress(run)} /><//>`;
  if (phase === "cancelled") return html`<${Card}><${Empty} icon="stop" title="The query was cancelled" /><//>`;
  if (phase === "done") return html`<${Done} text=${text} rows=${total} />`;
  const cause = isLost(error) ? "The server's answer did not arrive." : explain(error);
  return html`<${Card}>
    <${Empty}
      icon="alert"
      title=${`It is not known whether ${doubt(text)}`}
      text=${`${cause} Trying again is safe: it takes effect only if the first try did not.`}
    >
      <${Button} label="Try again" icon="replay" run=${() => void startRun(text)} />
    <//>
  <//>`;
}

/** @param {{ run?: Run, isEdited: boolean }} props `isEdited` if the editor has another text than the run */
export function Results({ run, isEdited }) {
  const hint =
    "Each dataset is a table, and each stream is one named stream_NAME. The list has their columns, and a button that shows their rows.";
  if (!run) return html`<${Card}><${Empty} icon="sql" title="Run a query" text=${hint} /><//>`;
  return html`${
    isEdited &&
    html`<${Notice} tone="warn">
      <p>The editor's text has not been run. What follows, with its downloads, belongs to this query:</p>
      <pre class="sql-ran">${run.text}</pre>
    <//>`
  }
  ${outcome(run)}`;
}

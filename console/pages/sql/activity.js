// The queries that the server has open, whoever began them: those that run or wait, and how the latest writes ended.

import { api, scoped } from "../../lib/api.js";
import { ago, counted, sentence } from "../../lib/format.js";
import { LIVE_MS, refresh, useLoad } from "../../lib/load.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Card } from "../../ui/page.js";
import { Notice, loaded } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { mayWrite, outcomeOf } from "./commands.js";
import { Query, hasEnded } from "./query.js";

const WRITES_SHOWN_MAX = 5;

/**
 * @typedef {import("./query.js").QueryStatus & { handle: string, query: string, isCut: boolean, startedAt: number, user: string | null }} Listed
 */

/** @type {Record<Listed["status"], [Tone, string]>} */
const STATES = {
  INITIALIZED: ["warn", "Being planned"],
  PENDING: ["warn", "Waiting"],
  RUNNING: ["good", "Running"],
  FINISHED: ["quiet", "Done"],
  CANCELED: ["quiet", "Cancelled"],
  ERROR: ["bad", "Failed"],
};

/** @param {Listed} listed */
function item({ handle, query, isCut, status, rows = 0, error, startedAt, user }) {
  const [tone, state] = STATES[status];
  async function cancel() {
    await new Query(scoped`/data/queries`, handle).cancel().finally(refresh);
    toast("The query was cancelled.");
  }
  // A query that is cut short could mean something else, so it does not lead to the editor.
  return html`<li key=${handle}>
    <a href=${isCut ? undefined : link(["sql"], { q: query })}><code title=${query}>${query}</code></a>
    <small>${`Began ${ago(startedAt)}${user ? `, by ${user}` : ""}`}</small>
    <div class="row between">
      <span class="status ${tone}">${status === "FINISHED" ? outcomeOf(query, rows) : state}</span>
      ${!hasEnded(status) && html`<${Button} label="Cancel" icon="stop" run=${cancel} />`}
    </div>
    ${error && html`<small>${sentence(error)}</small>`}
  </li>`;
}

/** @type {(title: string, queries: Listed[]) => View} */
const list = (title, queries) =>
  queries.length > 0 &&
  html`<${Card} key=${title} title=${title}>
    <ul class="sql-queries">
      ${queries.map(item)}
    </ul>
  <//>`;

/** @param {{ shown?: import("./runs.js").Run }} props the run that the page already shows is left out */
export function Activity({ shown }) {
  /** @type {import("../../lib/load.js").Loading<{ queries: Listed[], unreachableNodes: number }>} */
  const open = useLoad(() => api.get(scoped`/data/queries`), [], LIVE_MS);
  if (!open.data && !open.error) return null;
  /** @param {Listed} listed */
  const isShown = ({ handle, query }) =>
    shown?.query ? handle === shown.query.handle : shown?.phase === "running" && query === shown.text;
  return loaded(open, ({ queries, unreachableNodes }) => {
    const others = queries.filter((listed) => !isShown(listed));
    const running = others.filter(({ status }) => !hasEnded(status));
    const writes = others.filter(({ status, query }) => hasEnded(status) && mayWrite(query));
    const missing = `The queries of ${counted(unreachableNodes, "node")} that did not answer are not listed.`;
    return [
      unreachableNodes > 0 && html`<${Notice} tone="warn">${missing}<//>`,
      list("Running queries", running),
      list("Latest writes", writes.slice(0, WRITES_SHOWN_MAX)),
    ];
  });
}

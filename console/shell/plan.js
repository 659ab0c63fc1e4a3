// What a deploy or a rollback would do, as its dry run tells.

import { count, counted } from "../lib/format.js";
import { html } from "../lib/view.js";
import { Notice } from "../ui/states.js";

/** @type {(revision: Revision) => string} */
export const revisionName = ({ revision, version }) => `revision ${revision}${version ? ` (${version})` : ""}`;

/** @type {(plan: DeployPlan) => boolean} */
export const repeatsEvents = ({ readsFromStart }) => readsFromStart.some(({ events }) => events > 0);

/** @param {{ plan: DeployPlan, isRollback: boolean }} props */
function FromStart({ plan: { readsFromStart }, isRollback }) {
  const remedy = isRollback
    ? "If it is a flowlet or flow that the current version has under another name, cancel, and deploy this version's file with"
    : "If you renamed a flowlet or a flow, cancel, and deploy it with";
  return html`<${Notice}>
    <div class="stack tight">
      <strong>Streams will be read from their start</strong>
      <ul>
        ${readsFromStart.map(
          ({ flowlet, stream, events }) =>
            html`<li>${`${flowlet} will read ${stream} from its start: ${counted(events, "event")}.`}</li>`,
        )}
      </ul>
      <p>If these events were processed before under another name, totals may count them twice.</p>
      <p>
        ${`${remedy} `}<code>renamedFrom: "its other name"</code>${" in its declaration, which keeps its positions."}
      </p>
    </div>
  <//>`;
}

/** @param {{ plan: DeployPlan, isRollback: boolean }} props */
export function Plan({ plan, isRollback }) {
  /** @type {(part: { type: string, name: string }) => string} */
  const named = ({ type, name }) => `${type} ${name}`;
  /** @type {(revision: Revision) => string} */
  const described = (revision) => `${revisionName(revision)}, from ${revision.archive}`;
  const repeats = repeatsEvents(plan);
  /** @type {[label: string, lines: string[]][]} */
  const facts = [
    ["Application", [plan.application]],
    ["Current", [plan.current ? described(plan.current) : "none"]],
    ["New", [described(plan.next)]],
    ["Added", plan.added.map(named)],
    ["Removed", plan.removed.map(named)],
    ["Renamed", plan.renamed.map(({ type, name, from }) => `${type} ${from} to ${name}, which keeps its positions`)],
    [
      "From the start",
      repeats ? [] : plan.readsFromStart.map(({ flowlet, stream }) => `${flowlet} reads ${stream}, which is empty`),
    ],
    [
      "Resumes",
      plan.resumes.map(
        ({ flowlet, stream, events }) =>
          `${flowlet} reads ${stream} from where it was in an earlier version, ${count(events)} behind its end`,
      ),
    ],
    ["Restarts", plan.restarts.map(named)],
    ["Stops", plan.stops.map(named)],
  ];
  return html`${repeats && html`<${FromStart} plan=${plan} isRollback=${isRollback} />`}
    <dl class="facts">
      ${facts
        .filter(([, lines]) => lines.length)
        .map(
          ([label, lines]) =>
            html`<div role="group" aria-label=${label}>
              <dt>${label}</dt>
              ${lines.map((line) => html`<dd>${line}</dd>`)}
            </div>`,
        )}
    </dl>
    ${!plan.readsFromStart.length && html`<p class="muted">No flowlet will read a stream from its start.</p>`}`;
}

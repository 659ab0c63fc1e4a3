// What a deploy or a rollback would do, as its dry run tells.

import { counted } from "../lib/format.js";
import { html } from "../lib/view.js";
import { Notice } from "../ui/states.js";

/** @type {(revision: Revision) => string} */
export const revisionName = ({ revision, version }) => `revision ${revision}${version ? ` (${version})` : ""}`;

/** @type {(plan: DeployPlan) => boolean} */
export const repeatsEvents = ({ readsFromStart, resumes }) =>
  [...readsFromStart, ...resumes].some(({ events }) => events > 0);

/** @param {{ plan: DeployPlan, isRollback: boolean }} props */
function EarlierEvents({ plan: { readsFromStart, resumes }, isRollback }) {
  /** @type {(readers: DeployPlan["resumes"], place: string) => View} */
  const lines = (readers, place) =>
    readers.map(
      ({ flowlet, stream, events }) =>
        events > 0 && html`<li>${`${flowlet} will read ${stream} from ${place}: ${counted(events, "event")}.`}</li>`,
    );
  return html`<${Notice}>
    <div class="stack tight">
      <strong>Earlier events will be read</strong>
      <ul>
        ${lines(readsFromStart, "its start")}${lines(resumes, "where it was in an earlier version")}
      </ul>
      <p>If these events were processed before under another name, totals may count them twice.</p>
      ${
        // A rollback deploys stored code, to which nothing can be added.
        !isRollback &&
        html`<p>
          If you renamed a flowlet or a flow, cancel, and deploy it with <code>renamedFrom: "its old name"</code> in its
          declaration, which keeps its positions.
        </p>`
      }
    </div>
  <//>`;
}

/** @param {{ plan: DeployPlan, isRollback: boolean }} props */
export function Plan({ plan, isRollback }) {
  /** @type {(part: { type: string, name: string }) => string} */
  const named = ({ type, name }) => `${type} ${name}`;
  /** A stream app is no part of the deployed file, so its removal needs an explanation. @type {typeof named} */
  const removed = (part) =>
    part.type === "stream app" ? `${named(part)}, which binds a removed flow to its topics` : named(part);
  /** @type {(revision: Revision) => string} */
  const described = (revision) => `${revisionName(revision)}, from ${revision.archive}`;
  const hasNoEvents = (/** @type {{ events: number }} */ { events }) => events === 0;
  /** @type {[label: string, lines: string[]][]} */
  const facts = [
    ["Application", [plan.application]],
    ["Current", [plan.current ? described(plan.current) : "none"]],
    ["New", [described(plan.next)]],
    ["Added", plan.added.map(named)],
    ["Gains columns", (plan.altered ?? []).map(named)],
    ["Replaced", (plan.replaced ?? []).map(named)],
    ["Removed", plan.removed.map(removed)],
    ["Renamed", plan.renamed.map(({ type, name, from }) => `${type} ${from} to ${name}, which keeps its positions`)],
    [
      "From the start",
      plan.readsFromStart
        .filter(hasNoEvents)
        .map(({ flowlet, stream }) => `${flowlet} reads ${stream}, which is empty`),
    ],
    [
      "Resumes",
      plan.resumes
        .filter(hasNoEvents)
        .map(
          ({ flowlet, stream }) =>
            `${flowlet} reads ${stream} from where it was in an earlier version, which is its end`,
        ),
    ],
    ["Restarts", plan.restarts.map(named)],
    ["Stops", plan.stops.map(named)],
  ];
  return html`${repeatsEvents(plan) && html`<${EarlierEvents} plan=${plan} isRollback=${isRollback} />`}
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
    ${!plan.readsFromStart.length && !repeatsEvents(plan) && html`<p class="muted">No flowlet will read a stream from its start.</p>`}`;
}

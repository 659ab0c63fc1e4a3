// A view's plan, as a graph and as a table, with what each operator gives and keeps.

import { count, rate, size } from "../../lib/format.js";
import { amended, parameter } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Graph } from "../../ui/graph.js";
import { table } from "../../ui/table.js";
import { INPUT_KINDS } from "./inputs.js";
import { isStarted } from "./status.js";

/** @type {Record<string, string>} */
const ICONS = {
  Source: "dataset",
  Values: "dataset",
  Filter: "filter",
  Join: "join",
  Lookup: "search",
  Union: "join",
  Aggregate: "sum",
  Distinct: "sum",
  "Top-N": "sort",
  "Lag/lead": "sort",
  Tumble: "clock",
  Hop: "clock",
  Session: "clock",
  "Temporal filter": "clock",
  "Emit on close": "clock",
};

/** A source's detail begins with the name of what it reads. @type {(operator: ViewOperator, inputs: ViewInput[]) => string} */
function iconOf({ operator, detail }, inputs) {
  const input = operator === "Source" && inputs.find(({ name }) => detail.startsWith(`${name} (`));
  return input ? INPUT_KINDS[input.type].icon : (ICONS[operator] ?? "flowlet");
}

/** @type {(position: number) => boolean} */
const isChosen = (position) => parameter("operator") === String(position);

/** @type {(operator: ViewOperator) => string} */
const stateOf = ({ keeps, stateBytes }) => (keeps ? size(stateBytes) : "none");

/** @param {{ view: DetailedView }} props */
export function PlanGraph({ view }) {
  /** @type {import("../../ui/graph.js").GraphNode[]} */
  const nodes = view.plan.map((operator, position) => ({
    id: String(position),
    title: operator.operator,
    note: operator.detail,
    icon: iconOf(operator, view.inputs),
    isData: operator.inputs.length === 0,
    tone: operator.inputs.length === 0 ? undefined : isStarted(view) ? "good" : "quiet",
    isCurrent: isChosen(position),
    href: amended({ tab: "operators", operator: position }),
    figures: [
      { label: "rate", value: rate(operator.rate) },
      { label: "state", value: stateOf(operator) },
    ],
  }));
  const edges = view.plan.flatMap(({ inputs }, position) =>
    [...new Set(inputs)].map((input) => ({
      from: String(input),
      to: String(position),
      isActive: isStarted(view) && Boolean(view.plan[input].rate),
    })),
  );
  return html`<${Graph} label=${`Plan of ${view.name}`} nodes=${nodes} edges=${edges} />`;
}

/** @param {{ view: DetailedView }} props */
export const Operators = ({ view }) =>
  table(
    view.plan.map((operator, position) => ({ ...operator, position })),
    [
      {
        title: "Operator",
        look: "wide",
        cell: ({ operator, detail, keeps }) =>
          html`<strong>${operator}</strong>${detail && html`<span class="value">${detail}</span>`}
            ${keeps && html`<small>${`Keeps ${keeps}`}</small>`}`,
      },
      { title: "Changes", look: "number", cell: ({ changes }) => count(changes) },
      { title: "Rate", look: "number", cell: (operator) => rate(operator.rate) },
      { title: "State", look: "number", cell: stateOf },
    ],
    { key: ({ position }) => position, isMarked: ({ position }) => isChosen(position), stacks: true },
  );

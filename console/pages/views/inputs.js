// What a view reads, and how far it has got with each.

import { count } from "../../lib/format.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Reference } from "../../ui/page.js";
import { alarming, table } from "../../ui/table.js";

export const INPUT_KINDS = {
  stream: { icon: "stream", section: "streams" },
  table: { icon: "dataset", section: "datasets" },
  view: { icon: "view", section: "views" },
};

/** @typedef {import("../../ui/table.js").Column<ViewInput>} Column */

/** In UTC, as the times in the view's rows are. @type {(timeMs: Long) => string} */
const eventTime = (timeMs) => new Date(Number(timeMs)).toJSON()?.slice(0, -5).replace("T", " ") ?? String(timeMs);

/** Nobody has counted the rows that a table had at first, so their share is unknown. @param {ViewInput} input */
function fill({ name, read, lag, isScanning }) {
  if (isScanning) return html`<span class="muted">Reading its rows</span>`;
  const percent = lag ? Math.floor((100 * Number(read)) / (Number(read) + Number(lag))) : 100;
  return html`<span class="row nowrap">
    <progress max="100" value=${percent} aria-label=${`Fill from ${name}`}></progress>${`${percent}%`}
  </span>`;
}

/** A column that says nothing about this view is left out. @param {{ version: ViewVersion }} props */
export function Inputs({ version: { status, inputs } }) {
  const hasEventTime = inputs.some(({ watermark, late }) => watermark !== undefined || late);
  /** @type {(Column | false)[]} */
  const columns = [
    {
      title: "Name",
      cell: ({ name, type }) =>
        html`<${Reference}
          icon=${INPUT_KINDS[type].icon}
          href=${link([INPUT_KINDS[type].section, name])}
          label=${name}
        />`,
    },
    status === "FILLING" && { title: "Fill", cell: fill },
    { title: "Read", look: "number", cell: ({ read }) => count(read) },
    { title: "Lag", look: "number", cell: ({ lag }) => count(lag) },
    hasEventTime && {
      title: "Watermark",
      note: "UTC",
      look: "number",
      cell: ({ watermark }) => (watermark === undefined ? "–" : eventTime(watermark)),
    },
    hasEventTime && { title: "Late", look: "number", cell: ({ late }) => alarming(late, "warn") },
    inputs.some(({ missed }) => missed) && {
      title: "Missed",
      look: "number",
      cell: ({ missed }) => alarming(missed, "bad"),
    },
  ];
  return table(
    inputs,
    columns.filter((column) => column !== false),
    { stacks: true, empty: html`<p class="muted padded">Its query reads no stream and no table.</p>` },
  );
}

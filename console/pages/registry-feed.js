// The registry's events, newest first and a page at a time. The server applies the filter, so it covers all of them.

import { api } from "../lib/api.js";
import { counted, moment } from "../lib/format.js";
import { toJson } from "../lib/json.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../lib/load.js";
import { parameter } from "../lib/route.js";
import { html, useState } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { Empty, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { Value } from "../ui/value.js";

const PAGE_EVENTS = 100;

/** @typedef {{ id: string, timestamp: number, type: string, payload: Record<string, any> }} Change */

/** @type {import("../ui/table.js").Column<Change>[]} */
const COLUMNS = [
  { title: "Time", look: "narrow", cell: ({ timestamp }) => moment(timestamp) },
  {
    title: "Type",
    look: "narrow",
    cell: ({ type }) => html`<span class=${type === "service.timeout" ? "toned bad" : "muted"}>${type}</span>`,
  },
  { title: "Of", look: "name", cell: ({ payload }) => payload.id ?? payload.configuration_value_id },
  { title: "Payload", look: "wide", cell: ({ payload }) => html`<${Value} text=${toJson(payload)} />` },
];

/** @type {(isFiltered: boolean, isWhole: boolean) => { icon: string, title: string, text: string }} */
function nothing(isFiltered, isWhole) {
  const about = "Services that join or leave, and values that change, appear here for 7 days.";
  if (!isWhole) return { icon: "search", title: "This page has no such events", text: "Other pages may have some." };
  return isFiltered
    ? { icon: "search", title: "Nothing matches the filter", text: "It was tried on every event's type and id." }
    : { icon: "clock", title: "Nothing has happened", text: about };
}

/** @param {{ url: string, search: string }} props */
function Pages({ url, search }) {
  // The feed only leads to older events, so the way back is remembered.
  const [markers, setMarkers] = useState(/** @type {string[]} */ ([]));
  const marker = markers.at(-1);
  /** @type {import("../lib/load.js").Loading<{ values: Change[], metadata: { next_marker: string | null } }>} */
  const page = useLoad(
    () => api.get(url, { query: { reverse: "true", limit: PAGE_EVENTS, search, marker } }),
    [url, marker],
    marker ? undefined : search ? SLOW_MS : LIVE_MS,
  );
  const older = page.data?.metadata.next_marker;
  const rest = !older
    ? "There are no older ones."
    : search
      ? "Older ones are not searched yet."
      : "There are older ones.";
  const summary = page.data && `${counted(page.data.values.length, "event")} on page ${markers.length + 1}. ${rest}`;
  const empty = html`<${Empty} ...${nothing(Boolean(search), !older && !marker)} />`;
  return html`<div class="toolbar">
      <span class="muted" role="status">${summary}</span>
      <div class="row">
        <${Button}
          repeats
          label="Newer"
          icon="previous"
          disabled=${!marker}
          run=${() => setMarkers(markers.slice(0, -1))}
        />
        <${Button}
          repeats
          label="Older"
          icon="next"
          disabled=${!older}
          run=${() => older && setMarkers([...markers, older])}
        />
      </div>
    </div>
    ${loaded(page, ({ values }) => table(values, COLUMNS, { key: ({ id }) => id, empty, stacks: true }))}`;
}

/** Another filter begins at the newest event. @param {{ url: string }} props */
export function Feed({ url }) {
  const search = parameter("filter").trim();
  return html`<${Pages} key=${search} url=${url} search=${search} />`;
}

// What wrote and read some data, as a graph, and where its fields come from and go.

import { api, path } from "../../lib/api.js";
import { SLOW_MS, useLoad } from "../../lib/load.js";
import { amend, parameter } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Segments } from "../../ui/form.js";
import { Graph } from "../../ui/graph.js";
import { Card, Chips, Reference } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { describe, entityUrl, segmentsOfId } from "./entities.js";

const NODES_MAX = 200;
/** A graph that goes deeper has too many nodes to draw. */
const ALL_LEVELS = String(NODES_MAX);
const PERIODS = [
  ["1h", "Hour"],
  ["1d", "Day"],
  ["30d", "Month"],
  ["400d", "Year"],
];
const LEVELS = [
  ["1", "Direct"],
  ["3", "Near"],
  [ALL_LEVELS, "All"],
];

/**
 * @typedef {{ segments: string[], names?: Map<string, string> }} Subject
 * @typedef {Record<string, { entityId: EntityId }>} Entities
 * @typedef {{ relations: { data: string, program: string, accesses: string[] }[], data: Entities, programs: Entities }} Relations
 * @typedef {{ dataset: EntityId, fields: string[] }} Kin
 */

const period = () => parameter("period") || "30d";
const span = () => ({ start: `now-${period()}`, end: "now" });

/** @param {Subject & { lineage: Relations }} props */
function LineageGraph({ segments, names, lineage: { relations, data, programs } }) {
  const entities = Object.entries({ ...data, ...programs });
  if (!entities.length) {
    return html`<${Empty}
      icon="flow"
      title="Nothing read or wrote it in this period"
      text="Choose a longer one, or start a program or connector that uses it."
    />`;
  }
  if (entities.length > NODES_MAX)
    return html`<${Empty}
      icon="flow"
      title="There is too much to draw"
      text="Choose a shorter period, or less depth."
    />`;
  const nodes = entities.map(([id, { entityId }]) => {
    const own = segmentsOfId(entityId);
    const { name, label, icon, href, page } = describe(own, names);
    const isData = id in data;
    const isCurrent = own.join("/") === segments.join("/");
    return {
      id,
      title: name,
      note: label,
      icon,
      isData,
      isCurrent,
      tone: isData ? undefined : "accent",
      href: isData ? href : page,
    };
  });
  // A program that writes what it also reads is drawn as its writer, which keeps the graph flowing one way.
  const edges = relations.map(({ data, program, accesses }) =>
    accesses.includes("write")
      ? { from: program, to: data, label: accesses.includes("read") ? "and reads" : undefined }
      : { from: data, to: program },
  );
  return html`<${Graph} label="Lineage graph" nodes=${nodes} edges=${edges} startsAtSource />`;
}

/** @param {Subject} props */
export function Lineage({ segments, names }) {
  const [url, levels] = [entityUrl(segments), parameter("levels") || ALL_LEVELS];
  const query = { ...span(), levels, collapse: "run,access,component" };
  const lineage = useLoad(() => api.get(`${url}/lineage`, { query }), [url, period(), levels], SLOW_MS);
  const tools = html`<${Segments}
      label="Depth"
      value=${levels}
      options=${LEVELS}
      onChange=${(/** @type {string} */ levels) => amend({ levels })}
    />
    <${Segments}
      label="Period"
      value=${period()}
      options=${PERIODS}
      onChange=${(/** @type {string} */ period) => amend({ period })}
    />`;
  return html`<${Card} title="Lineage" tools=${tools}>
    ${loaded(lineage, (lineage) => html`<${LineageGraph} segments=${segments} names=${names} lineage=${lineage} />`)}
  <//>`;
}

/** @param {{ url: string, field: string, names: Subject["names"] }} props */
function FieldKin({ url, field, names }) {
  /** @type {import("../../lib/load.js").Loading<{ incoming: Kin[], outgoing: Kin[] }>} */
  const kin = useLoad(
    () => api.get(url + path`/lineage/fields/${field}`, { query: { ...span(), levels: ALL_LEVELS } }),
    [url, field, period()],
  );
  /** @param {Kin} kin */
  function line({ dataset, fields }) {
    const { name, label, icon, href, page } = describe(segmentsOfId(dataset), names);
    return html`<div class="row">
      <${Reference} icon=${icon} href=${page && href} label=${name} note=${label} /><${Chips} items=${fields} />
    </div>`;
  }
  /** @type {(title: string, all: Kin[]) => View} */
  const side = (title, all) =>
    html`<div class="stack tight" role="group" aria-label=${title}>
      <h3>${title}</h3>
      ${all.length ? all.map(line) : html`<p class="muted">Nothing that is recorded</p>`}
    </div>`;
  return loaded(
    kin,
    ({ incoming, outgoing }) =>
      html`<div class="halves padded">${side("Comes from", incoming)}${side("Goes to", outgoing)}</div>`,
  );
}

/** Shown only where some field has lineage. @param {Subject} props */
export function Fields({ segments, names }) {
  const url = entityUrl(segments);
  /** @type {string[]} */
  const fields = useLoad(() => api.get(`${url}/lineage/fields`, { query: span() }), [url, period()]).data ?? [];
  if (!fields.length) return null;
  const field = fields.includes(parameter("field")) ? parameter("field") : fields[0];
  const choice = html`<select
    aria-label="Field"
    value=${field}
    onInput=${(/** @type {Edit} */ event) => amend({ field: event.currentTarget.value })}
  >
    ${fields.map((name) => html`<option value=${name}>${name}</option>`)}
  </select>`;
  return html`<${Card} title="Field lineage" tools=${choice}
    ><${FieldKin} url=${url} field=${field} names=${names}
  /><//>`;
}

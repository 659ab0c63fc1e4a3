// Finds entities by their names, tags, properties and fields.

import { api, scoped } from "../../lib/api.js";
import { count, counted } from "../../lib/format.js";
import { useLoad } from "../../lib/load.js";
import { amend, amended, go, parameter, queryString } from "../../lib/route.js";
import { useTypedParameter } from "../../lib/typed.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Segments } from "../../ui/form.js";
import { Card, Heading, Reference } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { describe, propertyLink, readNames, segmentsOf, tagLink } from "./entities.js";

const PAGE_RESULTS = 25;
const TARGETS = [
  ["", "All"],
  ["dataset", "Datasets"],
  ["stream", "Streams"],
  ["topic", "Topics"],
  ["app", "Applications"],
  ["program", "Programs"],
  ["connector", "Connectors"],
];

/** @typedef {{ metadataEntity: { details: Record<string, string> }, metadata: { SYSTEM?: Annotations, USER?: Annotations } }} Found */

/** Every term counts as a prefix, so that results come while one types. @type {(text: string) => string} */
const asQuery = (text) =>
  text
    .trim()
    .split(/\s+/)
    .map((term) => (term.endsWith("*") ? term : `${term}*`))
    .join(" ");

/** @param {{ annotations?: Annotations }} props */
const Terms = ({ annotations: { tags, properties } = { tags: [], properties: {} } }) =>
  html`<span class="row tight">
    ${tags.map((tag) => html`<a class="chip accent" href=${tagLink(tag)} title=${tag}>${tag}</a>`)}
    ${Object.entries(properties).map(([key, value]) => html`<a class="chip" href=${propertyLink(key, value)} title=${`${key}: ${value}`}>${`${key}: ${value}`}</a>`)}
  </span>`;

/** @type {(results: Found[], names: Map<string, string> | undefined) => View} */
function resultTable(results, names) {
  const rows = results.map(({ metadataEntity, metadata }) => ({
    ...describe(segmentsOf(metadataEntity.details), names),
    ...metadata,
  }));
  const hint = "Try the start of a name, a tag or a field, or a property like owner:billing.";
  return table(
    rows,
    [
      {
        title: "Name",
        cell: ({ icon, href, name, label }) =>
          html`<${Reference} icon=${icon} href=${href} label=${name} note=${label} />`,
      },
      {
        title: "About",
        cell: ({ SYSTEM }) =>
          html`<span class="muted">${SYSTEM?.properties.description ?? SYSTEM?.properties.type}</span>`,
      },
      { title: "Metadata", cell: ({ USER }) => html`<${Terms} annotations=${USER} />` },
    ],
    { empty: html`<${Empty} icon="search" title="Nothing was found" text=${hint} />`, stacks: true },
  );
}

/** @param {{ text: string, isTag?: boolean, without: import("../../lib/route.js").Query }} props */
const Condition = ({ text, isTag, without }) =>
  html`<span class="chip removable ${isTag ? "accent" : ""}">
    ${text}
    <${Button}
      iconOnly
      look="plain"
      icon="close"
      label=${`Search without ${text}`}
      run=${() => go(amended({ ...without, offset: "" }))}
    />
  </span>`;

export function SearchPage() {
  const [asked, target, offset] = [parameter("q"), parameter("type"), Number(parameter("offset")) || 0];
  const typed = useTypedParameter("q", { offset: "" });
  const [tag, property, value] = [parameter("tag"), parameter("property"), parameter("value")];
  // A property's value may be empty, which `queryString` would leave out.
  const query =
    queryString({ query: asQuery(asked), target, tag, offset, limit: PAGE_RESULTS, showCustom: "true" }) +
    (property && `&${new URLSearchParams({ property, value })}`);
  /** @type {import("../../lib/load.js").Loading<{ total: number, results: Found[] }>} */
  const found = useLoad(() => api.get(scoped`/metadata/search`, { query }), [query]);
  const [names, total] = [useLoad(readNames, []).data, found.data?.total ?? 0];
  const turn = (/** @type {number} */ pages) =>
    go(amended({ offset: Math.max(0, offset + pages * PAGE_RESULTS) || "" }));
  const range =
    total > PAGE_RESULTS
      ? `${count(offset + 1)} to ${count(Math.min(total, offset + PAGE_RESULTS))} of ${count(total)}`
      : counted(total, "result");
  return html`<${Heading}
      title="Metadata"
      about="Find anything by its name, tags, properties or fields, and see where its data comes from"
    />
    <input
      class="search"
      type="search"
      aria-label="Search"
      placeholder="Search, like orders, tags:production or owner:billing"
      spellcheck=${false}
      ...${typed}
    />
    ${
      (tag || property) &&
      html`<div class="row">
        <span class="muted">Only what has exactly</span>
        ${tag && html`<${Condition} text=${tag} isTag without=${{ tag: "" }} />`}
        ${property && html`<${Condition} text=${`${property}: ${value}`} without=${{ property: "", value: "" }} />`}
      </div>`
    }
    <${Card}>
      <div class="toolbar">
        <${Segments}
          label="Kind"
          value=${target}
          options=${TARGETS}
          onChange=${(/** @type {string} */ type) => amend({ type, offset: "" })}
        />
        <div class="row">
          <span class="muted" role="status">${found.data && range}</span>
          <${Button}
            iconOnly
            repeats
            label="Previous page"
            icon="previous"
            disabled=${offset === 0}
            run=${() => turn(-1)}
          />
          <${Button}
            iconOnly
            repeats
            label="Next page"
            icon="next"
            disabled=${offset + PAGE_RESULTS >= total}
            run=${() => turn(1)}
          />
        </div>
      </div>
      ${loaded(found, ({ results }) => resultTable(results, names))}
    <//>`;
}

// Browses a dataset in the order of its keys.

import { api, scoped } from "../../lib/api.js";
import { plainDataset, programLink } from "../../lib/catalog.js";
import { count, counted } from "../../lib/format.js";
import { refresh, useLoad } from "../../lib/load.js";
import { amended, go, link, parameter } from "../../lib/route.js";
import { useTypedParameter } from "../../lib/typed.js";
import { html, useRef, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Card, Heading, Reference } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Value } from "../../ui/value.js";
import { QueryLink } from "../sql/names.js";
import { looksLikeHex } from "./ranges.js";
import { readPage } from "./rows.js";

/** With more different columns than this, each row lists its own. */
const GRID_COLUMNS_MAX = 10;
const CELLS_AT_FIRST = 8;
const CELLS_STEP = 200;

/** @type {(dataset: Dataset) => boolean} */
const isView = ({ type }) => type === "materializedView";

/** @param {{ cells: [string, string][] }} props */
function Cells({ cells }) {
  const [shown, setShown] = useState(CELLS_AT_FIRST);
  return html`<div class="cells">
    ${cells.slice(0, shown).map(([column, value]) => html`<div><span class="muted">${column}</span><${Value} text=${value} /></div>`)}
    ${cells.length > shown && html`<${Button} look="plain" label=${`${count(cells.length - shown)} more`} run=${() => setShown(shown + CELLS_STEP)} />`}
  </div>`;
}

/** @param {import("./rows.js").Row} row */
const keyCell = ({ key, isTextLikeHex }) =>
  html`<div class="row nowrap">
    <strong><${Value} text=${key} /></strong>
    ${isTextLikeHex && html`<span class="chip" title="The key is this text, and not bytes shown as hex">text</span>`}
  </div>`;

/** @type {(columns: { name: string }[], rows: import("./rows.js").Row[]) => View} */
function typedRowTable(columns, rows) {
  /** @type {(column: { name: string }) => import("../../ui/table.js").Column<import("./rows.js").Row>} */
  const column = ({ name }) => ({
    title: name,
    cell({ cells }) {
      const cell = cells.find(([column]) => column === name);
      return cell ? html`<${Value} text=${cell[1]} />` : html`<i class="muted">NULL</i>`;
    },
  });
  return table(rows, columns.map(column), { key: ({ id }) => id, isTall: true });
}

/** @type {(dataset: Dataset, rows: import("./rows.js").Row[]) => View} */
function rowTable({ type, table: schema }, rows) {
  if (schema) return typedRowTable(schema.columns, rows);
  const names = [...new Set(rows.flatMap(({ cells }) => cells.map(([column]) => column)))];
  /** @type {(name: string) => import("../../ui/table.js").Column<import("./rows.js").Row>} */
  const column = (name) => ({
    title: name,
    look: names.length === 1 ? "wide" : undefined,
    cell: ({ cells }) =>
      cells.filter(([column]) => column === name).map(([, value]) => html`<${Value} text=${value} />`),
  });
  const isSeries = type === "timeseriesTable";
  return table(
    rows,
    [
      { title: "Key", look: "narrow", cell: keyCell },
      ...(names.length <= GRID_COLUMNS_MAX && !isSeries
        ? names.map(column)
        : [
            {
              title: isSeries ? "Times and values" : "Columns",
              cell: (/** @type {import("./rows.js").Row} */ { cells }) => html`<${Cells} cells=${cells} />`,
            },
          ]),
    ],
    { key: ({ id }) => id, isTall: true },
  );
}

/** @param {{ dataset: Dataset }} props */
function Browser({ dataset }) {
  const [prefix, cursor] = [parameter("prefix"), parameter("cursor")];
  const page = useLoad(() => readPage(dataset, prefix, cursor), [dataset.name, prefix, cursor]);
  // A scan only goes forward, so the way back is remembered. A link to a later page has none, and leads to the first.
  const earlier = useRef(/** @type {Map<string, string>} */ (new Map())).current;
  const next = page.data?.next;
  if (next) earlier.set(next, cursor);
  const typed = useTypedParameter("prefix", { cursor: "" });
  const empty = prefix
    ? html`<${Empty}
        icon="search"
        title="No key begins with that"
        text="Letter case matters, and bytes are written as they are shown, like 0x00ff. To search within values, use Query."
      />`
    : html`<${Empty}
        icon="dataset"
        title="It has no rows"
        text=${isView(dataset) ? "Its query gives none yet." : "Programs, connectors and SQL inserts write them. Refresh once they have."}
      />`;
  return html`<${Card}>
    <div class="toolbar">
      <div class="row">
        ${dataset.type !== "kijiTable" && !dataset.table && html`<input type="search" aria-label="Key prefix" placeholder="Keys that begin with…" ...${typed} />`}
        ${page.data && html`<span class="muted">${counted(page.data.rows.length, "row") + (next || cursor ? " on this page" : "")}</span>`}
        ${looksLikeHex(prefix) && html`<small>These keys begin with those bytes, or with that text.</small>`}
      </div>
      <div class="row">
        <${Button} label="Refresh" icon="replay" run=${refresh} />
        <${Button}
          iconOnly
          repeats
          label="Previous page"
          icon="previous"
          disabled=${!cursor}
          run=${() => go(amended({ cursor: earlier.get(cursor) }))}
        />
        <${Button}
          iconOnly
          repeats
          label="Next page"
          icon="next"
          disabled=${!next}
          run=${() => go(amended({ cursor: next }))}
        />
      </div>
    </div>
    ${loaded(page, ({ rows }) => (rows.length ? rowTable(dataset, rows) : empty))}
  <//>`;
}

/** @param {{ schema: NonNullable<Dataset["table"]> }} props */
function Schema({ schema: { columns, primaryKey, indexes } }) {
  /** @type {(column: (typeof columns)[number]) => string} */
  const constraint = ({ name, isNotNull }) => {
    if (primaryKey?.includes(name)) return "Primary key";
    return isNotNull ? "Not null" : "";
  };
  return html`<${Card} title="Columns">
      ${table(columns, [
        { title: "Name", cell: ({ name }) => name },
        { title: "Type", cell: ({ type }) => type },
        { title: "Constraint", cell: constraint },
      ])}
    <//>
    ${
      indexes.length > 0 &&
      html`<${Card} title="Indexes">
        ${table(indexes, [
          { title: "Name", cell: ({ name }) => name },
          { title: "Columns", cell: ({ columns, isUnique }) => columns.join(", ") + (isUnique ? " (unique)" : "") },
          { title: "State", cell: ({ isBuilt }) => (isBuilt ? "Built" : "Not built yet") },
        ])}
      <//>`
    }`;
}

/** @param {{ dataset: Dataset }} props */
function About({ dataset: { name, properties, table: schema } }) {
  /** @type {Program[]} */
  const flows = useLoad(() => api.get(scoped`/datasets/${name}/flows`), [name]).data ?? [];
  return html`<div class="columns">
    ${schema && html`<${Schema} schema=${schema} />`}
    ${
      Object.keys(properties).length > 0 &&
      html`<${Card} title="Properties">
        ${table(Object.entries(properties), [
          { title: "Name", look: "narrow", cell: ([name]) => name },
          { title: "Value", look: "wide", cell: ([, value]) => html`<${Value} text=${value} />` },
        ])}
      <//>`
    }
    ${
      flows.length > 0 &&
      html`<${Card} title="Used by" padded>
        ${flows.map((flow) => html`<${Reference} icon="flow" href=${programLink({ ...flow, kind: "flows" })} label=${flow.name} note=${`Flow of ${flow.app}`} />`)}
      <//>`
    }
  </div>`;
}

/** @param {{ name: string }} props */
export function DatasetPage({ name }) {
  const url = scoped`/data/datasets/${name}`;
  const dataset = useLoad(() => api.get(url).then(plainDataset), [url]);
  const truncate = () =>
    askToDestroy("Truncate", name, "All its rows are deleted, even while programs use it.", () =>
      api.post(`${url}/admin/truncate`),
    );
  const remove = () =>
    askToDestroy("Delete", name, "All its rows go with it.", () => api.delete(url).then(() => go(link(["datasets"]))));
  return html`<${Heading}
      title=${name}
      parent=${["Datasets", link(["datasets"])]}
      badge=${dataset.data && html`<span class="chip">${dataset.data.type}</span>`}
    >
      ${
        dataset.data &&
        html`${dataset.data.type === "materializedView" && html`<a class="button" href=${link(["views", name])}>Status and plan</a>`}
          <${QueryLink} dataset=${dataset.data.name} />
          <a class="button" href=${link(["metadata", "datasets", name])}>Lineage</a>
          ${
            !isView(dataset.data) &&
            html`<${Button} label="Truncate" icon="close" needs="writer" run=${truncate} />
              <${Button} label="Delete" icon="trash" needs="writer" run=${remove} />`
          }`
      }
    <//>
    ${loaded(dataset, (dataset) => html`<${Browser} dataset=${dataset} /><${About} dataset=${dataset} />`)}`;
}

// The datasets of the namespace.

import { api, path, scoped } from "../../lib/api.js";
import { readDatasets } from "../../lib/catalog.js";
import { rate } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { readSeries } from "../../lib/metrics.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { ask } from "../../ui/dialog.js";
import { Filter, filtered } from "../../ui/filter.js";
import { Card, Chips, Heading, Reference } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";

/** An indexed table and a Kiji table need more than a name, so applications and the API make those. SQL makes its own. */
const PLAIN_TYPES = ["table", "keyValueTable", "objectStore", "timeseriesTable"];

const create = () =>
  ask({
    title: "New dataset",
    fields: [
      { label: "Name", name: "name", hint: "Letters, digits, - and _, and dots between them", required: true },
      { label: "Type", name: "typeName", value: PLAIN_TYPES[0], options: PLAIN_TYPES },
      {
        label: "Seconds to keep a cell",
        name: "ttl",
        pattern: "\\d+",
        placeholder: "No limit",
        hint: "It can't be changed later",
      },
    ],
    verb: "Create",
    async run({ name, typeName, ttl }) {
      await api.put(scoped`/data/datasets/${name}`, { json: { typeName, properties: ttl ? { ttl } : {} } });
      go(link(["datasets", name]));
    },
  });

async function readRows() {
  const datasets = await readDatasets();
  const rates = (/** @type {string} */ metric) =>
    readSeries(
      datasets.map(({ name }) => path`/datasets/${name}/${metric}`),
      "count=5",
    );
  const [reads, writes] = await Promise.all([rates("store.reads"), rates("store.writes")]);
  return datasets.map((dataset, index) => ({ ...dataset, reads: reads[index].rate, writes: writes[index].rate }));
}

/** A schema or a layout is too long for a list. @type {(dataset: Dataset) => string[]} */
const briefProperties = ({ properties }) =>
  Object.entries(properties).map(([name, value]) => (/^[{[]/.test(value) ? name : `${name}: ${value}`));

export function DatasetsPage() {
  const empty = html`<${Empty}
    icon="dataset"
    title="No datasets yet"
    text="Create one here, or deploy an application that declares its own."
  />`;
  return html`<${Heading} title="Datasets" about="The transactional tables that programs read and write">
      <${Filter} /><${Button} label="New dataset" icon="add" look="primary" needs="writer" run=${create} />
    <//>
    <${Card}>
      ${loaded(useLoad(readRows, [], LIVE_MS), (datasets) =>
        filtered(
          datasets,
          ({ name, type }) => `${name} ${type}`,
          (rows) =>
            table(
              rows,
              [
                {
                  title: "Name",
                  cell: ({ name }) =>
                    html`<${Reference} icon="dataset" href=${link(["datasets", name])} label=${name} />`,
                },
                { title: "Type", cell: ({ type }) => html`<span class="muted">${type}</span>` },
                { title: "Properties", cell: (dataset) => html`<${Chips} items=${briefProperties(dataset)} />` },
                { title: "Reads", look: "number", cell: ({ reads }) => rate(reads) },
                { title: "Writes", look: "number", cell: ({ writes }) => rate(writes) },
              ],
              { key: ({ name }) => name, empty },
            ),
        ),
      )}
    <//>`;
}

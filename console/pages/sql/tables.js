// The tables that a query can name, each with its columns on request.

import { SLOW_MS, useLoad } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Card } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { quotedName, readTables, sampleQuery } from "./names.js";
import { readAll } from "./query.js";

/** @param {{ name: string }} props */
const Columns = ({ name }) =>
  loaded(
    useLoad(() => readAll(`DESCRIBE ${quotedName(name)}`), [name]),
    (columns) =>
      html`<dl>
        ${columns.map(
          ([name, type]) =>
            html`<div>
              <dt>${name}</dt>
              <dd title=${type}>${String(type).toLowerCase()}</dd>
            </div>`,
        )}
      </dl>`,
  );

/** @param {{ name: string, run: (query: string) => void }} props */
function TableItem({ name, run }) {
  const [isOpen, setOpen] = useState(false);
  return html`<li>
    <details
      onToggle=${(/** @type {{ currentTarget: HTMLDetailsElement }} */ event) => setOpen(event.currentTarget.open)}
    >
      <summary>${name}</summary>
      ${isOpen && html`<${Columns} name=${name} />`}
    </details>
    <${Button} iconOnly look="plain" icon="start" label=${`Show rows of ${name}`} run=${() => run(sampleQuery(name))} />
  </li>`;
}

/** @param {{ run: (query: string) => void }} props */
export const Tables = ({ run }) =>
  html`<${Card} title="Tables">
    ${loaded(useLoad(readTables, [], SLOW_MS), (tables) =>
      tables.length
        ? html`<ul class="sql-tables">
            ${tables.map(({ name }) => html`<${TableItem} key=${name} name=${name} run=${run} />`)}
          </ul>`
        : html`<${Empty}
            icon="dataset"
            title="No tables yet"
            text="Every dataset and stream that you create is one."
          />`,
    )}
  <//>`;

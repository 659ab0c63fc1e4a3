// The materialized views of the namespace.

import { count, size } from "../../lib/format.js";
import { useHealth } from "../../lib/health.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Filter, filtered } from "../../ui/filter.js";
import { UnreadHealth } from "../../ui/health.js";
import { Card, Heading } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { alarming, table } from "../../ui/table.js";
import { quotedName, readTables } from "../sql/names.js";
import { ViewStatus, problemsOfView, readViews, viewReference } from "./status.js";

/** A statement that works as it is, unless the namespace has no table at all. @param {string} [source] */
function firstStatement(source = "orders") {
  const name = quotedName(`${source.replace(/\W/g, "_").toLowerCase()}_count`);
  return `CREATE MATERIALIZED VIEW ${name} AS\n  SELECT count(*) AS total\n  FROM ${quotedName(source)}`;
}

/** @param {{ views: MaterializedView[], health?: Health, empty: View }} props */
const ViewTable = ({ views, health, empty }) =>
  table(
    views,
    [
      { title: "Name", cell: viewReference },
      {
        title: "Status",
        cell: (view) =>
          html`<span class="row tight">
            <${ViewStatus} version=${view} problems=${problemsOfView(health, view.name)} />
            ${view.replacement && html`<span class="chip">${`replacement ${view.replacement.status.toLowerCase()}`}</span>`}
          </span>`,
      },
      { title: "Lag", look: "number", cell: ({ lag }) => count(lag) },
      { title: "Rows", look: "number", cell: ({ rows }) => count(rows) },
      { title: "State size", look: "number", cell: ({ stateBytes }) => size(stateBytes) },
      { title: "Dead letters", look: "number", cell: ({ deadLetters }) => alarming(deadLetters, "bad") },
    ],
    { key: ({ name }) => name, stacks: true, empty },
  );

export function ViewsPage() {
  const [views, { health, error }] = [useLoad(readViews, [], LIVE_MS), useHealth()];
  const sources = useLoad(readTables, []).data?.filter(
    ({ dataset }) => !views.data?.some(({ name }) => name === dataset),
  );
  const statement = firstStatement(sources?.[0]?.name);
  const editor = link(["sql"], { q: statement });
  const empty = html`<${Empty}
    icon="view"
    title="No materialized views yet"
    text="A view keeps the answer of a query current while its streams and tables change. Start from a statement like this:"
    command=${statement}
  >
    <a class="button" href=${editor}>Open it in the SQL editor</a>
  <//>`;
  return html`<${Heading} title="Views" about="Queries whose answers are kept current">
      <${Filter} /><${Button} label="New view" icon="add" look="primary" needs="writer" run=${() => go(editor)} />
    <//>
    <${UnreadHealth} error=${!views.error && error} />
    <${Card}>
      ${loaded(views, (all) =>
        filtered(
          all,
          ({ name, status }) => `${name} ${status}`,
          (rows) => html`<${ViewTable} views=${rows} health=${health} empty=${empty} />`,
        ),
      )}
    <//>`;
}

// One materialized view: its status and figures, its rows, its plan, and what it reads.

import { api, scoped } from "../../lib/api.js";
import { ago, count, duration, rate, sentence, size } from "../../lib/format.js";
import { useHealth } from "../../lib/health.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { growth } from "../../lib/metrics.js";
import { amended, go, link, parameter } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { DeadLetters } from "../../ui/dead-letters.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Card, Figure, Heading, Tabs } from "../../ui/page.js";
import { Notice, loaded } from "../../ui/states.js";
import { highlight } from "../sql/editor.js";
import { QueryLink } from "../sql/names.js";
import { readAll } from "../sql/query.js";
import { Inputs } from "./inputs.js";
import { Log } from "./log.js";
import { Operators, PlanGraph } from "./plan.js";
import { Rows } from "./rows.js";
import { ViewStatus, isStarted, problemsOfView } from "./status.js";

const CREATE = /^\s*CREATE\s+(OR\s+REPLACE\s+)?MATERIALIZED\s+VIEW\s+(IF\s+NOT\s+EXISTS\s+)?/i;

/** A replacement counts from zero, so each version has rates of its own. @type {(url: string) => Promise<DetailedView>} */
async function readView(url) {
  /** @type {DetailedView} */
  const view = await api.get(url);
  const plan = view.plan.map((operator, position) => ({
    ...operator,
    rate: growth(`${url} ${view.createdAt} ${position}`, operator.changes),
  }));
  return { ...view, plan };
}

/** @param {{ url: string, view: DetailedView }} props */
function Controls({ url, view }) {
  const { name, replacement } = view;
  const drop = () =>
    askToDestroy("Drop", name, "Its rows, its state and its dead letters go with it. Its inputs stay.", async () => {
      await readAll(`DROP MATERIALIZED VIEW "${name.replaceAll('"', '""')}"`);
      go(link(["views"]));
    });
  const switches = (/** @type {string} */ action) => () => api.post(`${url}/${action}`);
  const [action, label] = isStarted(view) ? ["stop", "Stop"] : ["start", "Start"];
  return html`<${QueryLink} dataset=${name} />
    <a class="button" href=${link(["metadata", "datasets", name])}>Lineage</a>
    ${
      isStarted(view) &&
      replacement?.status === "FAILED" &&
      html`<${Button} label="Retry the replacement" icon="replay" needs="writer" run=${switches("start")} />`
    }
    <${Button} label=${label} icon=${action} needs="writer" run=${switches(action)} />
    <${Button} label="Drop" icon="trash" needs="writer" run=${drop} />`;
}

/** Why a version is not kept current. @param {{ version: ViewVersion }} props */
function Reasons({ version: { status, error, waitsFor } }) {
  const trouble = status === "FAILED" ? "It has failed" : status === "STOPPED" ? "It last failed" : "It keeps trying";
  return html`${error && html`<${Notice}>${sentence(`${trouble}: ${error}`)}<//>`}
  ${waitsFor && html`<${Notice} tone="warn">${sentence(`It waits: ${waitsFor}`)}<//>`}`;
}

/** @param {{ view: DetailedView }} props */
const Figures = ({ view: { rows, rowBytes, plan, lag, lagMs, stateBytes, deadLetters } }) =>
  html`<div class="figures">
    <${Figure} label="Rows" value=${count(rows)} note=${size(rowBytes)} />
    <${Figure} label="Changes" value=${rate(plan.at(-1)?.rate)} note="Inserts and deletes" />
    <${Figure} label="Lag" value=${count(lag)} note=${lagMs >= 1000 && `${duration(lagMs / 1000)} behind`} />
    <${Figure} label="State size" value=${size(stateBytes)} />
    <${Figure} label="Dead letters" value=${count(deadLetters)} tone=${deadLetters > 0 && "bad"} />
  </div>`;

/** @param {{ text: string }} props */
const Statement = ({ text }) => html`<pre class="code" tabindex="0">${highlight(text.trim())}</pre>`;

/** @param {{ version: ViewVersion }} props */
const Replacement = ({ version }) =>
  html`<${Card} title="Replacement" tools=${html`<${ViewStatus} version=${version} />`}>
    <${Reasons} version=${version} />
    <div class="stack tight padded">
      <p class="muted">It takes the view's place once it has filled. Until then, the view keeps its present query.</p>
      <${Statement} text=${version.query ?? ""} />
    </div>
    <${Inputs} version=${version} />
  <//>`;

/** @param {{ view: DetailedView }} props */
function Definition({ view: { query, replacement } }) {
  const newest = replacement?.query ?? query;
  const edit = link(["sql"], { q: newest.replace(CREATE, "CREATE OR REPLACE MATERIALIZED VIEW ") });
  return html`<${Card} title="Statement" tools=${CREATE.test(newest) && html`<a href=${edit}>Edit</a>`} padded>
    <${Statement} text=${query} />
  <//>`;
}

/** @param {{ url: string, view: DetailedView }} props */
function Contents({ url, view }) {
  const tabs = [
    { id: "rows", label: "Rows", content: html`<${Rows} view=${view} />` },
    { id: "operators", label: "Operators", content: html`<${Operators} view=${view} />` },
    {
      id: "dead-letters",
      label: "Dead letters",
      alarm: view.deadLetters ? count(view.deadLetters) : undefined,
      content: html`<${DeadLetters}
        key=${view.createdAt}
        url=${`${url}/dead-letters`}
        owner=${view.name}
        total=${view.deadLetters}
        canReplay=${false}
        about="An input that does not fit its columns, comes late or can't be computed is left out, and kept here."
      />`,
    },
    { id: "log", label: "Log", content: html`<${Log} url=${url} />` },
  ];
  const current = tabs.find(({ id }) => id === parameter("tab")) ?? tabs[0];
  return html`<section class="card" aria-label="Contents">
    <${Tabs}
      label=${`About ${view.name}`}
      current=${current.id}
      tabs=${tabs.map((tab) => ({ ...tab, href: amended({ tab: tab.id, operator: "" }) }))}
    />
    <div key=${current.id}>${current.content}</div>
  </section>`;
}

/** @param {{ name: string }} props */
export function ViewPage({ name }) {
  const url = scoped`/data/views/${name}`;
  const [loading, { health }] = [useLoad(() => readView(url), [url], LIVE_MS), useHealth()];
  // What could not be read again has no status to show.
  const view = loading.error ? undefined : loading.data;
  return html`<${Heading}
      title=${name}
      parent=${["Views", link(["views"])]}
      about=${loading.data && `Materialized view, created ${ago(loading.data.createdAt)}`}
      badge=${view && html`<${ViewStatus} version=${view} problems=${problemsOfView(health, name)} />`}
    >
      ${view && html`<${Controls} url=${url} view=${view} />`}
    <//>
    ${loaded(
      loading,
      (view) =>
        html`<${Reasons} version=${view} /><${Figures} view=${view} />
          ${view.replacement && html`<${Replacement} version=${view.replacement} />`}
          <div class="columns materialized-view">
            <div class="stack">
              <${Contents} url=${url} view=${view} />
              <${Card} title="Inputs"><${Inputs} version=${view} /><//>
              <${Definition} view=${view} />
            </div>
            <${Card} title="Plan"><${PlanGraph} view=${view} /><//>
          </div>`,
    )}`;
}

// The namespace at a glance: rates, health, and what needs attention.

import { api, scoped, tolerate } from "../lib/api.js";
import { PROGRAM_KINDS, programLink, programPath, programUrl, readPrograms, readStreams } from "../lib/catalog.js";
import { count, rate, sum } from "../lib/format.js";
import { problemsOf, useHealth } from "../lib/health.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../lib/load.js";
import { readSeries } from "../lib/metrics.js";
import { link, route } from "../lib/route.js";
import { html } from "../lib/view.js";
import { DeployButton, NoApps } from "../shell/deploy.js";
import { RangeChoice, RateChart, Sparkline } from "../ui/chart.js";
import { HealthCard } from "../ui/health.js";
import { Card, Figure, Heading, Reference } from "../ui/page.js";
import { Status, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { StageStatus } from "./pipelines/members.js";
import { readConnectors } from "./pipelines/stages.js";
import { readRegistry } from "./registry.js";
import { streamReference } from "./streams/list.js";
import { ViewStatus, problemsOfView, readViews, viewReference } from "./views/status.js";

const ROWS_MAX = 6;
const LINES = [
  { label: "Taken in", path: "/collect.events", colour: "blue" },
  { label: "Processed", path: "/process.events", colour: "accent" },
  { label: "Errors", path: "/process.errors", colour: "bad" },
];

/** @type {(program: { status: string, series: { values: number[] } }) => number} */
const liveliness = ({ status, series }) => Number(status === "RUNNING") + Number(series.values.some(Boolean));

async function readProgramRows() {
  const programs = await readPrograms();
  const metricOf = (/** @type {Program} */ program) =>
    `${programPath(program)}/${PROGRAM_KINDS[program.kind].metric ?? "process.entries.in"}`;
  const [series, ...flows] = await Promise.all([
    readSeries(programs.map(metricOf)),
    ...programs.map((program) => program.kind === "flows" && api.get(programUrl(program)).catch(tolerate(404))),
  ]);
  return programs
    .map((program, index) => ({
      ...program,
      series: series[index],
      flowlets: /** @type {Flowlet[]} */ (flows[index]?.flowlets ?? []),
    }))
    .sort((a, b) => liveliness(b) - liveliness(a));
}

async function readOverview() {
  const [programs, streams, connectors, views, totals] = await Promise.all([
    readProgramRows(),
    readStreams(),
    readConnectors(),
    readViews(),
    readSeries(["/collect.events", "/process.events", "/query.requests"]),
  ]);
  return { programs, streams, connectors, views, totals };
}

/** @typedef {Awaited<ReturnType<typeof readOverview>>} Overview */

/** @param {{ overview: Overview }} props */
function Figures({ overview: { programs, connectors, views, totals } }) {
  const [taken, processed, calls] = totals;
  const workers = [...programs.flatMap(({ flowlets }) => flowlets), ...connectors, ...views];
  const letters = sum(workers.map(({ deadLetters = 0 }) => deadLetters));
  return html`<div class="figures">
    <${Figure} label="Events taken in" value=${rate(taken.rate)} trend=${taken.values} />
    <${Figure} label="Inputs processed" value=${rate(processed.rate)} trend=${processed.values} />
    <${Figure} label="Calls" value=${rate(calls.rate)} trend=${calls.values} />
    <${Figure} label="Inputs waiting" value=${count(sum(workers.map(({ lag = 0 }) => lag)))} />
    <${Figure} label="Dead letters" value=${count(letters)} tone=${letters > 0 && "bad"} />
  </div>`;
}

/** @type {(section: string, total: number) => View} */
const seeAll = (section, total) =>
  html`<a href=${link([section])}>${total > ROWS_MAX ? `All ${count(total)}` : "Open"}</a>`;

/** @param {{ programs: Overview["programs"], health?: Health }} props */
const Programs = ({ programs, health }) =>
  html`<${Card} title="Programs" tools=${html`<a href=${link(["apps"])}>Applications</a>`}>
    ${table(
      programs,
      [
        {
          title: "Name",
          cell: (program) => {
            const { icon, label } = PROGRAM_KINDS[program.kind];
            return html`<${Reference}
              icon=${icon}
              href=${programLink(program)}
              label=${program.name}
              note=${`${label} of ${program.app}`}
            />`;
          },
        },
        {
          title: "State",
          cell: (program) =>
            html`<${Status} state=${program.status} error=${program.error} problems=${problemsOf(health, program)} />`,
        },
        {
          title: "Last minute",
          cell: ({ series }) => series.values.some(Boolean) && html`<${Sparkline} values=${series.values} />`,
        },
        {
          title: "Rate",
          look: "number",
          cell: ({ status, series }) => rate(status === "RUNNING" ? series.rate : undefined),
        },
      ],
      { key: programPath, stacks: true, empty: html`<${NoApps} />` },
    )}
  <//>`;

/** @param {{ views: MaterializedView[], health?: Health }} props */
const Views = ({ views, health }) =>
  views.length > 0 &&
  html`<${Card} title="Views" tools=${seeAll("views", views.length)}>
    ${table(
      views.slice(0, ROWS_MAX),
      [
        { title: "Name", cell: viewReference },
        {
          title: "State",
          cell: (view) => html`<${ViewStatus} version=${view} problems=${problemsOfView(health, view.name)} />`,
        },
        { title: "Rows", look: "number", cell: ({ rows }) => count(rows) },
      ],
      { key: ({ name }) => name },
    )}
  <//>`;

/** @param {{ overview: Overview, health?: Health }} props */
function Surroundings({ overview: { streams, connectors, views }, health }) {
  const registry = useLoad(() => readRegistry("/services"), [], SLOW_MS);
  /** @type {{ id: string }[]} */
  const services = registry.data ?? [];
  const largest = streams.toSorted((a, b) => b.events - a.events).slice(0, ROWS_MAX);
  return html`<div class="stack">
    ${
      streams.length > 0 &&
      html`<${Card} title="Streams" tools=${seeAll("streams", streams.length)}>
        ${table(
          largest,
          [
            { title: "Name", cell: streamReference },
            { title: "Events", look: "number", cell: ({ events }) => count(events) },
            { title: "Rate", look: "number", cell: (stream) => rate(stream.rate) },
          ],
          { key: ({ id }) => id },
        )}
      <//>`
    }
    <${Views} views=${views} health=${health} />
    ${
      connectors.length > 0 &&
      html`<${Card} title="Connectors" tools=${seeAll("connectors", connectors.length)}>
        ${table(
          connectors.slice(0, ROWS_MAX),
          [
            {
              title: "Name",
              cell: ({ id, name }) =>
                html`<${Reference} icon="connector" href=${link(["connectors", id])} label=${name} />`,
            },
            { title: "State", cell: (connector) => html`<${StageStatus} stages=${[connector]} />` },
            { title: "Rate", look: "number", cell: (connector) => rate(connector.rate) },
          ],
          { key: ({ id }) => id },
        )}
      <//>`
    }
    ${
      services.length > 0 &&
      html`<${Card} title="Registered services" tools=${seeAll("registry", services.length)} padded>
        <ul class="row">
          ${services.slice(0, ROWS_MAX).map(({ id }) => html`<li class="dot ${registry.error ? "quiet" : "good"}">${id}</li>`)}
        </ul>
      <//>`
    }
  </div>`;
}

export function OverviewPage() {
  const overview = useLoad(readOverview, [], LIVE_MS);
  const version = useLoad(() => api.get(scoped`/v0/info`), []).data?.versionInfo.version;
  const about = `The namespace ${route.value.namespace}${version ? `, on Flowstead ${version}` : ""}`;
  const reading = useHealth();
  /** @param {Overview} overview */
  function content(overview) {
    const { programs, streams, connectors, views } = overview;
    if (programs.length + streams.length + connectors.length + views.length === 0)
      return html`<${Card}><${NoApps} /><//>`;
    return html`<${Figures} overview=${overview} />
      <${Card} title="Events per second" tools=${html`<${RangeChoice} />`}><${RateChart} lines=${LINES} /><//>
      <div class="columns">
        <${Programs} programs=${programs} health=${reading.health} />
        <${Surroundings} overview=${overview} health=${reading.health} />
      </div>`;
  }
  return html`<${Heading} title="Overview" about=${about}><${DeployButton} /><//>
    <${HealthCard} reading=${reading} />${loaded(overview, content)}`;
}

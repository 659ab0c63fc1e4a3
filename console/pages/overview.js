// The namespace at a glance: rates, health, and what needs attention.

import { api, scoped, tolerate } from "../lib/api.js";
import { PROGRAM_KINDS, programLink, programPath, programUrl, readPrograms, readStreams } from "../lib/catalog.js";
import { count, counted, rate, sum } from "../lib/format.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../lib/load.js";
import { readSeries } from "../lib/metrics.js";
import { link, route } from "../lib/route.js";
import { html } from "../lib/view.js";
import { DeployButton, NoApps } from "../shell/deploy.js";
import { RangeChoice, RateChart, Sparkline } from "../ui/chart.js";
import { Icon } from "../ui/icon.js";
import { Card, Figure, Heading, Reference } from "../ui/page.js";
import { Status, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { readConnectors } from "./pipelines/stages.js";
import { readRegistry } from "./registry.js";
import { streamReference } from "./streams/list.js";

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
  const [programs, streams, connectors, totals, system] = await Promise.all([
    readProgramRows(),
    readStreams(),
    readConnectors(),
    readSeries(["/collect.events", "/process.events", "/query.requests"]),
    readSystem(),
  ]);
  return { programs, streams, connectors, totals, system };
}

/** @typedef {Awaited<ReturnType<typeof readOverview>>} Overview */

/**
 * Only a user with a grant in all namespaces may see the services. Others get the server's readiness.
 * @returns {Promise<(Named & { status: string })[]>}
 */
async function readSystem() {
  const services = await api.get("/v2/system/services").catch(tolerate(403));
  return services ?? [{ name: "server", status: (await api.get("/readyz").catch(tolerate(503))) ? "OK" : "NOTOK" }];
}

/** @type {(overview: Overview) => { label: string, note: string, href?: string }[]} */
function troubles({ programs, connectors, system }) {
  /** @type {(label: string, letters: number | undefined, href: string) => ReturnType<typeof troubles>} */
  const letters = (label, letters, href) =>
    letters ? [{ label, note: `${counted(letters, "dead letter")} to look at`, href }] : [];
  return [
    ...system
      .filter(({ status }) => status === "NOTOK")
      .map(({ name }) => ({ label: name, note: "It is down; see the server's log" })),
    ...programs.flatMap((program) => [
      ...(program.error ? [{ label: program.name, note: program.error, href: programLink(program, "logs") }] : []),
      ...program.flowlets.flatMap(({ name, deadLetters }) =>
        letters(`${program.name} › ${name}`, deadLetters, programLink(program, "dead-letters", { flowlet: name })),
      ),
    ]),
    ...connectors.flatMap(({ id, name, error, deadLetters }) => [
      ...(error ? [{ label: name, note: error, href: link(["connectors", id]) }] : []),
      ...letters(name, deadLetters, link(["connectors", id], { tab: "dead-letters" })),
    ]),
  ];
}

/** @param {{ overview: Overview }} props */
function Health({ overview }) {
  const found = troubles(overview);
  const services = overview.system.filter(({ status }) => status !== "NA");
  return html`<${Card} title="Health" padded>
    <p class="verdict toned ${found.length ? "warn" : "good"}">
      <${Icon} name=${found.length ? "alert" : "check"} />
      ${found.length ? `${counted(found.length, "thing")} ${found.length === 1 ? "needs" : "need"} attention` : "All is well"}
    </p>
    ${
      found.length
        ? html`<div class="troubles">${found.map((trouble) => html`<${Reference} icon="next" ...${trouble} />`)}</div>`
        : html`<p class="muted">No program or connector has an error, and there are no dead letters.</p>`
    }
    <ul class="services" aria-label="System services">
      ${services.map(
        ({ name, description, status }) =>
          html`<li class="dot ${status === "OK" ? "good" : "bad"}" title=${description}>
            ${name}<span class="unseen">${status === "OK" ? " is up" : " is down"}</span>
          </li>`,
      )}
    </ul>
  <//>`;
}

/** @param {{ overview: Overview }} props */
function Figures({ overview: { programs, connectors, totals } }) {
  const [taken, processed, calls] = totals;
  const workers = [...programs.flatMap(({ flowlets }) => flowlets), ...connectors];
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

/** @param {{ programs: Overview["programs"] }} props */
const Programs = ({ programs }) =>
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
        { title: "State", cell: ({ status, error }) => html`<${Status} state=${status} error=${error} />` },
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
      { key: programPath, empty: html`<${NoApps} />` },
    )}
  <//>`;

/** @param {{ overview: Overview }} props */
function Surroundings({ overview: { streams, connectors } }) {
  /** @type {{ id: string }[]} */
  const services = useLoad(() => readRegistry("/services"), [], SLOW_MS).data ?? [];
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
            { title: "State", cell: ({ state, error }) => html`<${Status} state=${state} error=${error} />` },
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
          ${services.slice(0, ROWS_MAX).map(({ id }) => html`<li class="dot good">${id}</li>`)}
        </ul>
      <//>`
    }
  </div>`;
}

export function OverviewPage() {
  const overview = useLoad(readOverview, [], LIVE_MS);
  const version = useLoad(() => api.get(scoped`/v0/info`), []).data?.versionInfo.version;
  const about = `The namespace ${route.value.namespace}${version ? `, on Flowstead ${version}` : ""}`;
  return html`<${Heading} title="Overview" about=${about}><${DeployButton} /><//> ${loaded(overview, (overview) =>
      overview.programs.length + overview.streams.length + overview.connectors.length === 0
        ? html`<div class="columns">
            <${Card}><${NoApps} /><//><${Health} overview=${overview} />
          </div>`
        : html`<${Figures} overview=${overview} />
            <div class="columns even">
              <${Card} title="Events per second" tools=${html`<${RangeChoice} />`}><${RateChart} lines=${LINES} /><//>
              <${Health} overview=${overview} />
            </div>
            <div class="columns">
              <${Programs} programs=${overview.programs} /><${Surroundings} overview=${overview} />
            </div>`,
    )}`;
}

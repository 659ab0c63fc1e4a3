// A flow as a graph with live figures, and its flowlets and dead letters.

import { api, path, scoped } from "../../lib/api.js";
import { findTopic, measureStreams, programLink, programPath, programUrl, readTopics } from "../../lib/catalog.js";
import { count, counted, rate, size, sum } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { readSeries, readTotals } from "../../lib/metrics.js";
import { go, link, parameter } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Sparkline } from "../../ui/chart.js";
import { DeadLetters } from "../../ui/dead-letters.js";
import { Graph } from "../../ui/graph.js";
import { loaded, toneOf, toneOfProblems } from "../../ui/states.js";
import { alarming, table } from "../../ui/table.js";
import { Panel } from "./panel.js";
import { Scale } from "./scale.js";

/** @param {Flowlet[]} flowlets */
async function readSources(flowlets) {
  const named = flowlets.flatMap(({ from }) => from).filter(({ type }) => type !== "flowlet");
  const topics = named.some(({ type }) => type === "topic") ? await readTopics() : [];
  const sources = [...new Map(named.map((source) => [`${source.type}:${source.name}`, source]))].map(
    ([id, { type, name }]) => {
      const topic = type === "topic" ? findTopic(topics, name) : undefined;
      return { id, type, name: topic?.name ?? name, stream: type === "stream" ? name : topic?.id };
    },
  );
  const ids = sources.flatMap(({ stream }) => stream ?? []);
  const [measures, changelogs] = await Promise.all([
    measureStreams(ids),
    Promise.all(sources.map(({ type, name }) => (type === "changes" ? readChangelog(name) : undefined))),
  ]);
  return sources.map((source, index) => ({
    ...source,
    measure: measures[ids.indexOf(source.stream ?? "")],
    changelog: changelogs[index],
  }));
}

/** @type {(dataset: string) => Promise<{ changes: number, bytes: number } | undefined>} */
const readChangelog = async (dataset) => (await api.get(scoped`/data/datasets/${dataset}`)).changelog;

/** @param {Program} program */
async function readFlow(program) {
  /** @type {{ flowlets: Flowlet[] }} */
  const { flowlets } = await api.get(programUrl(program));
  const metrics = (/** @type {string} */ metric) =>
    flowlets.map(({ name }) => programPath(program) + path`/flowlets/${name}/${metric}`);
  const [inputs, outputs, busyness, errors, sources] = await Promise.all([
    readSeries(metrics("process.events")),
    readSeries(metrics("process.events.out")),
    readSeries(metrics("process.busyness"), "count=5"),
    readTotals(metrics("process.errors")),
    readSources(flowlets),
  ]);
  const measured = flowlets.map((flowlet, index) => ({
    ...flowlet,
    // A generator has no inputs, so what it emits is its work.
    work: flowlet.from.length ? inputs[index] : outputs[index],
    emits: outputs[index].rate,
    busyness: busyness[index].rate,
    errors: errors[index],
  }));
  return { flowlets: measured, sources };
}

/** @typedef {{ program: Program, flow: Awaited<ReturnType<typeof readFlow>>, selected: string }} FlowProps */

/** @type {(flowlet: Flowlet) => string} */
const roleOf = ({ from, window }) => (window ? "window" : from.length ? "flowlet" : "generator");

/** @param {FlowProps} props */
function FlowGraph({ program, flow: { flowlets, sources }, selected }) {
  const isRunning = program.status === "RUNNING";
  /** @param {string} name */
  function toneFor(name) {
    const own = program.problems?.filter((problem) => problem.program?.flowlet === name) ?? [];
    return own.length ? toneOfProblems(own) : toneOf(program.status, program.error);
  }
  /** @type {import("../../ui/graph.js").GraphNode[]} */
  const nodes = [
    ...sources.map(({ id, type, name, stream, measure, changelog }) => ({
      id,
      title: name,
      note: type,
      icon: type === "changes" ? "dataset" : type,
      isData: true,
      href: type === "changes" ? link(["datasets", name]) : stream && link(["streams", stream]),
      figures:
        type === "changes"
          ? [
              { label: "kept", value: count(changelog?.changes) },
              { label: "size", value: size(changelog?.bytes ?? 0) },
            ]
          : [
              { label: "rate", value: rate(measure?.rate) },
              { label: "events", value: count(measure?.events) },
            ],
    })),
    ...flowlets.map((flowlet) => ({
      id: `flowlet:${flowlet.name}`,
      title: flowlet.name,
      note: flowlet.deadLetters
        ? counted(flowlet.deadLetters, "dead letter")
        : `${roleOf(flowlet)} · ${counted(flowlet.instances, "instance")}`,
      icon: flowlet.deadLetters ? "alert" : flowlet.window ? "clock" : "flowlet",
      tone: flowlet.deadLetters ? "bad" : toneFor(flowlet.name),
      isCurrent: flowlet.name === selected,
      href: programLink(program, flowlet.deadLetters ? "dead-letters" : "flowlets", { flowlet: flowlet.name }),
      figures: [
        { label: "rate", value: rate(flowlet.work.rate) },
        { label: "lag", value: count(flowlet.lag) },
        {
          label: "errors",
          value: count(flowlet.errors),
          tone: /** @type {Tone | undefined} */ (flowlet.errors ? "bad" : undefined),
        },
      ],
    })),
  ];
  const edges = flowlets.flatMap(({ name, from, work }) =>
    from.map((source) => ({
      from: `${source.type}:${source.name}`,
      to: `flowlet:${name}`,
      label: source.output,
      isActive: isRunning && work.rate > 0,
    })),
  );
  return html`<${Graph} label=${`Graph of ${program.name}`} nodes=${nodes} edges=${edges} />`;
}

/** @type {(program: Program, name: string) => string} */
const flowletUrl = (program, name) => programUrl(program) + path`/flowlets/${name}`;

/** @param {FlowProps} props */
const Flowlets = ({ program, flow, selected }) =>
  table(
    flow.flowlets,
    [
      {
        title: "Flowlet",
        look: "name",
        cell: ({ name, description }) => html`<strong title=${description}>${name}</strong>`,
      },
      {
        title: "Partition",
        cell: ({ partition, key, window }) =>
          html`<span class="muted">${window ? "window key" : key ? "flowlet key" : partition}</span>`,
      },
      { title: "Last minute", cell: ({ work }) => html`<${Sparkline} values=${work.values} />` },
      { title: "In", look: "number", cell: ({ from, work }) => rate(from.length ? work.rate : undefined) },
      { title: "Out", look: "number", cell: ({ emits }) => rate(emits) },
      { title: "Busy", look: "number", cell: ({ busyness }) => `${Math.round(busyness)}%` },
      { title: "Lag", look: "number", cell: ({ lag }) => count(lag) },
      { title: "Errors", look: "number", cell: ({ errors }) => alarming(errors, "bad") },
      {
        title: "Instances",
        look: "number",
        cell: ({ name, instances }) =>
          html`<${Scale} url=${flowletUrl(program, name)} name=${name} instances=${instances} />`,
      },
    ],
    { key: ({ name }) => name, isMarked: ({ name }) => name === selected, stacks: true },
  );

/** @param {FlowProps} props */
function FlowLetters({ program, flow, selected }) {
  const holders = flow.flowlets.filter(({ deadLetters }) => deadLetters > 0);
  const { name, deadLetters } = holders.find(({ name }) => name === selected) ?? holders[0] ?? flow.flowlets[0];
  const choose = (/** @type {Edit} */ event) =>
    go(programLink(program, "dead-letters", { flowlet: event.currentTarget.value }));
  return html`<${DeadLetters}
    key=${name}
    url=${`${flowletUrl(program, name)}/dead-letters`}
    owner=${name}
    total=${deadLetters}
  >
    <select aria-label="Flowlet" value=${name} onInput=${choose}>
      ${holders.map(({ name }) => html`<option value=${name}>${name}</option>`)}
    </select>
  <//>`;
}

/** @param {import("./panel.js").PanelProps} props */
export function FlowPanel({ program, address }) {
  const flow = useLoad(() => readFlow(program), [programPath(program)], LIVE_MS);
  const props = { program, flow: flow.data, selected: address.isNamed ? parameter("flowlet") : "" };
  const letters = sum(flow.data?.flowlets.map(({ deadLetters }) => deadLetters) ?? []);
  const tabs = [
    { id: "flowlets", label: "Flowlets", content: flow.data && html`<${Flowlets} ...${props} />` },
    {
      id: "dead-letters",
      label: "Dead letters",
      alarm: letters ? count(letters) : undefined,
      content: flow.data && html`<${FlowLetters} ...${props} />`,
    },
  ];
  return html`<${Panel} program=${program} address=${address} tabs=${tabs}
    >${loaded(flow, () => html`<${FlowGraph} ...${props} />`)}<//
  >`;
}

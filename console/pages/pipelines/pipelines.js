// Pipelines as graphs: all of them, or the one in the address.

import { api, scoped } from "../../lib/api.js";
import { measureStreams } from "../../lib/catalog.js";
import { count, rate, sentence } from "../../lib/format.js";
import { furtherProblems, problemsOf, useHealth } from "../../lib/health.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html, useRef, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Graph } from "../../ui/graph.js";
import { Problems, UnreadHealth } from "../../ui/health.js";
import { Card, Heading } from "../../ui/page.js";
import { Empty, Notice, loaded } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { StageStatus, rejectsOf, stageTone, stateOf, switchMembers } from "./members.js";
import { editPipeline } from "./pipeline-form.js";
import { counter, readClasses, rejectsLink, stageLink } from "./stages.js";
import { flowsOf, readMembers, wired } from "./wiring.js";

/** @typedef {import("./wiring.js").Member} Member */
/** @typedef {import("../../ui/graph.js").GraphNode} GraphNode */

/** @param {import("./wiring.js").WiredPipeline} pipeline */
async function measurePipeline(pipeline) {
  const ids = pipeline.channels.filter(({ type }) => type !== "missing").map(({ id }) => id);
  const measures = await measureStreams(ids);
  const channels = pipeline.channels.map((channel) => {
    const measure = measures[ids.indexOf(channel.id)];
    return { ...channel, rate: measure?.rate, events: measure?.events };
  });
  return { ...pipeline, channels };
}

/** @typedef {Awaited<ReturnType<typeof measurePipeline>>} MeasuredPipeline */

/** @type {(channel: MeasuredPipeline["channels"][number]) => GraphNode} */
function channelNode({ id, name, type, events, ...channel }) {
  const shared = { id, title: name, isData: true };
  if (type === "missing") return { ...shared, note: "no such topic", icon: "alert", tone: "bad" };
  const figures = [
    { label: "rate", value: rate(channel.rate) },
    { label: "events", value: count(events) },
  ];
  return { ...shared, note: type, icon: type, href: link(["streams", id]), figures };
}

/** @type {(member: Member) => GraphNode} */
function memberNode(member) {
  const { id, name, kind, connectorClass, error, deadLetters = 0, rejectedFiles = 0 } = member;
  const rejects = deadLetters + rejectedFiles;
  return {
    id,
    title: name,
    href: stageLink(member),
    note: `${kind === "streamApp" ? "stream app" : (connectorClass?.shortName ?? "connector")} · ${stateOf(member)}`,
    icon: error || rejects ? "alert" : kind === "streamApp" ? "flow" : "connector",
    tone: stageTone(member),
    figures: [
      { label: "rate", value: rate(member.rate) },
      kind === "sink"
        ? { label: "lag", value: count(member.lag) }
        : { label: "rows", value: count(counter(member, "rows")) },
      { label: "rejected", value: count(rejects), tone: rejects ? "bad" : undefined },
    ],
  };
}

/** @type {(member: Member, href?: string) => View} */
const named = (member, href = stageLink(member)) => html`<a href=${href}>${member.name}</a>`;

/** @param {{ outcomes: import("./members.js").Outcome[], dismiss: () => void }} props */
const Report = ({ outcomes, dismiss }) =>
  html`<${Notice}>
    <div class="stack tight" role="group" aria-label="What became of each member">
      ${outcomes.map(({ member, text }) => html`<p>${named(member)}${` ${text}`}</p>`)}
      <div><${Button} label="Dismiss" run=${dismiss} /></div>
    </div>
  <//>`;

/** @param {{ pipeline: MeasuredPipeline }} props */
function UnwiredLinks({ pipeline: { id, members, unlinked, unwired } }) {
  const update = () => api.put(scoped`/v0/pipelines/${id}`, { json: { flows: flowsOf(members, unlinked) } });
  return html`<${Notice} tone="warn">
    <div class="stack tight">
      ${unwired.map(({ from, to }) => html`<p>${`The stored link from ${from} to ${to} is not wired, so no rows take it.`}</p>`)}
      <p>The graph shows what the members read and write. Change their topics, or store the links as they are drawn.</p>
      <div><${Button} label="Store the drawn links" needs="writer" run=${update} /></div>
    </div>
  <//>`;
}

/**
 * A flow that skips its inputs or fails its ticks still runs, and only the health tells.
 * @type {(member: Member, health?: Health) => Member}
 */
function withProblems(member, health) {
  const { kind, app = "", flow = "" } = member;
  return kind === "streamApp"
    ? { ...member, problems: problemsOf(health, { app, kind: "flows", name: flow }) }
    : member;
}

/** @param {{ pipeline: MeasuredPipeline, health?: Health }} props */
function PipelineCard({ pipeline, health }) {
  const { id, name, channels, links, unwired } = pipeline;
  const members = pipeline.members.map((member) => withProblems(member, health));
  const problems = members.flatMap(furtherProblems);
  const url = scoped`/v0/pipelines/${id}`;
  const [failure, setFailure] = useState(/** @type {import("./members.js").Outcome[] | undefined} */ (undefined));
  const [underWay, setUnderWay] = useState("");
  /** @param {"start" | "stop"} verb */
  async function switchAll(verb) {
    setFailure(undefined);
    setUnderWay(verb);
    const outcomes = await switchMembers(members, verb);
    setUnderWay("");
    const failed = outcomes.filter(({ hasFailed }) => hasFailed).map(({ member }) => member.name);
    if (!failed.length) return toast(outcomes.map(({ member, text }) => `${member.name} ${text}`).join(" "));
    setFailure(outcomes);
    // The page may have been left meanwhile.
    toast(`The pipeline ${name} failed to ${verb} ${failed.join(", ")}.`, "bad");
  }
  /**
   * The opposite button waits, or else the two would overtake each other.
   * @type {(label: string, verb: "start" | "stop", isUseful: boolean) => View}
   */
  const switcher = (label, verb, isUseful) =>
    (underWay ? underWay === verb : isUseful) &&
    html`<${Button}
      label=${label}
      icon=${verb}
      look=${verb === "start" ? "primary" : undefined}
      needs="writer"
      run=${() => switchAll(verb)}
    />`;
  const remove = () =>
    askToDestroy("Delete", name, "Its topics, connectors and stream apps stay.", () =>
      api.delete(url).then(() => go(link(["pipelines"]))),
    );
  const isMoving = (/** @type {string} */ id) => [...members, ...channels].some((node) => node.id === id && node.rate);
  const edges = links.map((link) => ({ ...link, isActive: isMoving(link.from) && isMoving(link.to) }));
  const nodes = [...members.map(memberNode), ...channels.map(channelNode)];
  return html`<section class="card panel pipeline" aria-label=${name}>
    <header>
      <h2><a href=${link(["pipelines", id])}>${name}</a></h2>
      <div class="row">
        <${StageStatus} stages=${members} />
        <${Button} label="Edit" icon="edit" needs="writer" run=${() => editPipeline(pipeline)} />
        <${Button} label="Delete" icon="trash" needs="writer" run=${remove} />
        ${switcher(
          "Stop",
          "stop",
          members.some(({ state }) => state),
        )}
        ${switcher(
          "Start",
          "start",
          members.some(({ state }) => state !== "RUNNING"),
        )}
      </div>
    </header>
    ${failure && html`<${Report} outcomes=${failure} dismiss=${() => setFailure(undefined)} />`}
    ${members.map((member) => member.error && html`<${Notice}>${named(member)}${`: ${sentence(member.error)}`}<//>`)}
    ${members.map((member) => rejectsOf(member) && html`<${Notice} tone="warn">${named(member, rejectsLink(member))}${` has ${rejectsOf(member)}.`}<//>`)}
    ${problems.length > 0 && html`<${Problems} problems=${problems} />`}
    ${unwired.length > 0 && html`<${UnwiredLinks} pipeline=${pipeline} />`}
    ${
      nodes.length
        ? html`<${Graph} label=${`Graph of ${name}`} nodes=${nodes} edges=${edges} />`
        : html`<${Empty} icon="pipeline" title="It has no members" text="Edit it to add connectors." />`
    }
  </section>`;
}

/** @param {{ id?: string }} props */
export function PipelinesPage({ id }) {
  const classes = useRef(/** @type {ConnectorClass[] | undefined} */ (undefined));
  async function read() {
    /** @type {Pipeline[]} */
    const found = id ? [await api.get(scoped`/v0/pipelines/${id}`)] : await api.get(scoped`/v0/pipelines`);
    const members = found.length ? await readMembers((classes.current ??= await readClasses())) : [];
    found.sort((a, b) => a.name.localeCompare(b.name));
    return Promise.all(found.map((pipeline) => measurePipeline(wired(pipeline, members))));
  }
  const pipelines = useLoad(read, [id], LIVE_MS);
  const { health, error } = useHealth();
  const newConnector = html`<a class="button" href=${link(["connectors", "new"])}>New connector</a>`;
  return html`${
      id
        ? html`<${Heading} title=${pipelines.data?.[0].name ?? "Pipeline"} parent=${["Pipelines", link(["pipelines"])]}
            >${newConnector}<//
          >`
        : html`<${Heading} title="Pipelines" about="Rows on their way from sources, through topics, to sinks">
            ${newConnector}<${Button}
              label="New pipeline"
              icon="add"
              look="primary"
              needs="writer"
              run=${() => editPipeline()}
            />
          <//>`
    }
    <${UnreadHealth} error=${error} />
    ${loaded(pipelines, (all) =>
      all.length
        ? all.map((pipeline) => html`<${PipelineCard} key=${pipeline.id} pipeline=${pipeline} health=${health} />`)
        : html`<${Card}
            ><${Empty}
              icon="pipeline"
              title="No pipelines yet"
              text="Create a source and a sink that share a topic. A pipeline then shows them as a graph, and starts and stops them together."
          /><//>`,
    )}`;
}

// Pipelines as graphs: all of them, or the one in the address.

import { api, scoped } from "../../lib/api.js";
import { measureStreams } from "../../lib/catalog.js";
import { count, rate } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { DialogForm, askToDestroy, openDialog } from "../../ui/dialog.js";
import { Check, toggled } from "../../ui/form.js";
import { Graph } from "../../ui/graph.js";
import { Card, Heading } from "../../ui/page.js";
import { Empty, Notice, Status, loaded, toneOf } from "../../ui/states.js";
import { counter, measured, readCandidates, stageLink } from "./stages.js";

/** @param {Pipeline} pipeline */
async function measurePipeline(pipeline) {
  const topics = pipeline.objects.filter(({ kind }) => kind === "topic");
  const measures = await measureStreams(topics.map(({ id }) => id));
  const objects = pipeline.objects.map((stage) => {
    const measure = measures[topics.indexOf(stage)];
    return { ...measured(stage), ...(measure && { rate: measure.rate }), events: measure?.events };
  });
  return { ...pipeline, objects };
}

/** @typedef {Awaited<ReturnType<typeof measurePipeline>>} MeasuredPipeline */

/** @type {(stage: MeasuredPipeline["objects"][number]) => import("../../ui/graph.js").GraphNode} */
function node(stage) {
  const { id, name, kind, className, state = "STOPPED", error } = stage;
  const shared = { id, title: name, href: stageLink(stage) };
  const speed = { label: "rate", value: rate(stage.rate) };
  if (kind === "topic") {
    return {
      ...shared,
      note: "topic",
      icon: "topic",
      isData: true,
      figures: [speed, { label: "events", value: count(stage.events) }],
    };
  }
  const rejected = counter(stage, "rejected");
  return {
    ...shared,
    note: `${className?.split(".").at(-1) ?? "stream app"} · ${state.toLowerCase()}`,
    icon: error ? "alert" : kind === "streamApp" ? "flow" : "connector",
    tone: toneOf(state, error),
    figures: [
      speed,
      kind === "sink"
        ? { label: "lag", value: count(stage.lag) }
        : { label: "rows", value: count(counter(stage, "rows")) },
      { label: "errors", value: count(rejected), tone: rejected ? "bad" : undefined },
    ],
  };
}

/** @param {{ pipeline?: Pipeline, candidates: Awaited<ReturnType<typeof readCandidates>> }} props */
function PipelineForm({ pipeline, candidates }) {
  const [chosen, setChosen] = useState(pipeline?.objects.map(({ id }) => id) ?? []);
  async function save(/** @type {Record<string, string>} */ { name }) {
    const flows = candidates
      .filter(({ id }) => chosen.includes(id))
      .flatMap(({ id, reads, writes }) => [
        { from: id, to: writes },
        ...reads.map((topic) => ({ from: topic, to: [id] })),
      ]);
    const json = { name, flows };
    if (pipeline) await api.put(scoped`/v0/pipelines/${pipeline.id}`, { json });
    else go(link(["pipelines", (await api.post(scoped`/v0/pipelines`, { json })).id]));
  }
  return html`<${DialogForm}
    title=${pipeline ? "Edit the pipeline" : "New pipeline"}
    text="Its members start and stop together. The topics that they name join them up."
    fields=${[{ label: "Name", name: "name", value: pipeline?.name, required: true }]}
    verb=${pipeline ? "Save" : "Create"}
    run=${save}
  >
    <fieldset class="stack tight">
      <legend>Members</legend>
      ${candidates.map(
        ({ id, name, note }) =>
          html`<${Check}
            label=${name}
            checked=${chosen.includes(id)}
            onChange=${(/** @type {boolean} */ isIn) => setChosen(toggled(chosen, id, isIn))}
            ><small>${note}</small><//
          >`,
      )}
      ${!candidates.length && html`<a href=${link(["connectors", "new"])}>There are no connectors yet. Create one first.</a>`}
    </fieldset>
  <//>`;
}

/** @param {Pipeline} [pipeline] */
const edit = async (pipeline) =>
  openDialog("Pipeline", html`<${PipelineForm} pipeline=${pipeline} candidates=${await readCandidates()} />`);

/** @param {{ pipeline: MeasuredPipeline }} props */
function PipelineCard({ pipeline }) {
  const { id, name, flows, objects } = pipeline;
  const url = scoped`/v0/pipelines/${id}`;
  const workers = objects.filter(({ kind }) => kind !== "topic");
  const running = workers.filter(({ state }) => state === "RUNNING");
  const isMoving = (/** @type {string} */ id) => objects.some((stage) => stage.id === id && Boolean(stage.rate));
  const edges = flows.flatMap(({ from, to }) =>
    to.map((to) => ({ from, to, isActive: isMoving(from) && isMoving(to) })),
  );
  const remove = () =>
    askToDestroy("Delete", name, "Its topics, connectors and stream apps stay.", () =>
      api.delete(url).then(() => go(link(["pipelines"]))),
    );
  const isPartial = running.length > 0 && running.length < workers.length;
  return html`<section class="card panel" aria-label=${name}>
    <header>
      <h2><a href=${link(["pipelines", id])}>${name}</a></h2>
      <div class="row">
        ${
          isPartial
            ? html`<span class="status warn">${`${running.length} of ${workers.length} running`}</span>`
            : html`<${Status} state=${running[0]?.state ?? workers.find(({ state }) => state)?.state} />`
        }
        <${Button} label="Edit" icon="edit" needs="writer" run=${() => edit(pipeline)} />
        <${Button} label="Delete" icon="trash" needs="writer" run=${remove} />
        ${workers.some(({ state }) => state) && html`<${Button} label="Stop" icon="stop" needs="writer" run=${() => api.put(`${url}/stop`)} />`}
        ${running.length < workers.length && html`<${Button} label="Start" icon="start" look="primary" needs="writer" run=${() => api.put(`${url}/start`)} />`}
      </div>
    </header>
    ${workers.map(({ name, error }) => error && html`<${Notice}>${`${name}: ${error}`}<//>`)}
    ${
      objects.length
        ? html`<${Graph} label=${`Graph of ${name}`} nodes=${objects.map(node)} edges=${edges} />`
        : html`<${Empty} icon="pipeline" title="It has no members" text="Edit it to add connectors." />`
    }
  </section>`;
}

/** @param {{ id?: string }} props */
export function PipelinesPage({ id }) {
  async function read() {
    /** @type {Pipeline[]} */
    const found = id ? [await api.get(scoped`/v0/pipelines/${id}`)] : await api.get(scoped`/v0/pipelines`);
    return Promise.all(found.sort((a, b) => a.name.localeCompare(b.name)).map(measurePipeline));
  }
  const pipelines = useLoad(read, [id], LIVE_MS);
  const newConnector = html`<a class="button" href=${link(["connectors", "new"])}>New connector</a>`;
  return html`${
    id
      ? html`<${Heading} title=${pipelines.data?.[0].name ?? "Pipeline"} parent=${["Pipelines", link(["pipelines"])]}
          >${newConnector}<//
        >`
      : html`<${Heading} title="Pipelines" about="Rows on their way from sources, through topics, to sinks">
          ${newConnector}<${Button} label="New pipeline" icon="add" look="primary" needs="writer" run=${() => edit()} />
        <//>`
  }
  ${loaded(pipelines, (all) =>
    all.length
      ? all.map((pipeline) => html`<${PipelineCard} key=${pipeline.id} pipeline=${pipeline} />`)
      : html`<${Card}
          ><${Empty}
            icon="pipeline"
            title="No pipelines yet"
            text="Create a source and a sink that share a topic. A pipeline then shows them as a graph, and starts and stops them together."
        /><//>`,
  )}`;
}

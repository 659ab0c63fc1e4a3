// What a pipeline's members read and write. The links that a pipeline stores only describe that, and can be out of
// date.

import { api, scoped, tolerate } from "../../lib/api.js";
import { findTopic, readTopics } from "../../lib/catalog.js";
import { findClass, measured, readConnectors } from "./stages.js";

/**
 * A topic, a stream, or a name in a member's settings that stands for no topic.
 * @typedef {{ id: string, name: string, type: "topic" | "stream" | "missing" }} Channel
 *
 * A connector or a stream app.
 * @typedef {(Connector | StreamApp) & { rate?: number, connectorClass?: ConnectorClass, reads: Channel[], writes: Channel[] }} Member
 *
 * @typedef {{ from: string, to: string }} Link
 */

/** @type {<T extends { id: string }>(items: T[]) => T[]} */
const distinct = (items) => [...new Map(items.map((item) => [item.id, item])).values()];

/** @type {(topics: Topic[], names: string[]) => Channel[]} */
const channels = (topics, names) =>
  distinct(
    names.map((name) => {
      const topic = findTopic(topics, name);
      return topic ? { id: topic.id, name: topic.name, type: "topic" } : { id: `?${name}`, name, type: "missing" };
    }),
  );

/**
 * A flow declares its inputs, of which `topic:from` is only one.
 * @type {(app: StreamApp, topics: Topic[]) => Promise<Member>}
 */
async function wireApp(app, topics) {
  /** @type {{ flowlets: Flowlet[] } | undefined} */
  const flow = await api.get(scoped`/apps/${app.app ?? ""}/flows/${app.flow ?? ""}`).catch(tolerate(404));
  const flowlets = flow?.flowlets ?? [];
  const bound = new Map(Object.entries({ from: app.fromTopics, to: app.toTopics }));
  /** @type {(input: Flowlet["from"][number]) => Channel[]} */
  const read = ({ type, name }) =>
    type === "topic"
      ? channels(topics, bound.get(name) ?? [name])
      : type === "stream"
        ? [{ id: name, name, type }]
        : [];
  const reads = distinct(flowlets.flatMap(({ from }) => from).flatMap(read));
  const deadLetters = flowlets.reduce((total, flowlet) => total + flowlet.deadLetters, 0);
  return { ...measured(app), kind: "streamApp", deadLetters, reads, writes: channels(topics, app.toTopics) };
}

/** The namespace's connectors and stream apps. @type {(classes: ConnectorClass[]) => Promise<Member[]>} */
export async function readMembers(classes) {
  /** @type {[Connector[], StreamApp[], Topic[]]} */
  const [connectors, apps, topics] = await Promise.all([readConnectors(), api.get(scoped`/v0/stream`), readTopics()]);
  /** @type {(connector: Connector) => Member} */
  function wireConnector(connector) {
    const connectorClass = findClass(classes, connector.className);
    const [kind, named] = [connectorClass?.kind, channels(topics, connector.runningTopics ?? connector.topics)];
    const [reads, writes] = [kind === "sink" ? named : [], kind === "source" ? named : []];
    return { ...connector, kind: kind ?? "connector", connectorClass, reads, writes };
  }
  return [...connectors.map(wireConnector), ...(await Promise.all(apps.map((app) => wireApp(app, topics))))];
}

/** @type {(members: Member[]) => Link[]} */
const linksOf = (members) =>
  members.flatMap(({ id, reads, writes }) => [
    ...reads.map((channel) => ({ from: channel.id, to: id })),
    ...writes.map((channel) => ({ from: id, to: channel.id })),
  ]);

/**
 * The `flows` to store, which can name no stream.
 * @type {(members: Member[], unlinked?: Channel[]) => Pipeline["flows"]}
 */
export function flowsOf(members, unlinked = []) {
  const ids = (/** @type {Channel[]} */ all) => all.filter(({ type }) => type === "topic").map(({ id }) => id);
  const flows = members.flatMap(({ id, reads, writes }) => [
    { from: id, to: ids(writes) },
    ...ids(reads).map((topic) => ({ from: topic, to: [id] })),
  ]);
  return [...flows, ...unlinked.map(({ id }) => ({ from: id, to: [] }))];
}

/**
 * A pipeline as its members wire it, and the stored links that they do not.
 * @param {Pipeline} pipeline
 * @param {Member[]} all
 */
export function wired({ id, name, flows, objects }, all) {
  const stages = new Map(objects.map((stage) => [stage.id, stage]));
  // Only the pipeline's own record tells that a connector's class is unknown.
  const members = all
    .filter((member) => stages.has(member.id))
    .map((member) => (member.kind === "connector" ? { ...member, error: stages.get(member.id)?.error } : member));
  const links = linksOf(members);
  const stored = flows.flatMap(({ from, to }) => to.map((to) => ({ from, to })));
  const unwired = stored.filter(({ from, to }) => !links.some((link) => link.from === from && link.to === to));
  /** @type {Channel[]} */
  const unlinked = objects
    .filter(({ id, kind }) => kind === "topic" && !stored.some(({ from, to }) => from === id || to === id))
    .map(({ id, name }) => ({ id, name, type: "topic" }));
  const nameOf = (/** @type {string} */ id) => stages.get(id)?.name ?? id;
  return {
    id,
    name,
    members,
    links,
    channels: distinct([...members.flatMap(({ reads, writes }) => [...reads, ...writes]), ...unlinked]),
    unlinked,
    unwired: unwired.map(({ from, to }) => ({ from: nameOf(from), to: nameOf(to) })),
  };
}

/** @typedef {ReturnType<typeof wired>} WiredPipeline */

// Connectors, topics and stream apps: the stages of a pipeline.

import { api, scoped } from "../../lib/api.js";
import { findTopic, readTopics } from "../../lib/catalog.js";
import { growth } from "../../lib/metrics.js";
import { link } from "../../lib/route.js";

/** @type {(stage: Stage, name: string) => number | undefined} */
export const counter = ({ metrics }, name) => metrics.counters.find((counter) => counter.name === name)?.value;

/** With its rows per second, once it has been seen twice. @type {<T extends Stage>(stage: T) => T & { rate?: number }} */
export function measured(stage) {
  const rows = counter(stage, "rows");
  return { ...stage, rate: rows === undefined ? undefined : growth(stage.id, rows) };
}

/** @type {() => Promise<(Connector & { rate?: number })[]>} */
export async function readConnectors() {
  /** @type {Connector[]} */
  const connectors = await api.get(scoped`/v0/connectors`);
  return connectors.map(measured).sort((a, b) => a.name.localeCompare(b.name));
}

/** @type {() => Promise<ConnectorClass[]>} */
export const readClasses = async () => (await api.get(scoped`/v0/workers`))[0].connectors;

/** A class goes by its short name, its full name, or the end of that. @type {(classes: ConnectorClass[], name?: string) => ConnectorClass | undefined} */
export const findClass = (classes, name) =>
  classes.find(({ shortName, className }) => shortName === name || `.${className}`.endsWith(`.${name}`));

/** @param {Stage} stage */
export function stageLink({ id, kind, app = "", flow = "" }) {
  if (kind === "topic") return link(["streams", id]);
  return kind === "streamApp" ? link(["apps", app, "flows", flow]) : link(["connectors", id]);
}

/** What can be put in a pipeline, each with the ids of the topics that it reads and writes. */
export async function readCandidates() {
  /** @type {[Connector[], StreamApp[], ConnectorClass[], Topic[]]} */
  const [connectors, apps, classes, topics] = await Promise.all([
    readConnectors(),
    api.get(scoped`/v0/stream`),
    readClasses(),
    readTopics(),
  ]);
  const ids = (/** @type {string[]} */ names) => names.flatMap((name) => findTopic(topics, name)?.id ?? []);
  return [
    ...connectors.map(({ id, name, className, topics }) => {
      const found = findClass(classes, className);
      const [reads, writes] = found?.kind === "source" ? [[], ids(topics)] : [ids(topics), []];
      return { id, name, note: found?.shortName ?? "connector", reads, writes };
    }),
    ...apps.map(({ id, name, fromTopics, toTopics }) => ({
      id,
      name,
      note: "stream app",
      reads: ids(fromTopics),
      writes: ids(toTopics),
    })),
  ];
}

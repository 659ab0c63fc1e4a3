// Connectors, topics and stream apps: the stages of a pipeline.

import { api, scoped } from "../../lib/api.js";
import { growth } from "../../lib/metrics.js";
import { link } from "../../lib/route.js";

/** @type {(stage: Stage, name: string) => number | undefined} */
export const counter = ({ metrics }, name) => metrics.counters.find((counter) => counter.name === name)?.value;

/**
 * A stage with its rows per second, which is known once it has been read twice.
 * @type {<T extends Stage>(stage: T) => T & { rate?: number }}
 */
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

/** @type {() => Promise<{ connectors: ConnectorClass[], connectorRoots: string[] }>} */
export const readWorkers = async () => (await api.get(scoped`/v0/workers`))[0];

export const readClasses = async () => (await readWorkers()).connectors;

/**
 * A class goes by its short name, its full name, or the end of that.
 * @type {(classes: ConnectorClass[], name?: string) => ConnectorClass | undefined}
 */
export const findClass = (classes, name) =>
  classes.find(({ shortName, className }) => shortName === name || `.${className}`.endsWith(`.${name}`));

/** @param {Stage} stage */
export function stageLink({ id, kind, app = "", flow = "" }) {
  return kind === "streamApp" ? link(["apps", app, "flows", flow]) : link(["connectors", id]);
}

/** A link to the tab that lists a stage's rejected files or dead letters. @param {Stage} stage */
export function rejectsLink({ id, kind, app = "", flow = "", rejectedFiles }) {
  if (kind === "streamApp") return link(["apps", app, "flows", flow, "dead-letters"]);
  return link(["connectors", id], { tab: rejectedFiles ? "rejected-files" : "dead-letters" });
}

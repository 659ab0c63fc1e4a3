// The things in a namespace, read into the shapes that several pages show.

import { api, path, scoped, tolerate } from "./api.js";
import { growth, readSeries } from "./metrics.js";
import { link } from "./route.js";

/** @type {Record<ProgramKind, { label: string, icon: string, metric?: string }>} */
export const PROGRAM_KINDS = {
  flows: { label: "Flow", icon: "flow", metric: "process.events" },
  procedures: { label: "Procedure", icon: "call", metric: "query.requests" },
  services: { label: "Service", icon: "registry", metric: "query.requests" },
  mapreduce: { label: "MapReduce", icon: "job" },
  workflows: { label: "Workflow", icon: "clock" },
};

/**
 * A program's path within its namespace, which is also the context of its metrics.
 * @type {(program: Program) => string}
 */
export const programPath = ({ app, kind, name }) => path`/apps/${app}/${kind}/${name}`;

/** @type {(program: Program) => string} */
export const programUrl = (program) => scoped`` + programPath(program);

/** @type {(program: Pick<Program, "app" | "kind" | "name">, tab?: string, query?: import("./route.js").Query) => string} */
export const programLink = ({ app, kind, name }, tab, query) =>
  link(["apps", app, kind, name, ...(tab ? [tab] : [])], query);

/**
 * Lists the programs of one application, or of all, with their status.
 * @param {string} [app]
 * @returns {Promise<Program[]>}
 */
export async function readPrograms(app) {
  const base = scoped``;
  const ofKind = async (/** @type {string} */ kind) => {
    /** @type {Program[]} */
    const listed = await api.get(base + (app ? path`/apps/${app}/${kind}` : path`/${kind}`));
    return Promise.all(
      listed.map(async (found) => {
        const program = { ...found, kind };
        const url = `${base}${programPath(/** @type {Program} */ (program))}/status`;
        const status = await api.get(url).catch(tolerate(404));
        return status ? [{ ...program, ...status }] : [];
      }),
    );
  };
  return (await Promise.all(Object.keys(PROGRAM_KINDS).map(ofKind))).flat(2);
}

/** @type {() => Promise<Topic[]>} */
export const readTopics = () => api.get(scoped`/v0/topics`);

/** @type {(topics: Topic[], idOrName: string) => Topic | undefined} */
export const findTopic = (topics, idOrName) =>
  topics.find(({ id }) => id === idOrName) ?? topics.find(({ name }) => name === idOrName);

/** Streams and topics by name. A topic is a stream that is named by the topic's id. */
export async function listStreams() {
  /** @type {[Named[], Topic[]]} */
  const [streams, topics] = await Promise.all([api.get(scoped`/streams`), readTopics()]);
  return streams
    .map(({ name: id }) => {
      const topic = topics.find((topic) => topic.id === id);
      return { id, name: topic?.name ?? id, topic };
    })
    .sort((a, b) => a.name.localeCompare(b.name));
}

/**
 * The rate follows the stream's end, since its metric leaves out what programs and connectors send.
 * @param {string[]} ids
 * @returns {Promise<((StreamInfo & { rate?: number }) | undefined)[]>}
 */
export async function measureStreams(ids) {
  const urls = ids.map((id) => scoped`/streams/${id}/info`);
  const [collected, ...infos] = await Promise.all([
    readSeries(
      ids.map((id) => path`/streams/${id}/collect.events`),
      "count=5",
    ),
    ...urls.map((url) => api.get(url).catch(tolerate(404))),
  ]);
  return infos.map(
    (info, index) =>
      info && { ...info, rate: growth(urls[index], info.endOffset) ?? (collected[index].rate || undefined) },
  );
}

export async function readStreams() {
  const streams = await listStreams();
  const measures = await measureStreams(streams.map(({ id }) => id));
  return streams.flatMap((stream, index) => (measures[index] ? [{ ...measures[index], ...stream }] : []));
}

/** A dataset with its name and its type in their short forms. @type {(dataset: Dataset) => Dataset} */
export const plainDataset = ({ name, type, properties, table }) => ({
  name: name.replace(/^continuity\.user\./, ""),
  type: type.replace(/^.*\.(.)/, (_, first) => first.toLowerCase()),
  properties,
  table,
});

/** @type {() => Promise<Dataset[]>} */
export const readDatasets = async () => (await api.get(scoped`/data/datasets`)).map(plainDataset);

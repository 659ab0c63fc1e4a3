// Entities as the metadata API names them: pairs of a kind and a name, which are also their path.

import { api, scoped } from "../../lib/api.js";
import { PROGRAM_KINDS, readTopics } from "../../lib/catalog.js";
import { capitalized } from "../../lib/format.js";
import { link } from "../../lib/route.js";

/** The kinds of entity, by the word that names each in a path. @type {Map<string, { label: string, icon: string }>} */
const KINDS = new Map(
  Object.entries({
    ...PROGRAM_KINDS,
    apps: { label: "Application", icon: "app" },
    artifacts: { label: "Artifact", icon: "app" },
    datasets: { label: "Dataset", icon: "dataset" },
    streams: { label: "Stream", icon: "stream" },
    topics: { label: "Topic", icon: "topic" },
    views: { label: "View", icon: "sql" },
    connectors: { label: "Connector", icon: "connector" },
    insert: { label: "SQL insert", icon: "sql" },
  }),
);

/** @type {(key: string) => string} */
const wordFor = (key) => (key === "application" ? "apps" : KINDS.has(`${key}s`) ? `${key}s` : key);

/** @param {Record<string, string>} details */
export function segmentsOf(details) {
  const implied = [
    "namespace",
    ...("application" in details ? ["version"] : []),
    ...("program" in details ? ["type"] : []),
  ];
  return Object.entries(details)
    .filter(([key]) => !implied.includes(key))
    .map(([key, name]) => [key === "program_run" && "program" in details ? "run" : key, name])
    .flatMap(([key, name]) => [wordFor(key === "program" ? (details.type?.toLowerCase() ?? key) : key), name]);
}

/** @type {(id: EntityId) => string[]} */
export const segmentsOfId = (id) =>
  segmentsOf(Object.fromEntries(Object.entries(id).filter(([key]) => key !== "entity")));

/** @type {(segments: string[]) => string} */
export const entityUrl = (segments) => `${scoped``}/${segments.map(encodeURIComponent).join("/")}`;

/** The names of topics and connectors, by their ids. @returns {Promise<Map<string, string>>} */
export async function readNames() {
  const named = await Promise.all([readTopics(), api.get(scoped`/v0/connectors`)]);
  return new Map(named.flat().map(({ id, name }) => [id, name]));
}

/** The entity's own page elsewhere in the console. @param {string[]} segments */
function pageOf(segments) {
  const [word, name, inner] = segments;
  if (word === "apps") return link(segments.slice(0, Object.hasOwn(PROGRAM_KINDS, inner) ? 4 : 2));
  if (word === "topics") return link(["streams", name]);
  return ["datasets", "streams", "connectors"].includes(word) ? link([word, name]) : undefined;
}

/** @type {(segments: string[], names?: Map<string, string>) => { name: string, label: string, icon: string, href: string, page?: string, hasLineage: boolean }} */
export function describe(segments, names) {
  const [word, id = ""] = segments[0] === "artifacts" ? segments : segments.slice(-2);
  const { label, icon } = KINDS.get(word) ?? { label: capitalized(word ?? "namespace"), icon: "tag" };
  const owner = segments.length > 2 && segments[0] !== "artifacts" && (names?.get(segments[1]) ?? segments[1]);
  return {
    name: names?.get(id) ?? id,
    label: segments[0] === "external" ? "External" : owner ? `${label} of ${owner}` : label,
    icon,
    href: link(["metadata", ...segments]),
    page: pageOf(segments),
    hasLineage: segments.length === 2 && ["datasets", "streams", "topics"].includes(word),
  };
}

/** A link to all entities that have exactly this tag. @type {(tag: string) => string} */
export const tagLink = (tag) => link(["metadata"], { tag });

/** A link to all entities whose property has exactly this value. @type {(property: string, value: string) => string} */
export const propertyLink = (property, value) => link(["metadata"], { property, value });

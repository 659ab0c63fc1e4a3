// A connector's unsaved edits, and the settings that they make together with the stored ones. A draft holds only what
// was edited, so it has none of the stored secrets, and it does not take back what someone else has changed since.

import { api, scoped } from "../../lib/api.js";
import { readDraft, writeDraft } from "../../lib/draft.js";
import { toJson } from "../../lib/json.js";

/** @typedef {Record<string, any>} Settings by their keys; among edits, `null` stands for a secret that was not kept */

/**
 * The key of a choice that only the form has. The server deletes a file that it has read if no completed folder is set.
 */
export const DELETES_FILES = "deletion of files";
/** The settings that a stored connection stands for. A connector's own value wins over the connection's. */
export const OF_CONNECTION = /^(ftp\.(hostname|port|user\..*)|hdfs\.url|(source|sink)\.db\..*)$/;

/** Whether a definition's `reference` is a kind of stored connection. @type {(reference: string) => boolean} */
export const isConnection = (reference) => reference !== "NONE" && reference !== "TOPIC";

/** `false` and 0 are values too. @type {(value: any) => boolean} */
export const isSet = (value) => (value ?? "") !== "" && value.length !== 0;

/** @type {(value: unknown) => string} */
export const textOf = (value) => (!isSet(value) ? "" : typeof value === "object" ? toJson(value) : String(value));

/** @type {(connector: { id: string }) => string} */
export const draftKey = ({ id }) => `connector/${id}`;

/** The keys of a file source's folders. @param {ConnectorClass} connectorClass */
export function folderKeys({ definitions }) {
  const completed = definitions.find(({ key }) => key.endsWith("completed.folder"))?.key;
  return completed ? { completed, input: completed.replace("completed", "input") } : undefined;
}

/** Stored settings as the form holds them. @type {(connectorClass: ConnectorClass, settings: Settings) => Settings} */
export function editable(connectorClass, { "tasks.max": numberOfTasks, topics = [], columns = [], ...rest }) {
  /** @type {Settings[]} */
  const ordered = columns.toSorted(
    (/** @type {Settings} */ a, /** @type {Settings} */ b) =>
      (a.order ?? Number.MAX_VALUE) - (b.order ?? Number.MAX_VALUE),
  );
  const row = (/** @type {Settings} */ { name, newName, dataType = "STRING" }) => ({
    name,
    newName,
    dataType: dataType.toUpperCase(),
  });
  const folders = folderKeys(connectorClass);
  const deletion = folders && { [DELETES_FILES]: isSet(rest[folders.input]) && !isSet(rest[folders.completed]) };
  return { ...rest, ...deletion, topics, numberOfTasks, columns: ordered.map(row) };
}

/** @type {(saved: Settings, edits: Settings) => string[]} */
export const changedKeys = (saved, edits) =>
  Object.keys(edits).filter((key) => edits[key] === null || textOf(edits[key]) !== textOf(saved[key]));

/**
 * What the form shows, and what is saved.
 * @type {(connectorClass: ConnectorClass, saved: Settings, edits: Settings) => Settings}
 */
export function edited(connectorClass, saved, edits) {
  const settings = { ...saved, ...Object.fromEntries(Object.entries(edits).filter(([, value]) => value !== null)) };
  const folders = folderKeys(connectorClass);
  if (!folders) return settings;
  const { input, completed } = folders;
  // The default lies within the input folder: a source skips subfolders, and the path is allowed if the input is.
  const offered = isSet(settings[input]) ? `${String(settings[input]).replace(/\/+$/, "")}/completed` : "";
  const kept = edits[completed] ?? (saved[completed] || offered);
  return { ...settings, [completed]: settings[DELETES_FILES] ? "" : kept };
}

/**
 * The edits with `changes` applied.
 * @type {(connectorClass: ConnectorClass, saved: Settings, edits: Settings, changes: Settings) => Settings}
 */
export function withChanges(connectorClass, saved, edits, changes) {
  const all = { ...edits, ...changes };
  const changed = changedKeys(saved, all);
  // An emptied completed folder is remembered, or else the offered one would come back under the cursor.
  const isKept = (/** @type {string} */ key) =>
    changed.includes(key) || (changed.length > 0 && key === folderKeys(connectorClass)?.completed);
  return Object.fromEntries(Object.entries(all).filter(([key]) => isKept(key)));
}

/** The edits as the browser may store them. @type {(connectorClass: ConnectorClass, edits: Settings) => Settings} */
export function withoutSecrets({ definitions }, edits) {
  /** @type {(key: string, value: unknown) => boolean} */
  const isSecret = (key, value) =>
    definitions.some((definition) => definition.key === key && definition.valueType === "PASSWORD") ||
    // A URL can have a password before its host or in its query, and a webhook's path is often its secret.
    (key.endsWith("url") && !/^(jdbc:\w+|\w*hdfs|file):(\/\/[\w.-]+(:\d+)?)?(\/(?!\/)[^@?;]*)?$/.test(String(value)));
  return Object.fromEntries(
    Object.entries(edits).map(([key, value]) => [key, isSet(value) && isSecret(key, value) ? null : value]),
  );
}

/**
 * Empty settings are left out, so that they take their defaults.
 * @type {(connectorClass: ConnectorClass, settings: Settings) => Settings}
 */
function stored(connectorClass, { columns, numberOfTasks, [DELETES_FILES]: deletesFiles, ...rest }) {
  const folders = folderKeys(connectorClass);
  if (folders && !deletesFiles && isSet(rest[folders.input]) && !isSet(rest[folders.completed])) {
    throw new Error(`Fill in ${folders.completed}, or choose to delete each file once it is read`);
  }
  const named = /** @type {Settings[]} */ (columns).filter(({ name, newName }) => name || newName);
  /** @type {Settings} */
  const all = {
    ...rest,
    numberOfTasks: /^\d+$/.test(numberOfTasks) ? Number(numberOfTasks) : numberOfTasks,
    columns: named.map(({ name, newName, dataType }) => ({ name, newName: newName || undefined, dataType })),
  };
  return Object.fromEntries(Object.entries(all).filter(([, value]) => isSet(value)));
}

/**
 * Stores the settings with the draft's edits, and discards the draft unless it has changed meanwhile.
 * @param {ConnectorClass} connectorClass
 * @param {Settings} saved
 * @param {string} key the draft's
 * @param {string} [id] without it, a connector is created
 * @returns {Promise<Connector>}
 */
export async function saveDraft(connectorClass, saved, key, id) {
  const edits = readDraft(key) ?? {};
  const json = stored(connectorClass, edited(connectorClass, saved, edits));
  const connector = await api.post(id ? scoped`/v0/connectors/${id}` : scoped`/v0/connectors`, { json });
  if (!id || textOf(readDraft(key) ?? {}) === textOf(edits)) writeDraft(key, undefined);
  return connector;
}

/** What to tell of the secrets that a reload has taken out of a draft, if it has. @param {Settings} edits */
export function lostSecrets(edits) {
  const keys = Object.keys(edits).filter((key) => edits[key] === null);
  return keys.length ? `The browser stores no secret, so what you typed in ${keys.join(", ")} is gone.` : "";
}

/**
 * The keys of the settings that have been edited and not saved.
 * @type {(connector: Connector, connectorClass?: ConnectorClass) => string[]}
 */
export const unsavedKeys = (connector, connectorClass) =>
  connectorClass ? changedKeys(editable(connectorClass, connector.settings), readDraft(draftKey(connector)) ?? {}) : [];

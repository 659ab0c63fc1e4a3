// A connector's form, made from the definitions that the server gives for its class. Like the server, it takes
// settings that are incomplete; starting the connector checks them. Whatever is set is either in view, or named in
// view.

import { readTopics } from "../../lib/catalog.js";
import { useDraft } from "../../lib/draft.js";
import { refresh, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { refusal } from "../../lib/session.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Check, useSubmit } from "../../ui/form.js";
import { Notice, Problem, explain, loaded } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { addressOf, readConnections } from "./connections.js";
import { Setting } from "./controls.js";
import {
  DELETES_FILES,
  OF_CONNECTION,
  changedKeys,
  draftKey,
  editable,
  edited,
  folderKeys,
  isConnection,
  isSet,
  lostSecrets,
  saveDraft,
  withChanges,
  withoutSecrets,
} from "./edits.js";
import { readConnectors, readWorkers } from "./stages.js";

/** @typedef {import("./edits.js").Settings} Settings */
/** @typedef {{ connectorClass: ConnectorClass, connector?: Connector }} FormProps */

const CREATES_TABLE = "sink.auto.create";
/** Optional settings that a user should decide on, and that are therefore always in view. */
const PROMINENT = /^(connector\.name|columns|(ftp\.)?completed\.folder|sink\.auto\.create|webhook\.authorization)$/;
/** Stored keys that have no control, and are not unknown either. */
const IMPLIED = ["connector.class", "workerClusterName", DELETES_FILES];

async function readChoices() {
  const [topics, connections, connectors, { connectorRoots: roots }] = await Promise.all([
    readTopics(),
    readConnections(),
    readConnectors(),
    readWorkers(),
  ]);
  return { topics, connections, roots, names: connectors.map(({ name }) => name) };
}

/**
 * A connector without a name would go by its id.
 * @type {(connectorClass: ConnectorClass, taken: string[]) => Settings}
 */
function presets({ shortName, definitions }, taken) {
  let name = shortName;
  for (let number = 2; taken.includes(name); number++) name = `${shortName} ${number}`;
  const createsTable = definitions.some(({ key }) => key === CREATES_TABLE);
  return { "connector.class": shortName, "connector.name": name, ...(createsTable && { [CREATES_TABLE]: "true" }) };
}

/** @param {{ roots: string[], what: string }} props */
const AllowedFolders = ({ roots, what }) =>
  roots.length
    ? html`<${Notice} tone="quiet">${`${what} needs an absolute path on the server, within ${roots.join(" or ")}.`}<//>`
    : html`<${Notice} tone="warn">
        ${`${what} can't be used, since the server allows no folder. Start it with --connector-roots, as in --connector-roots /srv/files.`}
      <//>`;

/** @param {{ isChosen: boolean, onChange: (isChosen: boolean) => void }} props */
const Deletion = ({ isChosen, onChange }) =>
  html`<div class="whole stack tight">
    <${Check} label="Delete each file once it is read, and keep no copy" checked=${isChosen} onChange=${onChange} />
    ${isChosen && html`<${Notice} tone="warn">Files that are put in the input folder are deleted for good.<//>`}
  </div>`;

/** @type {(tone: Tone, text: string, label?: string, run?: () => void) => View} */
const remark = (tone, text, label, run) =>
  html`<div class="whole">
    <${Notice} tone=${tone}>
      <div class="stack tight">${text}${label && html`<div><${Button} label=${label} run=${run} /></div>`}</div>
    <//>
  </div>`;

/** @param {FormProps & { choices: Awaited<ReturnType<typeof readChoices>> }} props */
function Form({ connectorClass, connector: polled, choices: { topics, connections, roots, names } }) {
  // The reply to a save is newer than the page's connector, until that has been read again.
  const [reply, setReply] = useState(/** @type {Connector | undefined} */ (undefined));
  const connector = polled && reply && reply.lastModified > polled.lastModified ? reply : polled;
  const key = draftKey(connector ?? { id: `new/${connectorClass.shortName}` });
  const secret = (/** @type {Settings} */ edits) => withoutSecrets(connectorClass, edits);
  const [edits, setEdits, discard] = useDraft(key, /** @type {Settings} */ ({}), { secret });
  const saved = editable(connectorClass, connector?.settings ?? presets(connectorClass, names));
  const refused = refusal("admin");
  const lock = refused
    ? explain(refused)
    : connector?.state && "Stop the connector to change its settings. It keeps its position.";
  // A started connector shows the settings that it runs with.
  /** @type {Settings} */
  const settings = lock
    ? { ...saved, topics: connector?.runningTopics ?? saved.topics }
    : edited(connectorClass, saved, edits);
  const change = (/** @type {Settings} */ changes) =>
    setEdits((/** @type {Settings} */ edits) => withChanges(connectorClass, saved, edits, changes));
  const { busy, error, submit } = useSubmit(async () => {
    const page = location.hash;
    const stored = await saveDraft(connectorClass, saved, key, connector?.id);
    toast(`Saved ${stored.name}. Start it when you are ready.`);
    setReply(stored);
    if (!connector && page === location.hash) go(link(["connectors", stored.id]));
    refresh();
  });

  const definitions = connectorClass.definitions.filter(({ valueType }) => valueType !== "CLASS");
  const connectionKey = definitions.find(({ reference }) => isConnection(reference))?.key ?? "";
  const hasConnection = isSet(settings[connectionKey]);
  const connection = connections.find(({ id }) => id === settings[connectionKey]);
  const ownKeys = definitions.map(({ key }) => key).filter((key) => OF_CONNECTION.test(key));
  const overriding = hasConnection ? ownKeys.filter((key) => isSet(settings[key])) : [];
  const completedKey = folderKeys(connectorClass)?.completed;
  const emptied = (/** @type {string[]} */ keys) => Object.fromEntries(keys.map((key) => [key, ""]));

  /** The connector's own address and log-in would win over a connection's. @param {string} id */
  function chooseConnection(id) {
    const restored = Object.fromEntries(ownKeys.map((key) => [key, settings[key] || saved[key]]));
    change({ ...(id ? emptied(ownKeys) : restored), [connectionKey]: id });
  }

  /** @type {(definition: SettingDefinition) => SettingDefinition} */
  function adapted(definition) {
    if (definition.key === completedKey) {
      return { ...definition, required: true, documentation: "Where a file goes once it is read" };
    }
    if (definition.key === connectionKey && connection) {
      const user = connection.user ? ` as ${connection.user}` : "";
      return { ...definition, documentation: `It stands for ${addressOf(connection)}${user}` };
    }
    if (!hasConnection || !ownKeys.includes(definition.key)) return definition;
    return {
      ...definition,
      required: false,
      defaultValue: null,
      documentation: "Set it only to overrule the connection",
    };
  }

  /** @param {SettingDefinition} definition */
  function control(definition) {
    const { key } = definition;
    const onChange =
      key === connectionKey ? chooseConnection : (/** @type {unknown} */ value) => change({ [key]: value });
    const field = html`<${Setting}
      key=${key}
      ...${{ definition, topics, connections, onChange }}
      value=${settings[key]}
    />`;
    if (key === connectionKey && overriding.length) {
      const text = `The connector's own settings win over the connection's: ${overriding.join(", ")}.`;
      return [field, remark("warn", text, "Use the connection's", () => change(emptied(overriding)))];
    }
    if (key !== completedKey) return [field];
    const choose = (/** @type {boolean} */ isChosen) => change({ [DELETES_FILES]: isChosen });
    const deletion = html`<${Deletion} key=${DELETES_FILES} isChosen=${settings[DELETES_FILES]} onChange=${choose} />`;
    return [!settings[DELETES_FILES] && field, deletion];
  }

  const isMain = (/** @type {SettingDefinition} */ { key, required }) =>
    required || key === connectionKey || PROMINENT.test(key) || (!hasConnection && ownKeys.includes(key));
  const isTable = (/** @type {SettingDefinition} */ { valueType }) => Number(valueType === "TABLE");
  const shown = definitions.map(adapted);
  const main = shown.filter(isMain).sort((a, b) => isTable(a) - isTable(b));
  const others = shown.filter((definition) => !isMain(definition));
  const setOthers = others.map(({ key }) => key).filter((key) => isSet(settings[key]));
  const [isOpen] = useState(setOthers.length > 0);
  const unknown = Object.keys(settings).filter(
    (key) => isSet(settings[key]) && !IMPLIED.includes(key) && !definitions.some((known) => known.key === key),
  );
  const urls = [
    connection?.url,
    connection?.uri,
    ...ownKeys.filter((key) => key.endsWith("url")).map((key) => settings[key]),
  ];
  const localPath = urls.some((url) => /^jdbc:sqlite/.test(url))
    ? "A SQLite file"
    : (urls.some((url) => /^file:/.test(url)) || definitions.some(({ localPath }) => localPath)) && "A folder";
  const unsaved = changedKeys(saved, edits);
  const lost = lostSecrets(edits);

  return html`<form class="stack padded settings" onSubmit=${submit}>
    ${lock && html`<${Notice} tone="quiet">${lock}<//>`}
    ${lock && unsaved.length > 0 && remark("warn", `The saved settings are shown. Your changes to ${unsaved.join(", ")} are not saved, and have no effect.`, "Discard changes", discard)}
    ${!lock && localPath && html`<${AllowedFolders} roots=${roots} what=${localPath} />`}
    ${!lock && lost && remark("warn", `${lost} Type it again.`)}
    <fieldset class="fields" disabled=${Boolean(lock)}>
      ${main.flatMap(control)}
      ${unknown.length > 0 && remark("warn", `A ${connectorClass.shortName} has no use for these stored settings: ${unknown.join(", ")}.`, "Remove them", () => change(emptied(unknown)))}
    </fieldset>
    <details open=${isOpen}>
      <summary>
        ${`More settings (${others.length})`}${setOthers.length > 0 && html`<small>${`Set: ${setOthers.join(", ")}`}</small>`}
      </summary>
      <fieldset class="fields" disabled=${Boolean(lock)}>${others.flatMap(control)}</fieldset>
    </details>
    <${Problem} error=${error} />
    ${
      !lock &&
      html`<div class="row">
        <${Button} label=${connector ? "Save" : "Create"} look="primary" busy=${busy} />
        ${unsaved.length > 0 && html`<${Button} label="Discard changes" run=${discard} />`}
        <small>Settings with a star are needed to start it.</small>
      </div>`
    }
  </form>`;
}

/** @param {FormProps} props */
export const SettingsForm = (props) =>
  loaded(useLoad(readChoices, []), (choices) => html`<${Form} ...${props} choices=${choices} />`);

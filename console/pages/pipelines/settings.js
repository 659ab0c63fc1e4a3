// A connector's form, made from the definitions that the server gives for its class. Like the server, it takes
// settings that are incomplete; starting the connector checks them.

import { api, scoped } from "../../lib/api.js";
import { findTopic, readTopics } from "../../lib/catalog.js";
import { refresh, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { refusal } from "../../lib/session.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Check, Field, Rows, toggled, useSubmit } from "../../ui/form.js";
import { Notice, Problem, explain, loaded } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { createTopic } from "../streams/list.js";
import { readConnections } from "./connections.js";

const COLUMN = [
  { key: "name", label: "Name" },
  { key: "newName", label: "New name" },
  {
    key: "dataType",
    label: "Type",
    options: "STRING BOOLEAN BYTE SHORT INT LONG FLOAT DOUBLE DECIMAL DATE TIME TIMESTAMP BYTES ROW OBJECT".split(" "),
  },
];
/** The settings that a stored connection stands for. */
const OF_CONNECTION = /^(ftp\.(hostname|port|user\..*)|hdfs\.url|(source|sink)\.db\..*)$/;

/** @typedef {Record<string, any>} Settings */

/** Whether a definition's `reference` is a kind of stored connection. @type {(reference: string) => boolean} */
const isConnection = (reference) => reference !== "NONE" && reference !== "TOPIC";

/** The stored settings as the form holds them. @type {(connector: Connector) => Settings} */
function editable({ settings: { "tasks.max": numberOfTasks, columns = [], ...rest }, topics }) {
  /** @type {Record<string, any>[]} */
  const ordered = columns.toSorted(
    (/** @type {Settings} */ a, /** @type {Settings} */ b) =>
      (a.order ?? Number.MAX_VALUE) - (b.order ?? Number.MAX_VALUE),
  );
  const row = (/** @type {Settings} */ { name, newName, dataType = "STRING" }) => ({
    name,
    newName,
    dataType: dataType.toUpperCase(),
  });
  return { ...rest, topics, numberOfTasks, columns: ordered.map(row) };
}

/** Empty settings are left out, so that they take their defaults. @type {(settings: Settings) => Settings} */
function stored({ columns, numberOfTasks, ...rest }) {
  const named = /** @type {Settings[]} */ (columns).filter(({ name, newName }) => name || newName);
  /** @type {Settings} */
  const all = {
    ...rest,
    numberOfTasks: numberOfTasks ? Number(numberOfTasks) : "",
    columns: named.map(({ name, newName, dataType }) => ({ name, newName: newName || undefined, dataType })),
  };
  return Object.fromEntries(Object.entries(all).filter(([, value]) => (value ?? "") !== "" && value.length !== 0));
}

/**
 * @param {object} props
 * @param {SettingDefinition} props.definition
 * @param {unknown} props.value
 * @param {import("./connections.js").Connection[]} props.connections
 * @param {(value: string) => void} props.onChange
 */
function Setting({
  definition: { key, valueType, required, defaultValue, documentation, choices, reference },
  value,
  connections,
  onChange,
}) {
  const text = String(value ?? "");
  const shared = {
    label: key,
    hint: documentation,
    value: text,
    isMarked: required,
    "aria-required": required,
    onChange,
  };
  const listed = isConnection(reference)
    ? connections.filter(({ kind }) => kind === reference).map(({ id, name }) => [id, name])
    : (valueType === "BOOLEAN" ? ["true", "false"] : choices)?.map((choice) => [choice, choice]);
  if (listed) {
    const unset = ["", isConnection(reference) ? "None" : defaultValue ? `Default (${defaultValue})` : "Default"];
    const unlisted = text && !listed.some(([choice]) => choice === text) ? [[text, text]] : [];
    return html`<${Field} ...${shared} options=${[unset, ...listed, ...unlisted]} />`;
  }
  const isNumber = valueType === "INT" || valueType === "LONG";
  const typed =
    valueType === "PASSWORD"
      ? { type: "password", autocomplete: "new-password" }
      : isNumber && { inputmode: "numeric", pattern: "\\d+", title: "A whole number" };
  return html`<${Field} ...${shared} ...${typed} placeholder=${defaultValue ?? undefined} />`;
}

/** @param {{ topics: Topic[], chosen: string[], onChange: (ids: string[]) => void }} props */
function TopicChoice({ topics, chosen, onChange }) {
  const ids = chosen.map((name) => findTopic(topics, name)?.id ?? name);
  const missing = ids.filter((id) => !findTopic(topics, id)).map((id) => ({ id, name: `${id} (not found)` }));
  return html`<div class="row loose">
    ${[...topics.toSorted((a, b) => a.name.localeCompare(b.name)), ...missing].map(
      ({ id, name }) =>
        html`<${Check}
          key=${id}
          label=${name}
          checked=${ids.includes(id)}
          onChange=${(/** @type {boolean} */ isIn) => onChange(toggled(ids, id, isIn))}
        />`,
    )}
    <${Button}
      look="plain"
      icon="add"
      label="New topic"
      needs="writer"
      run=${() => createTopic(({ id }) => onChange([...ids, id]))}
    />
  </div>`;
}

/** @param {{ connectorClass: ConnectorClass, connector?: Connector }} props */
export function SettingsForm({ connectorClass: { shortName, definitions }, connector }) {
  const [settings, setSettings] = useState(
    connector ? editable(connector) : { "connector.class": shortName, topics: [], columns: [] },
  );
  const choices = useLoad(() => Promise.all([readTopics(), readConnections()]), []);
  const setter = (/** @type {string} */ key) => (/** @type {unknown} */ value) =>
    setSettings((settings) => ({ ...settings, [key]: value }));
  const { busy, error, submit } = useSubmit(async () => {
    const url = connector ? scoped`/v0/connectors/${connector.id}` : scoped`/v0/connectors`;
    const saved = await api.post(url, { json: stored(settings) });
    toast(`Saved ${saved.name}. Start it when you are ready.`);
    go(link(["connectors", saved.id]));
    refresh();
  });
  const refused = refusal("admin");
  const lock = refused
    ? explain(refused)
    : connector?.state && "Stop the connector to change its settings. It keeps its position.";
  const hasConnection = definitions.some(({ reference, key }) => isConnection(reference) && settings[key]);
  const shown = definitions
    .filter(({ valueType }) => valueType !== "CLASS")
    .map((definition) =>
      hasConnection && OF_CONNECTION.test(definition.key) ? { ...definition, required: false } : definition,
    );
  const isMain = (/** @type {SettingDefinition} */ { key, required, reference, valueType }) =>
    required ||
    isConnection(reference) ||
    key === "connector.name" ||
    valueType === "TABLE" ||
    (!hasConnection && OF_CONNECTION.test(key));
  const [isOpen] = useState(shown.some((definition) => !isMain(definition) && settings[definition.key]));

  return loaded(choices, ([topics, connections]) => {
    /** @param {SettingDefinition} definition */
    function control(definition) {
      const { key, valueType, documentation, required } = definition;
      if (valueType !== "LIST" && valueType !== "TABLE") {
        return html`<${Setting}
          key=${key}
          definition=${definition}
          value=${settings[key]}
          connections=${connections}
          onChange=${setter(key)}
        />`;
      }
      return html`<fieldset key=${key} class="field whole">
        <legend class=${required ? "required" : undefined}>${key}</legend>
        <small>${documentation}</small>
        ${
          valueType === "LIST"
            ? html`<${TopicChoice} topics=${topics} chosen=${settings[key]} onChange=${setter(key)} />`
            : html`<${Rows} noun="column" members=${COLUMN} rows=${settings[key]} onChange=${setter(key)} />`
        }
      </fieldset>`;
    }
    const [main, others] = [shown.filter(isMain), shown.filter((definition) => !isMain(definition))];
    const isTable = (/** @type {SettingDefinition} */ { valueType }) => Number(valueType === "TABLE");
    return html`<form class="stack padded settings" onSubmit=${submit}>
      ${lock && html`<${Notice} tone="quiet">${lock}<//>`}
      <fieldset class="fields" disabled=${Boolean(lock)}>
        ${main.sort((a, b) => isTable(a) - isTable(b)).map(control)}
      </fieldset>
      <details open=${isOpen}>
        <summary>${`More settings (${others.length})`}</summary>
        <fieldset class="fields" disabled=${Boolean(lock)}>${others.map(control)}</fieldset>
      </details>
      <${Problem} error=${error} />
      ${!lock && html`<div class="row"><${Button} label=${connector ? "Save" : "Create"} look="primary" busy=${busy} /><small>Settings with a star are needed to start it.</small></div>`}
    </form>`;
  });
}

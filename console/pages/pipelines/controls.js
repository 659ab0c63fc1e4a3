// The control for each kind of a connector's setting.

import { findTopic } from "../../lib/catalog.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Check, Field, Rows, toggled } from "../../ui/form.js";
import { createTopic } from "../streams/list.js";
import { isConnection, textOf } from "./edits.js";

const COLUMN = [
  { key: "name", label: "Name" },
  { key: "newName", label: "New name" },
  {
    key: "dataType",
    label: "Type",
    options: "STRING BOOLEAN BYTE SHORT INT LONG FLOAT DOUBLE DECIMAL DATE TIME TIMESTAMP BYTES ROW OBJECT".split(" "),
  },
];

/**
 * @param {object} props
 * @param {SettingDefinition} props.definition
 * @param {unknown} props.value
 * @param {import("./connections.js").Connection[]} props.connections
 * @param {(value: string) => void} props.onChange
 */
function Scalar({
  definition: { key, valueType, required, defaultValue, documentation, choices, reference },
  value,
  connections,
  onChange,
}) {
  const text = textOf(value);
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
    const unlisted =
      text && !listed.some(([choice]) => choice === text)
        ? [[text, isConnection(reference) ? "A deleted connection" : text]]
        : [];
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

/**
 * @param {object} props
 * @param {SettingDefinition} props.definition
 * @param {any} props.value
 * @param {Topic[]} props.topics
 * @param {import("./connections.js").Connection[]} props.connections
 * @param {(value: unknown) => void} props.onChange
 */
export function Setting({ topics, ...props }) {
  const { definition, value, onChange } = props;
  const { key, valueType, documentation, required } = definition;
  if (valueType !== "LIST" && valueType !== "TABLE") return html`<${Scalar} ...${props} />`;
  return html`<fieldset class="field whole">
    <legend class=${required ? "required" : undefined}>${key}</legend>
    <small>${documentation}</small>
    ${
      valueType === "LIST"
        ? html`<${TopicChoice} topics=${topics} chosen=${value} onChange=${onChange} />`
        : html`<${Rows} noun="column" members=${COLUMN} rows=${value} onChange=${onChange} />`
    }
  </fieldset>`;
}

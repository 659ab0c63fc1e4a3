// Labelled controls, and forms that show their own progress and failure.

import { useDraft } from "../lib/draft.js";
import { html, useId, useLayoutEffect, useRef, useState } from "../lib/view.js";
import { Button } from "./button.js";
import { explain } from "./states.js";
import { toast } from "./toast.js";

/**
 * @typedef {object} FieldProps
 * @property {string} label
 * @property {string} [name]
 * @property {string} [value] the control keeps its own unless `onChange` is given
 * @property {(value: string) => void} [onChange]
 * @property {string} [draft] the key under which it keeps its own value as a draft
 * @property {string} [hint]
 * @property {string} [type] that of an input, or `textarea`
 * @property {(string | [value: string, label: string])[]} [options] makes it a list to choose from
 * @property {boolean} [isMarked] shows it as required, without the browser enforcing that
 * @property {boolean} [required]
 * @property {string} [placeholder]
 * @property {string} [pattern]
 * @property {string} [autocomplete]
 */

/** What the server takes as a name. */
export const NAME = { pattern: "[A-Za-z0-9_\\-]{1,128}", hint: "Letters, digits, - and _", required: true };

/** Other props go to the control. @param {FieldProps} props */
export const Field = (props) => html`<${props.draft ? DraftField : Control} ...${props} />`;

/** @param {FieldProps} props */
function DraftField({ draft = "", value = "", ...rest }) {
  const [text, setText] = useDraft(draft, value, { secret: rest.type === "password" });
  return html`<${Control} ...${rest} value=${text} onChange=${setText} />`;
}

/** @param {FieldProps} props */
function Control({ label, value, onChange, hint, type = "text", options, isMarked, ...rest }) {
  const [id, [own, setOwn]] = [useId(), useState(value ?? "")];
  const shared = {
    id,
    value: onChange ? value : own,
    onInput: (/** @type {Edit} */ event) => (onChange ?? setOwn)(event.currentTarget.value),
    autocomplete: "off",
    spellcheck: false,
    "aria-describedby": hint && `${id}-hint`,
    ...rest,
  };
  const choices = options?.map((option) => (typeof option === "string" ? [option, option] : option));
  return html`<div class="field">
    <label for=${id} class=${isMarked ? "required" : undefined}>${label}</label>
    ${
      choices
        ? html`<select ...${shared}>
            ${choices.map(([value, text]) => html`<option value=${value}>${text}</option>`)}
          </select>`
        : type === "textarea"
          ? html`<textarea rows="3" onKeyDown=${submitOnControlEnter} ...${shared}></textarea>`
          : html`<input type=${type} ...${shared} />`
    }
    ${hint && html`<small id="${id}-hint">${hint}</small>`}
  </div>`;
}

/** @param {KeyboardEvent & { currentTarget: HTMLTextAreaElement }} event */
export function submitOnControlEnter(event) {
  if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  event.currentTarget.form?.requestSubmit();
}

/** @param {{ label: string, checked: boolean, onChange: (checked: boolean) => void, children?: View }} props */
export const Check = ({ label, checked, onChange, children }) =>
  html`<label class="check">
    <input
      type="checkbox"
      checked=${checked}
      onChange=${(/** @type {Edit} */ event) => onChange(event.currentTarget.checked)}
    />
    <span>${label}</span>${children}
  </label>`;

/** @type {(list: string[], item: string, isIn: boolean) => string[]} */
export const toggled = (list, item, isIn) => [...list.filter((other) => other !== item), ...(isIn ? [item] : [])];

/** @param {{ label: string, value: string, options: [string, string][], onChange: (value: string) => void }} props */
export const Segments = ({ label, value, options, onChange }) =>
  html`<div class="segments" role="group" aria-label=${label}>
    ${options.map(
      ([option, text]) =>
        html`<button type="button" aria-pressed=${option === value} onClick=${() => onChange(option)}>${text}</button>`,
    )}
  </div>`;

/**
 * Rows of inputs that can be added and removed. A member with `options` is chosen from a list.
 * @param {object} props
 * @param {string} props.noun
 * @param {{ key: string, label: string, options?: string[] }[]} props.members
 * @param {Record<string, string>[]} props.rows
 * @param {(rows: Record<string, string>[]) => void} props.onChange
 */
export function Rows({ noun, members, rows, onChange }) {
  const blank = Object.fromEntries(members.map(({ key, options }) => [key, options?.[0] ?? ""]));
  /** @type {(row: Record<string, string>, index: number) => View} */
  const line = (row, index) =>
    html`<div class="row nowrap">
      ${members.map(({ key, label, options }) => {
        const shared = {
          "aria-label": `${label} of ${noun} ${index + 1}`,
          value: row[key] ?? "",
          onInput: (/** @type {Edit} */ event) =>
            onChange(rows.with(index, { ...row, [key]: event.currentTarget.value })),
        };
        return options
          ? html`<select ...${shared}>
              ${options.map((option) => html`<option value=${option}>${option}</option>`)}
            </select>`
          : html`<input placeholder=${label} spellcheck=${false} ...${shared} />`;
      })}
      <${Button}
        iconOnly
        look="plain"
        icon="close"
        label=${`Remove ${noun} ${index + 1}`}
        run=${() => onChange(rows.toSpliced(index, 1))}
      />
    </div>`;
  return html`<div class="stack tight">
    ${rows.map(line)}
    <div>
      <${Button} repeats look="plain" icon="add" label=${`Add ${noun}`} run=${() => onChange([...rows, blank])} />
    </div>
  </div>`;
}

export const NAME_AND_VALUE = [
  { key: "name", label: "Name" },
  { key: "value", label: "Value" },
];

/**
 * Refuses rows whose name is blank or repeated, since saving them would drop one. Wholly empty rows are left out.
 * @template {Record<string, string>} Row
 * @param {Row[]} rows
 * @param {string} noun as given to `Rows`
 * @param {string} [key] the member that holds the name
 */
export function checkNames(rows, noun, key = "name") {
  const isEmpty = (/** @type {Row} */ row) => Object.values(row).every((value) => !value);
  const names = rows.map((row) => (row[key] ?? "").trim());
  for (const [index, name] of names.entries()) {
    if (isEmpty(rows[index])) continue;
    if (!name) throw new Error(`${noun} ${index + 1} has no name. Give it one, or remove it`);
    const first = names.indexOf(name);
    if (first < index) {
      throw new Error(`${noun}s ${first + 1} and ${index + 1} are both named "${name}". Rename or remove one`);
    }
  }
  return rows.filter((row) => !isEmpty(row));
}

/** @type {(rows: Record<string, string>[], noun: string) => Record<string, string>} */
export const toRecord = (rows, noun) =>
  Object.fromEntries(checkNames(rows, noun).map(({ name, value }) => [name, value]));

/** The browser points at an invalid control only if it is in view, and otherwise submits nothing and says nothing. */
export function revealInvalidFields() {
  /** @param {Event} event */
  function reveal({ target }) {
    const closed = () => /** @type {Element} */ (target).closest("details:not([open])");
    for (let details = closed(); details; details = closed()) details.setAttribute("open", "");
  }
  addEventListener("invalid", reveal, true);
}

/** @param {(values: Record<string, string>) => unknown} work gets the values of the controls that have a name */
export function useSubmit(work) {
  const [state, setState] = useState(/** @type {{ busy: boolean, error?: unknown }} */ ({ busy: false }));
  // State changes only with the next render, which may come after a second submit.
  const live = useRef({ isBusy: false, isShown: true }).current;
  useLayoutEffect(() => () => void (live.isShown = false), []);
  /** @param {Event & { currentTarget: HTMLFormElement }} event */
  async function submit(event) {
    event.preventDefault();
    if (live.isBusy) return;
    live.isBusy = true;
    setState({ busy: true });
    try {
      await work(/** @type {Record<string, string>} */ (Object.fromEntries(new FormData(event.currentTarget))));
      setState({ busy: false });
    } catch (error) {
      if (live.isShown) setState({ busy: false, error });
      else toast(explain(error), "bad");
    }
    live.isBusy = false;
  }
  return { ...state, submit };
}

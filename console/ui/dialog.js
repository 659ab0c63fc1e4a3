// The one modal dialog. The browser keeps the focus within it, and gives it back afterwards.

import { readDraft, writeDraft } from "../lib/draft.js";
import { refresh } from "../lib/load.js";
import { route } from "../lib/route.js";
import { Store, useStore } from "../lib/store.js";
import { html, useLayoutEffect, useRef, useState } from "../lib/view.js";
import { Button } from "./button.js";
import { Field, useSubmit } from "./form.js";
import { Problem } from "./states.js";

/**
 * @typedef {object} Dialog
 * @property {string} label
 * @property {View} content
 * @property {boolean} [isBusy] its work is under way. Closing would not cancel that, so the user can't close it.
 * @property {boolean} [isEdited]
 * @property {boolean} [hasLeftPage]
 * @property {() => void} [discardDraft]
 */

const shown = new Store(/** @type {Dialog | null} */ (null));

/** @type {(label: string, content: View) => void} */
export const openDialog = (label, content) => shown.set({ label, content });
export const closeDialog = () => shown.set(null);

/** Whether opening another dialog would hide work under way, or lose what was typed. */
export const isDialogInUse = () => Boolean(shown.value?.isBusy || shown.value?.isEdited);

function cancel() {
  if (shown.value?.isBusy) return;
  shown.value?.discardDraft?.();
  closeDialog();
}

// A question about one page must not be answered on another.
route.subscribe(() => (shown.value?.isBusy ? (shown.value.hasLeftPage = true) : closeDialog()));

/** @param {MouseEvent & { currentTarget: HTMLElement }} event */
function pressBackdrop(event) {
  const { target, currentTarget, x, y, detail } = event;
  const { left, right, top, bottom } = currentTarget.getBoundingClientRect();
  // The second half of the double click that opened the dialog must not close it, nor take the focus from its field.
  if (detail > 1 && target === currentTarget) return event.preventDefault();
  if (target !== currentTarget || (x >= left && x <= right && y >= top && y <= bottom)) return;
  if (isDialogInUse()) event.preventDefault();
  else cancel();
}

export function DialogHost() {
  const [dialog, element] = [useStore(shown), useRef(/** @type {HTMLDialogElement | null} */ (null))];
  useLayoutEffect(() => {
    element.current?.close();
    if (dialog) element.current?.showModal();
  }, [dialog]);
  /** @param {Event} event */
  function escape(event) {
    event.preventDefault();
    cancel();
  }
  // A browser closes the dialog at a second Esc, whatever was done about the first.
  const reopen = () => shown.value && !element.current?.open && element.current?.showModal();
  return html`<dialog
    ref=${element}
    aria-label=${dialog?.label}
    onCancel=${escape}
    onClose=${reopen}
    onMouseDown=${pressBackdrop}
    onInput=${() => dialog && element.current?.querySelector("form") && (dialog.isEdited = true)}
  >
    ${dialog && html`<div key=${dialog}>${dialog.content}</div>`}
  </dialog>`;
}

/** A dialog that only tells something. @type {(title: string, content: View) => void} */
export const tell = (title, content) =>
  openDialog(
    title,
    html`<div class="stack padded">
      <h2>${title}</h2>
      ${content}
      <div class="row end"><${Button} label="Close" run=${closeDialog} /></div>
    </div>`,
  );

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [text]
 * @property {import("./form.js").FieldProps[]} [fields]
 * @property {string} verb the label of the button that agrees
 * @property {boolean} [isDestructive]
 * @property {(values: Record<string, string>) => Promise<unknown>} run a failure is shown, and keeps the dialog open
 */

/** @param {Question & { children?: View }} props */
export function DialogForm({ title, text, fields = [], verb, isDestructive, run, children }) {
  const [{ dialog, key }] = useState({ dialog: shown.value, key: `dialog/${route.value.segments.join("/")}/${title}` });
  const [typed] = useState(() => /** @type {Record<string, string>} */ ({ ...readDraft(key) }));
  if (dialog) dialog.discardDraft = () => writeDraft(key, undefined);

  /** Any field may hold a secret, such as a value of the registry, so none is stored. @param {Event} event */
  function keep({ target }) {
    const { name, value } = /** @type {HTMLInputElement} */ (target);
    if (!fields.some((field) => field.name === name)) return;
    writeDraft(key, Object.assign(typed, { [name]: value }), { secret: true });
  }

  const { busy, error, submit } = useSubmit(async (values) => {
    if (!dialog) return;
    dialog.isBusy = true;
    try {
      await run(values);
      dialog.discardDraft?.();
      if (shown.value === dialog) closeDialog();
    } catch (error) {
      if (!dialog.hasLeftPage || shown.value !== dialog) throw error;
      tell(title, html`<${Problem} error=${error} />`);
    } finally {
      dialog.isBusy = false;
      refresh();
    }
  });
  // In a dialog that scrolls, a failure would be below what is in view.
  const form = useRef(/** @type {HTMLFormElement | null} */ (null));
  useLayoutEffect(
    () => void (error && form.current?.closest("dialog")?.scrollTo(0, form.current.scrollHeight)),
    [error],
  );
  /** @type {(field: import("./form.js").FieldProps) => View} */
  const control = ({ value, ...field }) =>
    html`<${Field}
      ...${field}
      value=${field.onChange || !Object.hasOwn(typed, field.name ?? "") ? value : typed[field.name ?? ""]}
    />`;
  return html`<form class="stack padded" ref=${form} onSubmit=${submit} onInput=${keep}>
    <h2>${title}</h2>
    ${text && html`<p class="muted">${text}</p>`} ${fields.map(control)} ${children}
    <${Problem} error=${error} />
    <div class="row end">
      ${busy && html`<small role="status">This is under way, and can't be cancelled.</small>`}
      <${Button} label="Cancel" disabled=${busy} run=${cancel} />
      <${Button} label=${verb} look=${isDestructive ? "danger" : "primary"} busy=${busy} />
    </div>
  </form>`;
}

/** @param {Question} question */
export const ask = (question) => openDialog(question.title, html`<${DialogForm} ...${question} />`);

/**
 * Asks before something that can't be undone.
 * @type {(verb: string, what: string, text: string, run: Question["run"]) => void}
 */
export const askToDestroy = (verb, what, text, run) =>
  ask({ title: `${verb} ${what}?`, text, verb, isDestructive: true, run });

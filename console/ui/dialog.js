// The one modal dialog. The browser keeps the focus within it, and gives it back afterwards.

import { refresh } from "../lib/load.js";
import { route } from "../lib/route.js";
import { Store, useStore } from "../lib/store.js";
import { html, useLayoutEffect, useRef } from "../lib/view.js";
import { Button } from "./button.js";
import { Field, useSubmit } from "./form.js";
import { Problem } from "./states.js";

const shown = new Store(/** @type {{ label: string, content: View } | null} */ (null));

/** @type {(label: string, content: View) => void} */
export const openDialog = (label, content) => shown.set({ label, content });
export const closeDialog = () => shown.set(null);

// A question about one page must not be answered on another.
route.subscribe(closeDialog);

/** @param {MouseEvent & { currentTarget: HTMLElement }} event */
function closeOnBackdrop({ target, currentTarget, x, y }) {
  const { left, right, top, bottom } = currentTarget.getBoundingClientRect();
  if (target === currentTarget && (x < left || x > right || y < top || y > bottom)) closeDialog();
}

export function DialogHost() {
  const [dialog, element] = [useStore(shown), useRef(/** @type {HTMLDialogElement | null} */ (null))];
  useLayoutEffect(() => {
    element.current?.close();
    if (dialog) element.current?.showModal();
  }, [dialog]);
  return html`<dialog ref=${element} aria-label=${dialog?.label} onCancel=${closeDialog} onMouseDown=${closeOnBackdrop}>
    ${dialog && html`<div key=${dialog}>${dialog.content}</div>`}
  </dialog>`;
}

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
  const { busy, error, submit } = useSubmit(async (values) => {
    const asked = shown.value;
    await run(values);
    if (shown.value === asked) closeDialog();
    refresh();
  });
  return html`<form class="stack padded" onSubmit=${submit}>
    <h2>${title}</h2>
    ${text && html`<p class="muted">${text}</p>`} ${fields.map((field) => html`<${Field} ...${field} />`)} ${children}
    <${Problem} error=${error} />
    <div class="row end">
      <${Button} label="Cancel" run=${closeDialog} />
      <${Button} label=${verb} look=${isDestructive ? "danger" : "primary"} busy=${busy} />
    </div>
  </form>`;
}

/** @param {Question} question */
export const ask = (question) => openDialog(question.title, html`<${DialogForm} ...${question} />`);

/** Asks before something that can't be undone. @type {(verb: string, what: string, text: string, run: Question["run"]) => void} */
export const askToDestroy = (verb, what, text, run) =>
  ask({ title: `${verb} ${what}?`, text, verb, isDestructive: true, run });

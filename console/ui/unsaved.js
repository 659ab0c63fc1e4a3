// The question before something is started whose form has unsaved edits, which a start would ignore.

import { refresh } from "../lib/load.js";
import { html, useState } from "../lib/view.js";
import { DialogForm, openDialog } from "./dialog.js";
import { Check } from "./form.js";

/**
 * @typedef {object} UnsavedStart
 * @property {string} name of what is started
 * @property {string} noun what its form holds, such as "settings"
 * @property {string} text says what is not saved
 * @property {() => Promise<unknown>} save
 * @property {() => void} discard
 * @property {() => Promise<unknown>} start
 */

/** @param {UnsavedStart} props */
function StartWithEdits({ name, noun, text, save, discard, start }) {
  const [discards, setDiscards] = useState(false);
  // If the start then fails, trying again only starts.
  const [isSettled, setSettled] = useState(false);
  async function run() {
    if (!isSettled) {
      await (discards ? discard() : save());
      setSettled(true);
      refresh();
    }
    await start();
  }
  return html`<${DialogForm}
    title=${`Start ${name}?`}
    text=${isSettled ? `The changes have been ${discards ? "discarded" : "saved"}.` : text}
    verb=${isSettled ? "Start" : discards ? "Discard and start" : "Save and start"}
    run=${run}
  >
    ${!isSettled && html`<${Check} label=${`Discard them, and start with the saved ${noun}`} checked=${discards} onChange=${setDiscards} />`}
  <//>`;
}

/** @param {UnsavedStart} question */
export const askToStart = (question) =>
  openDialog(`Start ${question.name}?`, html`<${StartWithEdits} ...${question} />`);

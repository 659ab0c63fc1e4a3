// The question before a stored value is overwritten.

import { html } from "../lib/view.js";
import { DialogForm, openDialog } from "./dialog.js";

/** @type {(label: string, text: string) => View} */
const labelled = (label, text) =>
  html`<div class="stack tight" role="group" aria-label=${label}>
    <h3>${label}</h3>
    <pre class="code">${text}</pre>
  </div>`;

/** @type {(name: string, stored: string, given: string, run: () => Promise<unknown>) => void} */
export function askToReplace(name, stored, given, run) {
  const title = `Replace ${name}?`;
  openDialog(
    title,
    html`<${DialogForm} title=${title} text="It already has a value." verb="Replace" isDestructive run=${run}>
      ${labelled("Current value", stored)}${labelled("New value", given)}
    <//>`,
  );
}

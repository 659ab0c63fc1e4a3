// A button whose work may take time, fail, or need a role.

import { refresh } from "../lib/load.js";
import { refusal } from "../lib/session.js";
import { classes, html, useState } from "../lib/view.js";
import { Icon } from "./icon.js";
import { explain } from "./states.js";
import { toast } from "./toast.js";

/**
 * @typedef {object} ButtonProps
 * @property {string} label
 * @property {() => unknown} [run] without it, the button submits its form
 * @property {string} [icon]
 * @property {boolean} [iconOnly]
 * @property {"primary" | "danger" | "plain"} [look]
 * @property {Role} [needs] marks a change, after which the page's data is read again
 * @property {boolean} [busy]
 * @property {boolean} [disabled]
 * @property {boolean} [repeats] quick clicks all count, where otherwise a double click is one
 */

/**
 * A button that is busy, disabled or refused keeps the keyboard's focus, and a refused one says why.
 * @param {ButtonProps} props
 */
export function Button({ label, run, icon, iconOnly, look, needs, busy, disabled, repeats }) {
  const [isRunning, setRunning] = useState(false);
  const [refused, isBusy] = [refusal(needs), busy || isRunning];

  /** @param {Event} event */
  async function click(event) {
    if (refused || isBusy || disabled) {
      event.preventDefault();
      if (refused) toast(explain(refused), "bad");
      return;
    }
    try {
      const work = run?.();
      if (!(work instanceof Promise)) return;
      setRunning(true);
      await work;
    } catch (error) {
      toast(explain(error), "bad");
    }
    setRunning(false);
    if (needs) refresh();
  }

  return html`<button
    type=${run ? "button" : "submit"}
    class=${classes("button", look, refused && "refused")}
    aria-label=${iconOnly ? label : undefined}
    aria-busy=${isBusy}
    aria-disabled=${disabled || isBusy}
    title=${refused ? explain(refused) : iconOnly ? label : undefined}
    data-repeats=${repeats}
    onClick=${click}
  >
    ${icon && html`<${Icon} name=${refused && !iconOnly ? "lock" : icon} />`}${!iconOnly && label}
  </button>`;
}

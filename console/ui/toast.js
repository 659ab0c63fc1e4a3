// Short messages about what an action did.

import { Store, useStore } from "../lib/store.js";
import { html } from "../lib/view.js";
import { Icon } from "./icon.js";

const SHOWN_MAX = 3;
const SHOWN_MS = { good: 4000, bad: 15_000 };

/** @typedef {{ id: number, text: string, tone: "good" | "bad" }} Toast */

const toasts = new Store(/** @type {Toast[]} */ ([]));
let lastId = 0;

/** @type {(id: number) => void} */
const dismiss = (id) => toasts.set(toasts.value.filter((toast) => toast.id !== id));

/** @type {(text: string, tone?: Toast["tone"]) => void} */
export function toast(text, tone = "good") {
  const id = ++lastId;
  toasts.set([...toasts.value.filter((other) => other.text !== text), { id, text, tone }].slice(-SHOWN_MAX));
  setTimeout(() => dismiss(id), SHOWN_MS[tone]);
}

export const Toasts = () =>
  html`<div class="toasts" aria-live="polite">
    ${useStore(toasts).map(
      ({ id, text, tone }) =>
        html`<div key=${id} class="toast ${tone}">
          <${Icon} name=${tone === "good" ? "check" : "alert"} />
          <p>${text}</p>
          <button class="button plain" aria-label="Dismiss" onClick=${() => dismiss(id)}>
            <${Icon} name="close" />
          </button>
        </div>`,
    )}
  </div>`;

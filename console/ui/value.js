// Users' data on the page: a line that opens into the whole, with JSON indented and coloured.

import { count } from "../lib/format.js";
import { indentJson, isJson } from "../lib/json.js";
import { html, useMemo, useState } from "../lib/view.js";

const PLAIN_CHARACTERS_MAX = 60;
const PREVIEW_CHARACTERS_MAX = 300;
const COLOURED_CHARACTERS_MAX = 50_000;
const SHOWN_CHARACTERS_MAX = 200_000;

/** @type {(pieces: { text: string, kind?: string }[]) => View} */
export const coloured = (pieces) =>
  pieces.map(({ text, kind }) => (kind ? html`<span class="token-${kind}">${text}</span>` : text));

/** @param {{ text: string }} props */
export function Code({ text }) {
  const content = useMemo(() => {
    if (text.length <= COLOURED_CHARACTERS_MAX && isJson(text)) return coloured(indentJson(text));
    const rest = text.length - SHOWN_CHARACTERS_MAX;
    return rest > 0 ? `${text.slice(0, SHOWN_CHARACTERS_MAX)}\n… and ${count(rest)} more characters` : text;
  }, [text]);
  return html`<pre class="code">${content}</pre>`;
}

/** @param {{ text: string, children?: View }} props children are shown with the whole text */
export function Value({ text, children }) {
  const [isOpen, setOpen] = useState(false);
  if (text.length <= PLAIN_CHARACTERS_MAX && !text.includes("\n") && !children) {
    return text ? html`<span class="value">${text}</span>` : html`<i class="muted">empty</i>`;
  }
  const toggle = (/** @type {{ currentTarget: HTMLDetailsElement }} */ event) => setOpen(event.currentTarget.open);
  return html`<details class="value" onToggle=${toggle}>
    <summary>${text.slice(0, PREVIEW_CHARACTERS_MAX)}</summary>
    ${isOpen && html`<div class="stack tight"><${Code} text=${text} />${children}</div>`}
  </details>`;
}

/** @type {(payload: Payload) => string} */
export const bodyOf = ({ body, bodyBase64 }) => body ?? `base64: ${bodyBase64 ?? ""}`;

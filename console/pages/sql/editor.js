// A text area over a coloured copy of its text, so editing, undo and assistive technology are the browser's own.

import { html } from "../../lib/view.js";
import { submitOnControlEnter } from "../../ui/form.js";
import { coloured } from "../../ui/value.js";

const COLOURED_CHARACTERS_MAX = 20_000;
const TOKEN = /(--.*|\/\*[^]*?(?:\*\/|$))|('[^']*'?)|("[^"]*"?)|(\d[\d.]*)|\w+|[^]/g;
const KEYWORDS = new Set(
  `all and as asc between by case cast cross desc describe distinct else end except exists explain false from full group
   having ilike in inner insert intersect interval into is join left like limit not null offset on or order outer over
   partition recursive right select show tables then true union using values when where with`.split(/\s+/),
);

/** @param {string} text */
function highlight(text) {
  if (text.length > COLOURED_CHARACTERS_MAX) return text;
  const pieces = [...text.matchAll(TOKEN)].map(([token, ...groups]) => ({
    text: token,
    kind: KEYWORDS.has(token.toLowerCase())
      ? "keyword"
      : ["comment", "string", "name", "number"][groups.findIndex(Boolean)],
  }));
  return coloured(pieces);
}

/** @param {{ value: string, onChange: (value: string) => void, area: { current: HTMLTextAreaElement | null } }} props */
export const Editor = ({ value, onChange, area }) =>
  html`<div class="editor">
    <div aria-hidden="true">${highlight(value)}${"\n"}</div>
    <textarea
      ref=${area}
      aria-label="Query"
      placeholder="SELECT * FROM …"
      spellcheck=${false}
      autocapitalize="none"
      value=${value}
      onInput=${(/** @type {Edit} */ event) => onChange(event.currentTarget.value)}
      onKeyDown=${submitOnControlEnter}
    ></textarea>
  </div>`;

/** Puts the caret where an error says that it is. @type {(area: HTMLTextAreaElement, message: string) => void} */
export function pointAt(area, message) {
  const [, line, column] = /line:? (\d+), column:? (\d+)/i.exec(message) ?? [];
  if (!line) return;
  const before = area.value.split("\n").slice(0, Number(line) - 1);
  const start = before.join("").length + before.length + Number(column) - 1;
  area.focus();
  area.setSelectionRange(start, start + (/^\w+/.exec(area.value.slice(start))?.[0].length ?? 0));
}

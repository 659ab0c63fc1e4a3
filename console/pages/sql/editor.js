// A text area over a coloured copy of its text, so editing, undo and assistive technology are the browser's own.

import { html } from "../../lib/view.js";
import { submitOnControlEnter } from "../../ui/form.js";
import { coloured } from "../../ui/value.js";

const COLOURED_CHARACTERS_MAX = 20_000;
const TOKEN = /(--.*|\/\*[^]*?(?:\*\/|$))|('[^']*'?)|("[^"]*"?)|(\d[\d.]*)|\w+|[^]/g;
const KEYWORDS = new Set(
  `add all alter and as asc between by cascade case cast column conflict create cross default delete desc
   describe distinct do drop else emit end except exists explain false flush from full group having if ilike
   in index inner insert intersect interval into is join key left like limit materialized not nothing null
   offset on or order outer over partition primary recursive replace right select set show stream table
   tables then true truncate union unique update using values view when where window with`.split(/\s+/),
);

/** @param {string} text */
export function highlight(text) {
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

// The editor's text. What was typed and not run is a draft, which belongs to the entry of the browser's history that it
// was typed in. So Back returns to it, and a link to a query always shows that query.

import { useDraft } from "../../lib/draft.js";
import { go, link, parameter } from "../../lib/route.js";
import { html, useLayoutEffect } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Card } from "../../ui/page.js";

const DRAFTS_MAX = 20;

/** @typedef {{ id: number, text: string }} Draft */

const NONE = /** @type {Draft[]} */ ([]);

/** @type {(id: number) => void} */
const attach = (id) => history.replaceState({ sqlDraft: id }, "");

/** @param {Draft} draft */
function restore({ id }) {
  go(link(["sql"]));
  attach(id);
}

export function useEditorText() {
  const [drafts, setDrafts] = useDraft("sql", NONE);
  const linked = parameter("q");
  const current = drafts.find(({ id }) => id === history.state?.sqlDraft);
  const others = drafts.filter((draft) => draft !== current && draft.text.trim());
  // Whoever comes to the page without a query goes on with the latest draft.
  useLayoutEffect(() => void (!linked && !current && others.length && restore(others[0])), []);

  /** @param {string} text */
  function setText(text) {
    if (text === linked) return setDrafts(others);
    const id = current?.id ?? Math.random();
    if (!current) attach(id);
    setDrafts([{ id, text }, ...others].slice(0, DRAFTS_MAX));
  }
  /** @param {string} text */
  const discard = (text) => setDrafts(drafts.filter((draft) => draft.text !== text));
  return { text: current?.text ?? linked, setText, others, discard };
}

/** @param {{ drafts: Draft[], discard: (text: string) => void }} props */
export const Drafts = ({ drafts, discard }) =>
  drafts.length > 0 &&
  html`<${Card} title="Drafts">
    <ul class="sql-queries">
      ${drafts.map(
        (draft) =>
          html`<li key=${draft.id}>
            <code title=${draft.text}>${draft.text}</code>
            <div class="row end">
              <${Button} label="Discard" look="plain" run=${() => discard(draft.text)} />
              <${Button} label="Restore" run=${() => restore(draft)} />
            </div>
          </li>`,
      )}
    </ul>
  <//>`;

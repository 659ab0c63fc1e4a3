// The arguments that a program's next run gets.

import { api } from "../../lib/api.js";
import { readDraft, unlessSecret, useDraft, writeDraft } from "../../lib/draft.js";
import { refresh, useLoad } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { NAME_AND_VALUE, Rows, toRecord, useSubmit } from "../../ui/form.js";
import { Problem, loaded } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { askToStart } from "../../ui/unsaved.js";

/** @type {(url: string) => string} */
const draftKey = (url) => `arguments${url}`;

/** @type {(url: string) => boolean} */
export const hasUnsavedArguments = (url) => readDraft(draftKey(url)) !== undefined;

/** @type {(url: string, name: string, start: () => Promise<unknown>) => void} */
export function askAboutArguments(url, name, start) {
  const [rows, discard] = [readDraft(draftKey(url)), () => writeDraft(draftKey(url), undefined)];
  const save = () => api.put(`${url}/runtimeargs`, { json: toRecord(rows, "argument") }).then(discard);
  askToStart({ name, noun: "arguments", text: "The changes to its arguments are not saved.", save, discard, start });
}

/** @param {{ url: string, saved: Record<string, string> }} props */
function ArgumentsForm({ url, saved }) {
  // What was just saved stands in for `saved` until that is read again.
  const [latest, setLatest] = useState({ read: saved, saved });
  const current = latest.read === saved ? latest.saved : saved;
  const initial = Object.entries(current).map(
    ([name, value]) => /** @type {Record<string, string>} */ ({ name, value }),
  );
  const [rows, setRows, discard] = useDraft(draftKey(url), initial, { secret: unlessSecret });
  const { busy, error, submit } = useSubmit(async () => {
    const json = toRecord(rows, "argument");
    await api.put(`${url}/runtimeargs`, { json });
    setLatest({ read: saved, saved: json });
    // What was typed during the request is not saved, and stays.
    setRows((typed) => (typed === rows ? initial : typed));
    refresh();
    toast("Saved. The arguments apply from the next start.");
  });
  return html`<form class="stack padded slim" onSubmit=${submit}>
    <p class="muted">The program reads these as ctx.args, from its next start on.</p>
    <${Rows} noun="argument" members=${NAME_AND_VALUE} rows=${rows} onChange=${setRows} />
    <${Problem} error=${error} />
    <div class="row">
      <${Button} label="Save" look="primary" needs="writer" busy=${busy} />
      ${rows !== initial && html`<${Button} label="Discard" run=${discard} /><small>These changes are not saved.</small>`}
    </div>
  </form>`;
}

/** @param {{ url: string }} props */
export const Arguments = ({ url }) =>
  loaded(
    useLoad(() => api.get(`${url}/runtimeargs`), [url]),
    (saved) => html`<${ArgumentsForm} url=${url} saved=${saved} />`,
  );

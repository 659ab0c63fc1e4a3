// The SQL editor and its results. A link fills the editor but never runs it, since it might hold an INSERT.
// The results are always those of the query in the address.

import { amended, go, parameter } from "../../lib/route.js";
import { html, useLayoutEffect, useRef } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Heading } from "../../ui/page.js";
import { Activity } from "./activity.js";
import { Drafts, useEditorText } from "./drafts.js";
import { Editor, pointAt } from "./editor.js";
import { Results } from "./results.js";
import { forgetEndedRuns, startRun, useRun } from "./runs.js";
import { Tables } from "./tables.js";

export function SqlPage() {
  const { text, setText, others, discard } = useEditorText();
  const area = useRef(/** @type {HTMLTextAreaElement | null} */ (null));
  const run = useRun(parameter("q"));
  const [isEdited, isRunning] = [text !== run?.text, run?.phase === "running"];
  useLayoutEffect(() => forgetEndedRuns, []);
  useLayoutEffect(() => {
    if (area.current && !isEdited && run?.error instanceof Error) pointAt(area.current, run.error.message);
  }, [run?.error]);

  /** Each query that is run is an entry in the browser's history. @param {string} query */
  function start(query) {
    if (!query.trim()) return area.current?.focus();
    discard(query);
    go(amended({ q: query }));
    startRun(parameter("q"));
  }
  /** @param {Event} event */
  function submit(event) {
    event.preventDefault();
    start(text);
  }

  return html`<${Heading} title="SQL" about="Query one snapshot of every dataset and stream, while flows run" />
    <div class="sql">
      <div class="stack">
        <form class="card" onSubmit=${submit}>
          <${Editor} value=${text} onChange=${setText} area=${area} />
          <div class="toolbar">
            <div class="row">
              <${Button} label="Run" icon="start" look="primary" busy=${isRunning && !isEdited} />
              ${isRunning && run?.query && html`<${Button} label="Cancel" icon="stop" run=${() => run?.query?.cancel()} />`}
            </div>
            <small class="row tight"><kbd>Ctrl</kbd><kbd>Enter</kbd></small>
          </div>
        </form>
        <${Results} run=${run} isEdited=${isEdited} />
      </div>
      <div class="stack">
        <${Activity} shown=${run} /><${Drafts} drafts=${others} discard=${discard} /><${Tables} run=${start} />
      </div>
    </div>`;
}

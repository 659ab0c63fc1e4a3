// A program's runs, and the arguments that the next one gets.

import { api } from "../../lib/api.js";
import { dateTime, duration } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { NAME_AND_VALUE, Rows, useSubmit } from "../../ui/form.js";
import { Empty, Problem, Status, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { toast } from "../../ui/toast.js";
import { Value } from "../../ui/value.js";

/** @typedef {{ runid: string, start: number, end?: number, status: string, error?: string }} Run */

/** The run that is under way, and then the finished ones. @type {(url: string) => Promise<Run[]>} */
async function readRuns(url) {
  /** @type {[Partial<Run>, Run[]]} */
  const [{ runid, start }, finished] = await Promise.all([api.get(`${url}/live-info`), api.get(`${url}/history`)]);
  const isLive = runid && start && !finished.some((run) => run.runid === runid);
  return isLive ? [{ runid, start, status: "RUNNING" }, ...finished] : finished;
}

/** @param {{ url: string }} props */
export const History = ({ url }) =>
  loaded(
    useLoad(() => readRuns(url), [url], LIVE_MS),
    (runs) =>
      table(
        runs,
        [
          { title: "Started", look: "narrow", cell: ({ start }) => dateTime(start * 1000) },
          { title: "Lasted", look: "narrow", cell: ({ start, end = Date.now() / 1000 }) => duration(end - start) },
          {
            title: "State",
            look: "narrow",
            cell: ({ status }) => html`<${Status} state=${{ STOPPED: "ENDED", ERROR: "FAILED" }[status] ?? status} />`,
          },
          {
            title: "Run",
            look: "wide",
            cell: ({ runid, error }) =>
              html`<code class="muted">${runid}</code
                >${error && html`<div class="toned bad"><${Value} text=${error} /></div>`}`,
          },
        ],
        {
          key: ({ runid }) => runid,
          isTall: true,
          empty: html`<${Empty}
            icon="clock"
            title="It has never run"
            text="Start it, and its runs are listed here."
          />`,
        },
      ),
  );

/** @param {{ url: string, saved: Record<string, string> }} props */
function ArgumentsForm({ url, saved }) {
  const [rows, setRows] = useState(Object.entries(saved).map(([name, value]) => ({ name, value })));
  const { busy, error, submit } = useSubmit(async () => {
    const json = Object.fromEntries(rows.filter(({ name }) => name).map(({ name, value }) => [name, value]));
    await api.put(`${url}/runtimeargs`, { json });
    toast("Saved. The arguments apply from the next start.");
  });
  return html`<form class="stack padded slim" onSubmit=${submit}>
    <p class="muted">The program reads these as ctx.args, from its next start on.</p>
    <${Rows} noun="argument" members=${NAME_AND_VALUE} rows=${rows} onChange=${setRows} />
    <${Problem} error=${error} />
    <div><${Button} label="Save" look="primary" needs="writer" busy=${busy} /></div>
  </form>`;
}

/** @param {{ url: string }} props */
export const Arguments = ({ url }) =>
  loaded(
    useLoad(() => api.get(`${url}/runtimeargs`), [url]),
    (saved) => html`<${ArgumentsForm} url=${url} saved=${saved} />`,
  );

// A program's runs, and the arguments that the next one gets.

import { api } from "../../lib/api.js";
import { unlessSecret, useDraft } from "../../lib/draft.js";
import { dateTime, duration, moment } from "../../lib/format.js";
import { LIVE_MS, refresh, useLoad } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { NAME_AND_VALUE, Rows, toRecord, useSubmit } from "../../ui/form.js";
import { Empty, Problem, Status, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { toast } from "../../ui/toast.js";
import { Value } from "../../ui/value.js";

/** @typedef {{ runid: string, start: number, end?: number, status: string, outcome?: string, error?: string }} Run */

/** The run that is under way, and then the finished ones. @type {(url: string) => Promise<Run[]>} */
async function readRuns(url) {
  /** @type {[Partial<Run>, Run[]]} */
  const [{ runid, start }, finished] = await Promise.all([api.get(`${url}/live-info`), api.get(`${url}/history`)]);
  const isLive = runid && start && !finished.some((run) => run.runid === runid);
  return isLive ? [{ runid, start, status: "RUNNING" }, ...finished] : finished;
}

/** A run that an earlier release recorded does not say whether it completed. @param {Run} run */
function stateOf({ status, outcome = "unknown" }) {
  return outcome === "unknown" ? ({ STOPPED: "ENDED", ERROR: "FAILED" }[status] ?? status) : outcome.toUpperCase();
}

/** How the latest run of a job or workflow ended. @param {{ url: string }} props */
export function LastRun({ url }) {
  /** @type {Run | undefined} */
  const run = useLoad(() => api.get(`${url}/history`), [url], LIVE_MS).data?.[0];
  if (!run?.end) return null;
  const times = `at ${moment(run.end * 1000)}, after ${duration(run.end - run.start)}`;
  return html`<p class="row last-run muted" role="group" aria-label="Last run">
    Last run<${Status} state=${stateOf(run)} />${times}
  </p>`;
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
            cell: (run) => html`<${Status} state=${stateOf(run)} />`,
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
          stacks: true,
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
  // What was just saved stands in for `saved` until that is read again.
  const [latest, setLatest] = useState({ read: saved, saved });
  const current = latest.read === saved ? latest.saved : saved;
  const initial = Object.entries(current).map(
    ([name, value]) => /** @type {Record<string, string>} */ ({ name, value }),
  );
  const [rows, setRows, discard] = useDraft(`arguments${url}`, initial, { secret: unlessSecret });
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

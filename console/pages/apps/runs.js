// A program's runs.

import { api } from "../../lib/api.js";
import { dateTime, duration, moment } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { html } from "../../lib/view.js";
import { Empty, Status, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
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

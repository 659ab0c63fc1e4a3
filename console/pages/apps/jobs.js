// The programs that run to an end: a job with its progress, and a workflow with its step and schedules.

import { api, path, tolerate } from "../../lib/api.js";
import { programPath, programUrl } from "../../lib/catalog.js";
import { dateTime } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { readTotals } from "../../lib/metrics.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Empty, Status, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Panel, isActive } from "./panel.js";
import { LastRun } from "./runs.js";

/** @param {{ context: string }} props */
function Progress({ context }) {
  const paths = ["mappers", "reducers"].map((phase) => `${context}/${phase}/process.completion`);
  const { data = [0, 0] } = useLoad(() => readTotals(paths), [context], LIVE_MS);
  return html`<div class="halves padded">
    ${["Map", "Reduce"].map(
      (phase, index) =>
        html`<label class="row nowrap"
          >${phase}<progress max="100" value=${data[index]}></progress>${`${data[index]}%`}</label
        >`,
    )}
  </div>`;
}

/** @param {import("./panel.js").PanelProps} props */
export const JobPanel = ({ program, address }) =>
  html`<${Panel} program=${program} address=${address}
    >${isActive(program) ? html`<${Progress} context=${programPath(program)} />` : html`<${LastRun} url=${programUrl(program)} />`}<//
  >`;

/** Only a schedule that is not suspended has a next time. @param {string} url */
async function readSchedules(url) {
  /** @type {[string[], { id: string, time: number }[]]} */
  const [ids, times] = await Promise.all([api.get(`${url}/schedules`), api.get(`${url}/nextruntime`)]);
  return Promise.all(
    ids.map(async (id) => {
      const name = id.slice(id.lastIndexOf(":") + 1);
      const { status } = await api.get(url + path`/schedules/${name}/status`);
      return { name, status, nextMs: times.find((time) => time.id === id)?.time };
    }),
  );
}

/** @param {{ url: string }} props */
function Schedules({ url }) {
  /** @param {{ name: string, status: string }} schedule */
  function toggle({ name, status }) {
    const [label, icon] = status === "SUSPENDED" ? ["Resume", "start"] : ["Suspend", "pause"];
    return html`<${Button}
      label=${label}
      icon=${icon}
      needs="writer"
      run=${() => api.post(url + path`/schedules/${name}/${label.toLowerCase()}`)}
    />`;
  }
  return loaded(
    useLoad(() => readSchedules(url), [url], LIVE_MS),
    (schedules) =>
      table(
        schedules,
        [
          { title: "Schedule", look: "name", cell: ({ name }) => html`<strong>${name}</strong>` },
          { title: "State", cell: ({ status }) => html`<${Status} state=${status} />` },
          { title: "Next run", cell: ({ nextMs }) => (nextMs ? dateTime(nextMs) : "–") },
          { title: "Actions", look: "actions", cell: toggle },
        ],
        {
          stacks: true,
          empty: html`<${Empty}
            icon="clock"
            title="No schedules"
            text="Run it by hand, or give it schedules in the application and deploy again."
          />`,
        },
      ),
  );
}

/** @param {{ url: string }} props */
function CurrentStep({ url }) {
  const { data } = useLoad(() => api.get(`${url}/current`).catch(tolerate(404)), [url], LIVE_MS);
  return data && html`<p class="padded dot good">${`At step ${data.currentStep + 1}: ${data.currentAction.name}`}</p>`;
}

/** @param {import("./panel.js").PanelProps} props */
export function WorkflowPanel({ program, address }) {
  const url = programUrl(program);
  const tabs = [{ id: "schedules", label: "Schedules", content: html`<${Schedules} url=${url} />` }];
  return html`<${Panel} program=${program} address=${address} tabs=${tabs}
    >${isActive(program) ? html`<${CurrentStep} url=${url} />` : html`<${LastRun} url=${url} />`}<//
  >`;
}

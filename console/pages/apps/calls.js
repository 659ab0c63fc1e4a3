// Procedures and services, with forms that call them.

import { ApiError, api, path, request } from "../../lib/api.js";
import { programPath, programUrl } from "../../lib/catalog.js";
import { count, rate } from "../../lib/format.js";
import { isJson } from "../../lib/json.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../../lib/load.js";
import { readSeries, readTotals } from "../../lib/metrics.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Sparkline } from "../../ui/chart.js";
import { Field, useSubmit } from "../../ui/form.js";
import { Problem, loaded } from "../../ui/states.js";
import { alarming, table } from "../../ui/table.js";
import { Code } from "../../ui/value.js";
import { Panel, isActive } from "./panel.js";
import { LoadedScale } from "./scale.js";

/** @param {{ program: Program, call: (values: Record<string, string>) => Promise<import("../../lib/api.js").Reply>, children: View }} props */
function CallForm({ program, call, children }) {
  const [reply, setReply] = useState(/** @type {{ text: string, tookMs: number } | null} */ (null));
  const { busy, error, submit } = useSubmit(async (values) => {
    const beganMs = performance.now();
    const text = await (await call(values)).text();
    setReply({ text, tookMs: Math.round(performance.now() - beganMs) });
  });
  const status = error instanceof ApiError && error.status;
  const hint = isActive(program) ? "The reply appears here." : `Start ${program.name} to call it.`;
  return html`<div class="halves padded">
    <form class="stack" onSubmit=${submit}>
      ${children}
      <div><${Button} label="Call" icon="send" look="primary" busy=${busy} /></div>
    </form>
    <div class="reply" role="group" aria-label="Reply" aria-live="polite">
      ${
        error
          ? html`${Boolean(status) && html`<span class="chip bad">${status}</span>`}<${Problem} error=${error} />`
          : reply
            ? html`<span class="chip good">${`200 in ${count(reply.tookMs)} ms`}</span><${Code} text=${reply.text} />`
            : html`<p class="muted">${hint}</p>`
      }
    </div>
  </div>`;
}

/** @param {{ parts: { name: string, url: string, context: string }[] }} props */
function Instances({ parts }) {
  const metrics = (/** @type {string} */ metric) => parts.map(({ context }) => `${context}/query.${metric}`);
  async function read() {
    const [series, calls, failures] = await Promise.all([
      readSeries(metrics("requests")),
      readTotals(metrics("requests")),
      readTotals(metrics("failures")),
    ]);
    return parts.map((part, index) => ({
      ...part,
      series: series[index],
      calls: calls[index],
      failures: failures[index],
    }));
  }
  return loaded(useLoad(read, [metrics("").join()], LIVE_MS), (rows) =>
    table(
      rows,
      [
        { title: "Name", cell: ({ name }) => html`<strong>${name}</strong>` },
        { title: "Last minute", cell: ({ series }) => html`<${Sparkline} values=${series.values} />` },
        { title: "Rate", look: "number", cell: ({ series }) => rate(series.rate) },
        { title: "Calls", look: "number", cell: ({ calls }) => count(calls) },
        { title: "Failures", look: "number", cell: ({ failures }) => alarming(failures, "bad") },
        {
          title: "Instances",
          look: "number",
          cell: ({ url, name }) => html`<${LoadedScale} url=${url} name=${name} />`,
        },
      ],
      { key: ({ name }) => name },
    ),
  );
}

/** @param {import("./panel.js").PanelProps} props */
export function ProcedurePanel({ program, address }) {
  const url = programUrl(program);
  /** @type {import("../../lib/load.js").Loading<{ methods: string[] }>} */
  const procedure = useLoad(() => api.get(url), [url], SLOW_MS);
  // The text goes as it was typed, so that long numbers keep their digits.
  async function call(/** @type {Record<string, string>} */ { method, body }) {
    if (body.trim() && !isJson(body))
      throw new Error('the arguments are not JSON. Write an object like {"name": "value"}');
    return request("POST", url + path`/methods/${method}`, { body: body.trim() || "{}" });
  }
  const form = loaded(
    procedure,
    ({ methods }) =>
      html`<${CallForm} program=${program} call=${call}>
        <${Field} key=${methods.join()} label="Method" name="method" value=${methods[0]} options=${methods} />
        <${Field}
          label="Arguments"
          name="body"
          type="textarea"
          placeholder='{"name": "value"}'
          hint="A JSON object, or nothing"
        />
      <//>`,
  );
  const parts = [{ name: program.name, url, context: programPath(program) }];
  const tabs = [
    { id: "call", label: "Call", content: form },
    { id: "instances", label: "Instances", content: html`<${Instances} parts=${parts} />` },
  ];
  return html`<${Panel} program=${program} address=${address} tabs=${tabs} />`;
}

/** @param {import("./panel.js").PanelProps} props */
export function ServicePanel({ program, address }) {
  const url = programUrl(program);
  /** @type {import("../../lib/load.js").Loading<{ runnables: string[] }>} */
  const service = useLoad(() => api.get(url), [url], SLOW_MS);
  const [method, setMethod] = useState("GET");
  function call(/** @type {Record<string, string>} */ { target, body }) {
    const [route, ...rest] = target.replace(/^\//, "").split("?");
    const query = Object.fromEntries(new URLSearchParams(rest.join("?")));
    return request(method, `${url}/methods/${route.split("/").map(encodeURIComponent).join("/")}`, { query, body });
  }
  const form = html`<${CallForm} program=${program} call=${call}>
    <div class="request-line">
      <${Field}
        label="Method"
        value=${method}
        onChange=${setMethod}
        options=${["GET", "POST", "PUT", "PATCH", "DELETE"]}
      />
      <${Field} label="Path" name="target" placeholder="items/7?detail=full" />
    </div>
    ${method !== "GET" && html`<${Field} label="Body" name="body" type="textarea" />`}
  <//>`;
  const instances = loaded(service, ({ runnables }) => {
    const part = (/** @type {string} */ name) => ({
      name,
      url: url + path`/runnables/${name}`,
      context: programPath(program) + path`/runnables/${name}`,
    });
    return html`<${Instances} parts=${runnables.map(part)} />`;
  });
  const tabs = [
    { id: "call", label: "Call", content: form },
    { id: "instances", label: "Instances", content: instances },
  ];
  return html`<${Panel} program=${program} address=${address} tabs=${tabs} />`;
}

// Procedures and services, with forms that call them.

import { ApiError, api, path, request } from "../../lib/api.js";
import { programPath, programUrl } from "../../lib/catalog.js";
import { unlessSecret, useDraft } from "../../lib/draft.js";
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

/** @param {{ program: Program, call: () => Promise<import("../../lib/api.js").Reply>, children: View }} props */
function CallForm({ program, call, children }) {
  const [reply, setReply] = useState(/** @type {{ status: number, text: string, tookMs: number } | null} */ (null));
  const { busy, error, submit } = useSubmit(async () => {
    const beganMs = performance.now();
    const answer = await call();
    setReply({ status: answer.status, text: await answer.text(), tookMs: Math.round(performance.now() - beganMs) });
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
            ? html`<span class="chip good">${`${reply.status} in ${count(reply.tookMs)} ms`}</span
                ><${Code} text=${reply.text} />`
            : html`<p class="muted">${hint}</p>`
      }
    </div>
  </div>`;
}

/**
 * What is typed in a program's form, and the props that tie a field to a member of it.
 * @template {Record<string, string>} T
 * @param {Program} program
 * @param {T} initial
 */
function useCallDraft(program, initial) {
  const [typed, setTyped] = useDraft(`call${programPath(program)}`, initial, { secret: unlessSecret });
  const bind = (/** @type {keyof T} */ name) => ({
    value: typed[name],
    onChange: (/** @type {string} */ value) => setTyped((last) => ({ ...last, [name]: value })),
  });
  return { typed, bind };
}

/** Escapes what can't be in an address, and leaves the escapes that are there. @type {(text: string) => string} */
const encodeOnce = (text) => text.replace(/%(?![\da-f]{2})|[^\w%.~!$&()*+,;=:@/?-]/giu, encodeURIComponent);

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
        { title: "Name", look: "name", cell: ({ name }) => html`<strong>${name}</strong>` },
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
      { key: ({ name }) => name, stacks: true },
    ),
  );
}

/** @param {import("./panel.js").PanelProps} props */
export function ProcedurePanel({ program, address }) {
  const url = programUrl(program);
  /** @type {import("../../lib/load.js").Loading<{ methods: string[] }>} */
  const procedure = useLoad(() => api.get(url), [url], SLOW_MS);
  const { typed, bind } = useCallDraft(program, { method: "", body: "" });
  const methods = procedure.data?.methods ?? [];
  const method = methods.includes(typed.method) ? typed.method : methods[0];
  // The text goes as it was typed, so that long numbers keep their digits.
  async function call() {
    const { body } = typed;
    if (body.trim() && !isJson(body))
      throw new Error('the arguments are not JSON. Write an object like {"name": "value"}');
    return request("POST", url + path`/methods/${method}`, { body: body.trim() || "{}" });
  }
  const form = loaded(
    procedure,
    () =>
      html`<${CallForm} program=${program} call=${call}>
        <${Field} label="Method" ...${bind("method")} value=${method} options=${methods} />
        <${Field}
          label="Arguments"
          ...${bind("body")}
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
  const { typed, bind } = useCallDraft(program, { method: "GET", target: "", body: "" });
  const { method, target, body } = typed;
  function call() {
    const [route, query] = encodeOnce(target.replace(/^\//, "")).split(/(\?.*)/);
    return request(method, `${url}/methods/${route}`, { query, body: method === "GET" ? undefined : body });
  }
  const form = html`<${CallForm} program=${program} call=${call}>
    <div class="request-line">
      <${Field} label="Method" ...${bind("method")} options=${["GET", "POST", "PUT", "PATCH", "DELETE"]} />
      <${Field}
        label="Path"
        ...${bind("target")}
        hint="Sent as typed; what an address can't hold is escaped"
        placeholder="items/7?detail=full"
      />
    </div>
    ${method !== "GET" && html`<${Field} label="Body" ...${bind("body")} type="textarea" />`}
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

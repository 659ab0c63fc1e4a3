// An application: a panel for each of its programs, its data, and its versions.

import { api, scoped } from "../../lib/api.js";
import { programPath, readPrograms } from "../../lib/catalog.js";
import { dateTime } from "../../lib/format.js";
import { problemsOf, useHealth } from "../../lib/health.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { rollBack } from "../../shell/release.js";
import { Button } from "../../ui/button.js";
import { askToDestroy } from "../../ui/dialog.js";
import { UnreadHealth } from "../../ui/health.js";
import { Card, Heading, Reference } from "../../ui/page.js";
import { loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { toast } from "../../ui/toast.js";
import { ProcedurePanel, ServicePanel } from "./calls.js";
import { FlowPanel } from "./flow.js";
import { JobPanel, WorkflowPanel } from "./jobs.js";
import { isActive } from "./panel.js";
import { SendHelp } from "./send-help.js";
import { switchAll } from "./switch-all.js";

const PANELS = {
  flows: FlowPanel,
  procedures: ProcedurePanel,
  services: ServicePanel,
  mapreduce: JobPanel,
  workflows: WorkflowPanel,
};
/** The kinds that run until they are stopped, in the order in which they start: those that are called come first. */
const LASTING = ["services", "procedures", "flows"];

/** @param {{ url: string, name: string }} props */
function Versions({ url, name }) {
  /** @type {import("../../lib/load.js").Loading<AppVersion[]>} */
  const versions = useLoad(() => api.get(`${url}/versions`), [url], SLOW_MS);
  return html`<${Card} title="Versions">
    ${loaded(versions, (rows) =>
      table(
        rows,
        [
          {
            title: "Revision",
            look: "name",
            cell: ({ revision, version }) => (version ? `${revision} (${version})` : revision),
          },
          { title: "File", look: "name", cell: ({ archive }) => archive },
          { title: "Deployed", cell: ({ deployed }) => dateTime(deployed) },
          {
            title: "Actions",
            look: "actions",
            cell: ({ current, revision }) =>
              current
                ? html`<span class="chip good">current</span>`
                : html`<${Button}
                    label="Roll back"
                    icon="replay"
                    needs="writer"
                    run=${() => rollBack(name, revision)}
                  />`,
          },
        ],
        { stacks: true },
      ),
    )}
  <//>`;
}

/** @param {{ url: string }} props */
function Data({ url }) {
  /** @type {import("../../lib/load.js").Loading<Named[][]>} */
  const data = useLoad(() => Promise.all([api.get(`${url}/streams`), api.get(`${url}/datasets`)]), [url]);
  /** @type {(icon: string) => (named: Named) => View} */
  const reference =
    (icon) =>
    ({ name }) =>
      html`<${Reference} icon=${icon} href=${link([`${icon}s`, name])} label=${name} />`;
  return html`<${Card} title="Streams and datasets" padded>
    ${loaded(data, ([streams, datasets]) =>
      streams.length + datasets.length
        ? html`<div class="row loose">${streams.map(reference("stream"))}${datasets.map(reference("dataset"))}</div>`
        : html`<p class="muted">It declares none.</p>`,
    )}
  <//>`;
}

/** @param {{ name: string, within: string[] }} props `within` may name a program and its tab */
export function AppPage({ name, within: [kind, programName, tab] }) {
  const url = scoped`/apps/${name}`;
  /** @type {import("../../lib/load.js").Loading<[App, Program[]]>} */
  const all = useLoad(() => Promise.all([api.get(url), readPrograms(name)]), [url], LIVE_MS);
  const [app, programs = []] = all.data ?? [];
  const stopped = LASTING.flatMap((kind) => programs.filter((program) => program.kind === kind && !isActive(program)));
  const active = programs.filter(isActive);
  const flows = programs.filter(({ kind }) => kind === "flows");
  const { health, error } = useHealth();

  const remove = () =>
    askToDestroy(
      "Delete",
      name,
      "Its versions, queues, positions, dead letters, logs and metrics go with it. Its streams and datasets stay.",
      async () => {
        await api.delete(url);
        toast(`Deleted ${name}.`);
        go(link(["apps"]));
      },
    );

  /** @param {Program} program */
  function panel(program) {
    const isNamed = program.kind === kind && program.name === programName;
    const address = { isNamed, tab: isNamed ? tab : undefined, isFirst: program === programs[0] };
    return html`<${PANELS[program.kind]}
      key=${programPath(program)}
      program=${{ ...program, problems: problemsOf(health, program) }}
      address=${address}
    />`;
  }

  return html`<${Heading}
      title=${name}
      parent=${["Applications", link(["apps"])]}
      about=${app?.description}
      badge=${app?.version && html`<span class="chip">${app.version}</span>`}
    >
      ${
        app &&
        html`<a class="button" href=${link(["metadata", "apps", name])}>Metadata</a>
          <${Button} label="Delete" icon="trash" needs="writer" run=${remove} />
          ${active.length > 0 && html`<${Button} label="Stop all" icon="stop" needs="writer" run=${() => switchAll(active, "stop")} />`}
          ${stopped.length > 0 && html`<${Button} label="Start all" icon="start" look="primary" needs="writer" run=${() => switchAll(stopped, "start")} />`}`
      }
    <//>
    ${loaded(
      all,
      () =>
        html`<${UnreadHealth} error=${error} />${flows.map(panel)}
          <${SendHelp} url=${url} isFlowing=${!flows.length || flows.some(isActive)} />
          ${programs.filter((program) => !flows.includes(program)).map(panel)}
          <div class="columns"><${Versions} url=${url} name=${name} /><${Data} url=${url} /></div>`,
    )}`;
}

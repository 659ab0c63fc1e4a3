// What every kind of program has: a state, start and stop, and tabs for its log, history and arguments.

import { api } from "../../lib/api.js";
import { PROGRAM_KINDS, programLink, programUrl } from "../../lib/catalog.js";
import { furtherProblems } from "../../lib/health.js";
import { html, useEffect, useRef } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Problems } from "../../ui/health.js";
import { Icon } from "../../ui/icon.js";
import { Tabs } from "../../ui/page.js";
import { Notice, Status } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { Arguments, askAboutArguments, hasUnsavedArguments } from "./arguments.js";
import { Logs } from "./logs.js";
import { History } from "./runs.js";

/** How long the panels above a linked one may go on growing, as their data arrives. */
const SETTLE_MS = 1500;

/**
 * @typedef {{ isNamed: boolean, isFirst: boolean, tab?: string }} Address what the page's address says of a program
 * @typedef {{ program: Program, address: Address }} PanelProps
 * @typedef {{ id: string, label: string, alarm?: string, content: View }} PanelTab
 */

/** @type {(program: Program) => boolean} */
export const isActive = ({ status }) => status !== "STOPPED" && status !== "FAILED";

/** @param {{ program: Program }} props */
export function StartOrStop({ program }) {
  const isLasting = Boolean(PROGRAM_KINDS[program.kind].metric);
  const [action, label] = isActive(program) ? ["stop", "Stop"] : ["start", isLasting ? "Start" : "Run"];
  const url = programUrl(program);
  async function send() {
    await api.post(`${url}/${action}`);
    // A short run is over before its state is read again.
    if (label === "Run") toast(`Started a run of ${program.name}.`);
  }
  const run = () =>
    action === "start" && hasUnsavedArguments(url) ? askAboutArguments(url, program.name, send) : send();
  return html`<${Button} label=${label} icon=${action} needs="writer" run=${run} />`;
}

/** Brings the panel that a link names into view. @param {boolean} isWanted */
function useArrival(isWanted) {
  const ref = useRef(/** @type {HTMLElement | null} */ (null));
  useEffect(() => {
    if (!isWanted) return;
    const observer = new ResizeObserver(() => ref.current?.scrollIntoView());
    observer.observe(document.body);
    setTimeout(() => observer.disconnect(), SETTLE_MS);
    return () => observer.disconnect();
  }, []);
  return ref;
}

/** @param {PanelProps & { tabs?: PanelTab[], children?: View }} props */
export function Panel({ program, address, tabs: own = [], children }) {
  const [url, { label, icon }] = [programUrl(program), PROGRAM_KINDS[program.kind]];
  const tabs = [
    ...own,
    { id: "logs", label: "Logs", content: html`<${Logs} url=${url} name=${program.name} />` },
    { id: "history", label: "History", content: html`<${History} url=${url} />` },
    { id: "arguments", label: "Arguments", content: html`<${Arguments} url=${url} />` },
  ];
  const problems = furtherProblems(program);
  // The address names one panel's tab. The others keep theirs.
  const chosen = useRef(address.tab);
  if (address.isNamed) chosen.current = address.tab;
  const current = tabs.find(({ id }) => id === (chosen.current ?? own[0]?.id ?? "history")) ?? tabs[0];
  return html`<section
    class="card panel"
    aria-label=${program.name}
    ref=${useArrival(address.isNamed && !address.isFirst)}
  >
    <header>
      <div class="row nowrap">
        <span class="emblem"><${Icon} name=${icon} /></span>
        <div>
          <h2>${program.name}</h2>
          <small>${[label, program.description].filter(Boolean).join(" · ")}</small>
        </div>
      </div>
      <div class="row">
        <${Status} state=${program.status} error=${program.error} problems=${program.problems} /><${StartOrStop}
          program=${program}
        />
      </div>
    </header>
    ${program.error && html`<${Notice}>${program.error}<//>`}
    ${problems.length > 0 && html`<${Problems} problems=${problems} />`} ${children}
    <${Tabs}
      label=${`About ${program.name}`}
      current=${current.id}
      tabs=${tabs.map((tab) => ({ ...tab, href: programLink(program, tab.id) }))}
    />
    <div key=${current.id}>${current.content}</div>
  </section>`;
}

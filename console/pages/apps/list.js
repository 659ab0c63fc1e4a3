// The applications of the namespace.

import { api, scoped } from "../../lib/api.js";
import { PROGRAM_KINDS, programLink, readPrograms } from "../../lib/catalog.js";
import { problemsOf, useHealth } from "../../lib/health.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { DeployButton, NoApps } from "../../shell/deploy.js";
import { Filter, filtered } from "../../ui/filter.js";
import { UnreadHealth } from "../../ui/health.js";
import { Icon } from "../../ui/icon.js";
import { Card, Heading, Reference } from "../../ui/page.js";
import { Status, loaded } from "../../ui/states.js";

/** @param {{ app: App, programs: Program[], health?: Health }} props */
const AppCard = ({ app, programs, health }) =>
  html`<section class="card stack padded" aria-label=${app.name}>
    <div class="row nowrap">
      <span class="emblem"><${Icon} name="app" /></span>
      <div>
        <h2 class="row">
          <a href=${link(["apps", app.name])}>${app.name}</a
          >${app.version && html`<span class="chip">${app.version}</span>`}
        </h2>
        <p class="muted">${app.description}</p>
      </div>
    </div>
    <ul class="stack tight">
      ${programs.map(
        (program) =>
          html`<li class="row nowrap between">
            <${Reference} icon=${PROGRAM_KINDS[program.kind].icon} href=${programLink(program)} label=${program.name} />
            <${Status} state=${program.status} error=${program.error} problems=${problemsOf(health, program)} />
          </li>`,
      )}
    </ul>
  </section>`;

export function AppsPage() {
  /** @type {import("../../lib/load.js").Loading<[App[], Program[]]>} */
  const all = useLoad(() => Promise.all([api.get(scoped`/apps`), readPrograms()]), [], LIVE_MS);
  const { health, error } = useHealth();
  return html`<${Heading} title="Applications" about="Drop a module or a zip on any page to deploy it"
      ><${Filter} /><${DeployButton}
    /><//>
    <${UnreadHealth} error=${error} />
    ${loaded(all, ([apps, programs]) =>
      filtered(
        apps,
        ({ name, description }) => `${name} ${description ?? ""}`,
        (shown) =>
          shown.length
            ? html`<div class="tiles">
                ${shown.map((app) => html`<${AppCard} key=${app.name} app=${app} health=${health} programs=${programs.filter((program) => program.app === app.name)} />`)}
              </div>`
            : html`<${Card}><${NoApps} /><//>`,
      ),
    )}`;
}

// One connector: choosing its class, and then its state, its settings and what it has set aside.

import { api, scoped } from "../../lib/api.js";
import { useDraft, writeDraft } from "../../lib/draft.js";
import { ago, count, rate, sentence, size } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { amended, go, link, parameter } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { DeadLetters } from "../../ui/dead-letters.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Icon } from "../../ui/icon.js";
import { Card, Figure, Heading, Tabs } from "../../ui/page.js";
import { Empty, Notice, loaded } from "../../ui/states.js";
import { Switch, action } from "./actions.js";
import { draftKey, folderKeys, unsavedKeys } from "./edits.js";
import { StageStatus, rejectsOf } from "./members.js";
import { RejectedFiles } from "./rejected-files.js";
import { SettingsForm } from "./settings.js";
import { counter, findClass, measured, readClasses, rejectsLink } from "./stages.js";

/** @type {Record<string, string>} */
const PURPOSES = {
  "folder-source": "CSV and JSON Lines files in a local folder",
  "ftp-source": "CSV and JSON Lines files on an FTP server",
  "jdbc-source": "New rows of a PostgreSQL, MySQL or SQLite table",
  "perf-source": "Made-up rows, for trials",
  "folder-sink": "Files in a local folder",
  "ftp-sink": "Files on an FTP server",
  "hdfs-sink": "Files in HDFS",
  "jdbc-sink": "A PostgreSQL, MySQL or SQLite table",
  "dataset-sink": "A dataset of this namespace",
  "webhook-sink": "Batches of rows, posted to a URL",
};

/** @param {{ title: string, classes: ConnectorClass[] }} props */
const ClassChoice = ({ title, classes }) =>
  html`<h2>${title}</h2>
    <div class="tiles">
      ${classes.map(
        ({ shortName }) =>
          html`<a class="card choice" href=${amended({ class: shortName })}>
            <span class="emblem"><${Icon} name="connector" /></span>
            <span><strong>${shortName}</strong><small>${PURPOSES[shortName]}</small></span>
          </a>`,
      )}
    </div>`;

export function NewConnectorPage() {
  const classes = useLoad(readClasses, []);
  const chosen = findClass(classes.data ?? [], parameter("class"));
  if (chosen) {
    return html`<${Heading}
        title=${`New ${chosen.shortName}`}
        about=${PURPOSES[chosen.shortName]}
        parent=${["All classes", link(["connectors", "new"])]}
      />
      <${Card}><${SettingsForm} key=${chosen.shortName} connectorClass=${chosen} /><//>`;
  }
  return html`<${Heading} title="New connector" parent=${["Connectors", link(["connectors"])]} /> ${loaded(
      classes,
      (all) =>
        html`<${ClassChoice} title="Read into topics from" classes=${all.filter(({ kind }) => kind === "source")} />
          <${ClassChoice} title="Write topics to" classes=${all.filter(({ kind }) => kind === "sink")} />`,
    )}`;
}

/** @param {{ connector: Connector & { rate?: number } }} props */
function Progress({ connector }) {
  const { state, error, lastError, lastProgress, lag } = connector;
  const [bytes, rejected] = [counter(connector, "bytes"), counter(connector, "rejected")];
  const rejects = rejectsOf(connector);
  return html`${error && html`<${Notice}>${sentence(error)}<//>`}
  ${rejects && html`<${Notice} tone="warn">It has <a href=${rejectsLink(connector)}>${rejects}</a>.<//>`}
  ${!error && lastError && html`<${Notice} tone="warn">${`Its last error was ${ago(lastError.time)}: ${lastError.message}`}<//>`}
  ${
    state &&
    html`<div class="figures">
      <${Figure} label="Rate" value=${rate(connector.rate)} note=${lastProgress && `last rows ${ago(lastProgress)}`} />
      <${Figure}
        label="Rows"
        value=${count(counter(connector, "rows"))}
        note=${`${size(bytes ?? 0)} since it started`}
      />
      ${lag !== undefined && html`<${Figure} label="Lag" value=${count(lag)} />`}
      <${Figure} label="Rejected" value=${count(rejected)} note="since it started" tone=${rejected && "bad"} />
    </div>`
  }`;
}

/** @param {{ connector: Connector, classes: ConnectorClass[] }} props */
function Details({ connector, classes }) {
  const { id, name, className, deadLetters = 0, rejectedFiles = 0 } = connector;
  const found = findClass(classes, className);
  // The tab tells of unsaved edits as they are made.
  useDraft(draftKey(connector), {});
  const readsFiles = Boolean(found && folderKeys(found));
  /** @type {(id: string, label: string, total: number) => import("../../ui/page.js").Tab} */
  const list = (id, label, total) => ({
    id,
    label,
    href: amended({ tab: id }),
    alarm: total ? count(total) : undefined,
  });
  const tabs = [
    {
      id: "settings",
      label: "Settings",
      href: amended({ tab: "" }),
      alarm: unsavedKeys(connector, found).length ? "unsaved" : undefined,
    },
    // A source of files rejects them whole, and so makes no dead letters.
    ...(readsFiles || rejectedFiles ? [list("rejected-files", "Rejected files", rejectedFiles)] : []),
    ...(!readsFiles || deadLetters ? [list("dead-letters", "Dead letters", deadLetters)] : []),
  ];
  const asked = parameter("tab");
  const current = (tabs.find((tab) => tab.id === asked) ?? tabs[asked === "dead-letters" ? 1 : 0]).id;

  function content() {
    if (current === "rejected-files") return html`<${RejectedFiles} connector=${connector} />`;
    if (current === "dead-letters") {
      const url = scoped`/v0/connectors/${id}/dead-letters`;
      return html`<${DeadLetters} url=${url} owner=${name} total=${deadLetters} canReplay=${found?.kind === "sink"} />`;
    }
    if (found) return html`<${SettingsForm} connectorClass=${found} connector=${connector} />`;
    const text = "Delete it and create another, or set connector.class through the API.";
    return html`<${Empty} icon="alert" title="Its class is unknown" text=${text} />`;
  }
  return html`<${Card}><${Tabs} label=${`About ${name}`} tabs=${tabs} current=${current} />${content()}<//>`;
}

/** @param {{ id: string }} props */
export function ConnectorPage({ id }) {
  const url = scoped`/v0/connectors/${id}`;
  /** @type {import("../../lib/load.js").Loading<Connector>} */
  const loading = useLoad(() => api.get(url).then(measured), [url], LIVE_MS);
  const [connector, classes] = [loading.data, useLoad(readClasses, [])];
  const remove = () =>
    askToDestroy(
      "Delete",
      connector?.name ?? id,
      "Its position, its dead letters and its list of rejected files go with it.",
      () =>
        api.delete(url).then(() => {
          writeDraft(draftKey({ id }), undefined);
          go(link(["connectors"]));
        }),
    );
  return html`<${Heading}
      title=${connector?.name ?? "Connector"}
      parent=${["Connectors", link(["connectors"])]}
      about=${connector?.className}
      badge=${connector && html`<${StageStatus} stages=${[connector]} />`}
    >
      ${
        connector &&
        html`<${Button} label="Delete" icon="trash" needs="admin" run=${remove} />
          ${connector.state === "FAILED" && action(connector, "Start")}
          ${connector.state === "PAUSED" ? action(connector, "Resume") : connector.state === "RUNNING" && action(connector, "Pause")}
          <${Switch} connector=${connector} />`
      }
    <//>
    ${loaded(
      loading,
      (connector) =>
        html`<${Progress}
            connector=${connector}
          />${loaded(classes, (classes) => html`<${Details} connector=${connector} classes=${classes} />`)}`,
    )}`;
}

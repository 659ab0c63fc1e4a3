// One connector: choosing its class, and then its state, settings and dead letters.

import { api, scoped } from "../../lib/api.js";
import { ago, count, rate, size } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { amended, go, link, parameter } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { DeadLetters } from "../../ui/dead-letters.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Icon } from "../../ui/icon.js";
import { Card, Figure, Heading, Tabs } from "../../ui/page.js";
import { Empty, Notice, Status, loaded } from "../../ui/states.js";
import { SettingsForm } from "./settings.js";
import { counter, findClass, measured, readClasses } from "./stages.js";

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

/** @type {(connector: Connector, label: string, icon: string) => View} */
const action = ({ id }, label, icon) =>
  html`<${Button}
    label=${label}
    icon=${icon}
    needs="writer"
    run=${() => api.put(scoped`/v0/connectors/${id}/${label.toLowerCase()}`)}
  />`;

/** @param {{ connector: Connector }} props */
export const Switch = ({ connector }) =>
  connector.state ? action(connector, "Stop", "stop") : action(connector, "Start", "start");

/** @param {{ connector: Connector & { rate?: number } }} props */
function Progress({ connector }) {
  const { state, error, lastError, lastProgress, lag } = connector;
  const [bytes, rejected] = [counter(connector, "bytes"), counter(connector, "rejected")];
  return html`${error && html`<${Notice}>${error}<//>`}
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
      <${Figure} label="Rejected" value=${count(rejected)} tone=${rejected && "bad"} />
    </div>`
  }`;
}

/** @param {{ connector: Connector, classes: ConnectorClass[] }} props */
function Details({ connector, classes }) {
  const { id, name, className, deadLetters = 0, lastModified } = connector;
  const found = findClass(classes, className);
  const current = parameter("tab") === "dead-letters" ? "dead-letters" : "settings";
  const tabs = [
    { id: "settings", label: "Settings", href: amended({ tab: "" }) },
    {
      id: "dead-letters",
      label: "Dead letters",
      href: amended({ tab: "dead-letters" }),
      alarm: deadLetters ? count(deadLetters) : undefined,
    },
  ];
  return html`<${Card}>
    <${Tabs} label=${`About ${name}`} tabs=${tabs} current=${current} />
    ${
      current === "dead-letters"
        ? html`<${DeadLetters}
            url=${scoped`/v0/connectors/${id}/dead-letters`}
            owner=${name}
            total=${deadLetters}
            canReplay=${found?.kind === "sink"}
          />`
        : found
          ? html`<${SettingsForm} key=${lastModified} connectorClass=${found} connector=${connector} />`
          : html`<${Empty}
              icon="alert"
              title="Its class is unknown"
              text="Delete it and create another, or set connector.class through the API."
            />`
    }
  <//>`;
}

/** @param {{ id: string }} props */
export function ConnectorPage({ id }) {
  const url = scoped`/v0/connectors/${id}`;
  /** @type {import("../../lib/load.js").Loading<Connector>} */
  const loading = useLoad(() => api.get(url).then(measured), [url], LIVE_MS);
  const [connector, classes] = [loading.data, useLoad(readClasses, [])];
  const remove = () =>
    askToDestroy("Delete", connector?.name ?? id, "Its position and its dead letters go with it.", () =>
      api.delete(url).then(() => go(link(["connectors"]))),
    );
  return html`<${Heading}
      title=${connector?.name ?? "Connector"}
      parent=${["Connectors", link(["connectors"])]}
      about=${connector?.className}
      badge=${connector && html`<${Status} state=${connector.state} error=${connector.error} />`}
    >
      ${
        connector &&
        html`<${Button} label="Delete" icon="trash" needs="admin" run=${remove} />
          ${connector.state === "FAILED" && action(connector, "Start", "start")}
          ${connector.state === "PAUSED" ? action(connector, "Resume", "start") : connector.state === "RUNNING" && action(connector, "Pause", "pause")}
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

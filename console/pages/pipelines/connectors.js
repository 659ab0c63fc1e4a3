// The connectors of the namespace, and the connections that they use.

import { findTopic, readTopics } from "../../lib/catalog.js";
import { count, rate, sentence } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Filter, filtered } from "../../ui/filter.js";
import { Card, Chips, Heading, Reference } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Connections, readConnections } from "./connections.js";
import { Switch } from "./actions.js";
import { StageStatus, rejectsOf } from "./members.js";
import { counter, readConnectors, rejectsLink } from "./stages.js";

/** @param {{ connector: Connector }} props */
function State({ connector }) {
  const [{ error }, rejects] = [connector, rejectsOf(connector)];
  return html`<div class="connector-state">
    <${StageStatus} stages=${[connector]} />
    ${error && html`<small class="toned bad" title=${error}>${sentence(error)}</small>`}
    ${rejects && html`<small><a class="toned bad" href=${rejectsLink(connector)}>${rejects}</a></small>`}
  </div>`;
}

export function ConnectorsPage() {
  const all = useLoad(() => Promise.all([readConnectors(), readTopics(), readConnections()]), [], LIVE_MS);
  const empty = html`<${Empty}
    icon="connector"
    title="No connectors yet"
    text="Create one to move rows between a topic and files, FTP, HDFS, a database, a dataset or a webhook."
  />`;
  return html`<${Heading} title="Connectors" about="Sources and sinks that move rows between topics and other systems">
      <${Filter} /><${Button}
        label="New connector"
        icon="add"
        look="primary"
        needs="admin"
        run=${() => go(link(["connectors", "new"]))}
      />
    <//>
    ${loaded(
      all,
      ([connectors, topics, connections]) =>
        html`<${Card}>
            ${filtered(
              connectors,
              ({ name, className }) => `${name} ${className}`,
              (rows) =>
                table(
                  rows,
                  [
                    {
                      title: "Name",
                      cell: ({ id, name, className }) =>
                        html`<${Reference}
                          icon="connector"
                          href=${link(["connectors", id])}
                          label=${name}
                          note=${className?.split(".").at(-1)}
                        />`,
                    },
                    { title: "State", cell: (connector) => html`<${State} connector=${connector} />` },
                    {
                      title: "Topics",
                      cell: ({ runningTopics, topics: named }) =>
                        html`<${Chips}
                          items=${(runningTopics ?? named).map((name) => findTopic(topics, name)?.name ?? `${name} (not found)`)}
                        />`,
                    },
                    { title: "Rate", look: "number", cell: (connector) => rate(connector.rate) },
                    { title: "Rows", look: "number", cell: (connector) => count(counter(connector, "rows")) },
                    { title: "Lag", look: "number", cell: ({ lag }) => count(lag) },
                    {
                      title: "Actions",
                      look: "actions",
                      cell: (connector) => html`<${Switch} connector=${connector} />`,
                    },
                  ],
                  { key: ({ id }) => id, empty, stacks: true },
                ),
            )}
          <//>
          <${Connections} connections=${connections} connectors=${connectors} />`,
    )}`;
}

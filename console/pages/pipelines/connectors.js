// The connectors of the namespace, and the connections that they use.

import { findTopic, readTopics } from "../../lib/catalog.js";
import { count, rate } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Filter, filtered } from "../../ui/filter.js";
import { Card, Chips, Heading, Reference } from "../../ui/page.js";
import { Empty, Status, loaded } from "../../ui/states.js";
import { alarming, table } from "../../ui/table.js";
import { Connections, readConnections } from "./connections.js";
import { Switch } from "./connector.js";
import { counter, readConnectors } from "./stages.js";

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
                    {
                      title: "Topics",
                      cell: (connector) =>
                        html`<${Chips}
                          items=${connector.topics.map((name) => findTopic(topics, name)?.name ?? name)}
                        />`,
                    },
                    { title: "State", cell: ({ state, error }) => html`<${Status} state=${state} error=${error} />` },
                    { title: "Rate", look: "number", cell: (connector) => rate(connector.rate) },
                    { title: "Rows", look: "number", cell: (connector) => count(counter(connector, "rows")) },
                    { title: "Lag", look: "number", cell: ({ lag }) => count(lag) },
                    {
                      title: "Dead letters",
                      look: "number",
                      cell: ({ deadLetters = 0 }) => alarming(deadLetters, "bad"),
                    },
                    {
                      title: "Actions",
                      look: "actions",
                      cell: (connector) => html`<${Switch} connector=${connector} />`,
                    },
                  ],
                  { key: ({ id }) => id, empty },
                ),
            )}
          <//>
          <${Connections} connections=${connections} />`,
    )}`;
}

// Stored connections to FTP servers, HDFS and databases, which connectors refer to.

import { api, scoped } from "../../lib/api.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { ask, askToDestroy } from "../../ui/dialog.js";
import { Card } from "../../ui/page.js";
import { table } from "../../ui/table.js";

const URL_FORMS =
  "Like jdbc:postgresql://host:5432/shop, jdbc:mysql://host:3306/shop, or jdbc:sqlite:/srv/files/shop.db with a path within the server's --connector-roots";
const PASSWORD = { label: "Password", name: "password", type: "password", autocomplete: "new-password" };

/** @type {Record<string, { label: string, fields: (import("../../ui/form.js").FieldProps & { name: string })[] }>} */
const KINDS = {
  jdbc: {
    label: "Database",
    fields: [{ label: "URL", name: "url", hint: URL_FORMS, required: true }, { label: "User", name: "user" }, PASSWORD],
  },
  ftp: {
    label: "FTP",
    fields: [
      { label: "Host", name: "hostname", required: true },
      { label: "Port", name: "port", type: "number", value: "21", required: true },
      { label: "User", name: "user", required: true },
      { ...PASSWORD, required: true },
    ],
  },
  hdfs: { label: "HDFS", fields: [{ label: "URI", name: "uri", placeholder: "hdfs://host:8020", required: true }] },
};

/** @typedef {Record<string, string>} Connection with its `kind`, `id` and `name` */

/** @returns {Promise<Connection[]>} */
export async function readConnections() {
  const ofKind = async (/** @type {string} */ kind) =>
    (await api.get(scoped`/v0/${kind}`)).map((/** @type {Connection} */ found) => ({ ...found, kind }));
  return (await Promise.all(Object.keys(KINDS).map(ofKind))).flat();
}

/**
 * A connection's address, without what follows a `?` or stands before an `@`, which may be a password.
 * @type {(connection: Connection) => string}
 */
export const addressOf = ({ url, uri, hostname, port }) =>
  (url ?? uri)?.replace(/\/\/.*@/, "//").replace(/[?;].*/, "") ?? `${hostname}:${port}`;

/** @type {(kind: string, connection?: Connection) => void} */
function edit(kind, connection) {
  const fields = [{ label: "Name", name: "name", required: true, value: "" }, ...KINDS[kind].fields];
  ask({
    title: connection ? `Change ${connection.name}` : `New connection: ${KINDS[kind].label}`,
    fields: fields.map((field) => ({ ...field, value: String(connection?.[field.name] ?? field.value ?? "") })),
    verb: "Save",
    run(values) {
      const json = { ...values, ...(values.port && { port: Number(values.port) }) };
      return api.post(connection ? scoped`/v0/${kind}/${connection.id}` : scoped`/v0/${kind}`, { json });
    },
  });
}

/** @param {{ connections: Connection[], connectors: Connector[] }} props */
export function Connections({ connections, connectors }) {
  /** @param {Connection} connection */
  function remove({ kind, id, name }) {
    const users = connectors.filter(({ settings }) => settings[`${kind}.id`] === id).map(({ name }) => name);
    const text = users.length ? `These connectors use it: ${users.join(", ")}.` : "No connector uses it.";
    askToDestroy("Delete", name, text, () => api.delete(scoped`/v0/${kind}/${id}`));
  }
  const tools = Object.entries(KINDS).map(
    ([kind, { label }]) => html`<${Button} label=${label} icon="add" needs="admin" run=${() => edit(kind)} />`,
  );
  return html`<${Card} title="Connections" tools=${tools}>
    ${table(
      connections,
      [
        { title: "Name", look: "name", cell: ({ name }) => html`<strong>${name}</strong>` },
        { title: "Kind", cell: ({ kind }) => KINDS[kind].label },
        {
          title: "Address",
          look: "wide",
          cell: (connection) => html`<span class="value">${addressOf(connection)}</span>`,
        },
        {
          title: "Actions",
          look: "actions",
          cell: (connection) =>
            html`<${Button}
                iconOnly
                look="plain"
                icon="edit"
                label=${`Change ${connection.name}`}
                needs="admin"
                run=${() => edit(connection.kind, connection)}
              />
              <${Button}
                iconOnly
                look="plain"
                icon="trash"
                label=${`Delete ${connection.name}`}
                needs="admin"
                run=${() => remove(connection)}
              />`,
        },
      ],
      {
        key: ({ id }) => id,
        stacks: true,
        empty: html`<p class="padded muted">
          Store an address and a log-in once, and choose it in any connector's form.
        </p>`,
      },
    )}
  <//>`;
}

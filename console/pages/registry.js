// The service registry: services, configuration values, and the feed of their changes.

import { api, path, tolerate } from "../lib/api.js";
import { ago, duration } from "../lib/format.js";
import { LIVE_MS, useLoad } from "../lib/load.js";
import { link, route } from "../lib/route.js";
import { html } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { ask, askToDestroy } from "../ui/dialog.js";
import { Filter, filtered } from "../ui/filter.js";
import { Card, Chips, Heading, Tabs } from "../ui/page.js";
import { askToReplace } from "../ui/replace.js";
import { Empty, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { Value } from "../ui/value.js";
import { Feed } from "./registry-feed.js";

/**
 * @typedef {{ id: string, tags: string[], metadata: Record<string, string>, heartbeat_timeout: number, last_seen: number | null }} Service
 * @typedef {{ id: string, value: string }} Setting
 */

const base = () => path`/v1.0/${route.value.namespace}`;

/** All of a list, whose length the registry's own limits bound. @type {(list: string) => Promise<any[]>} */
export async function readRegistry(list) {
  const [url, all] = [base() + list, /** @type {any[]} */ ([])];
  for (let marker = ""; marker !== null;) {
    const { values, metadata } = await api.get(url, { query: { limit: 1000, marker } });
    all.push(...values);
    marker = metadata.next_marker;
  }
  return all;
}

/** The server lists its own running services, which send no heartbeats. @type {(service: Service) => boolean} */
const isBuiltIn = ({ tags, metadata }) => tags.includes("flowstead") && "path" in metadata;

function Services() {
  /** @type {import("../lib/load.js").Loading<Service[]>} */
  const services = useLoad(() => readRegistry("/services"), [], LIVE_MS);
  const remove = (/** @type {Service} */ { id }) =>
    askToDestroy("Remove", id, "Its heartbeats will be refused until it registers again.", () =>
      api.delete(base() + path`/services/${id}`),
    );
  const empty = html`<${Empty}
    icon="registry"
    title="No services are registered"
    text="A service registers itself, and stays listed while it sends heartbeats:"
    command=${`curl ${location.origin}${base()}/services -d '{"id": "db1", "heartbeat_timeout": 30}'`}
  />`;
  /** @param {Service} service */
  function heartbeat(service) {
    if (isBuiltIn(service)) return html`<span class="muted">not needed</span>`;
    return html`${service.last_seen ? ago(service.last_seen) : "none yet"}<small
        >${`time-out ${duration(service.heartbeat_timeout)}`}</small
      >`;
  }
  return loaded(services, (all) =>
    filtered(
      all,
      ({ id, tags }) => `${id} ${tags.join(" ")}`,
      (rows) =>
        table(
          rows,
          [
            { title: "Service", look: "narrow", cell: ({ id }) => html`<strong class="dot good">${id}</strong>` },
            { title: "Tags", cell: ({ tags }) => html`<${Chips} items=${tags} />` },
            {
              title: "Metadata",
              cell: ({ metadata }) =>
                html`<${Chips} items=${Object.entries(metadata).map((pair) => pair.join(": "))} />`,
            },
            { title: "Last heartbeat", look: "narrow", cell: heartbeat },
            {
              title: "Actions",
              look: "actions",
              cell: (service) =>
                !isBuiltIn(service) &&
                html`<${Button}
                  iconOnly
                  look="plain"
                  icon="trash"
                  label=${`Remove ${service.id}`}
                  needs="writer"
                  run=${() => remove(service)}
                />`,
            },
          ],
          { key: ({ id }) => id, empty },
        ),
    ),
  );
}

/** @type {(id: string) => string} */
const settingUrl = (id) => base() + path`/configuration/${id}`;

/**
 * Asks before it overwrites a value other than the one that was seen.
 * @type {(id: string, value: string, seen?: string) => Promise<void>}
 */
async function saveSetting(id, value, seen) {
  const url = settingUrl(id);
  const save = () => api.put(url, { json: { value } });
  const stored = (await api.get(url).catch(tolerate(404)))?.value;
  if ([undefined, seen, value].includes(stored)) return save();
  askToReplace(id, stored, value, save);
}

/** @param {Setting} [setting] */
function editSetting(setting) {
  const value = { label: "Value", name: "value", type: "textarea", value: setting?.value, required: true };
  const id = {
    label: "Id",
    name: "id",
    hint: "A name, perhaps within namespaces, like /production/database/port",
    required: true,
  };
  ask({
    title: setting ? `Change ${setting.id}` : "Set a value",
    fields: setting ? [value] : [id, value],
    verb: "Save",
    run: (given) => saveSetting(setting?.id ?? given.id.trim(), given.value, setting?.value),
  });
}

function Configuration() {
  /** @type {import("../lib/load.js").Loading<Setting[]>} */
  const settings = useLoad(() => readRegistry("/configuration"), [], LIVE_MS);
  const remove = (/** @type {Setting} */ { id }) =>
    askToDestroy("Delete", id, "Programs that read it will get null.", () => api.delete(settingUrl(id)));
  const empty = html`<${Empty}
    icon="registry"
    title="No configuration values"
    text="Set a value, and programs can read it with ctx.config(id)."
  />`;
  return loaded(settings, (all) =>
    filtered(
      all,
      ({ id }) => id,
      (rows) =>
        table(
          rows,
          [
            { title: "Id", look: "name", cell: ({ id }) => html`<strong>${id}</strong>` },
            { title: "Value", look: "wide", cell: ({ value }) => html`<${Value} text=${value} />` },
            {
              title: "Actions",
              look: "actions",
              cell: (setting) =>
                html`<${Button}
                    iconOnly
                    look="plain"
                    icon="edit"
                    label=${`Change ${setting.id}`}
                    needs="writer"
                    run=${() => editSetting(setting)}
                  />
                  <${Button}
                    iconOnly
                    look="plain"
                    icon="trash"
                    label=${`Delete ${setting.id}`}
                    needs="writer"
                    run=${() => remove(setting)}
                  />`,
            },
          ],
          { key: ({ id }) => id, empty },
        ),
    ),
  );
}

const Events = () => html`<${Feed} url=${`${base()}/events`} />`;

const TABS = [
  { id: "services", label: "Services", content: Services },
  { id: "configuration", label: "Configuration", content: Configuration },
  { id: "events", label: "Events", content: Events },
];

/** @param {{ tab?: string }} props */
export function RegistryPage({ tab }) {
  const current = TABS.find(({ id }) => id === tab) ?? TABS[0];
  return html`<${Heading}
      title="Registry"
      about="Services that announce themselves, and the configuration that they share"
    >
      <${Filter} />
      ${current.content === Configuration && html`<${Button} label="Set a value" icon="add" look="primary" needs="writer" run=${() => editSetting()} />`}
    <//>
    <${Card}>
      <${Tabs}
        label="Registry"
        current=${current.id}
        tabs=${TABS.map((tab) => ({ ...tab, href: link(["registry", tab.id]) }))}
      />
      <${current.content} />
    <//>`;
}

// The service registry: services, configuration values, and the feed of their changes.

import { api, path } from "../lib/api.js";
import { ago, duration, moment } from "../lib/format.js";
import { toJson } from "../lib/json.js";
import { LIVE_MS, useLoad } from "../lib/load.js";
import { link, route } from "../lib/route.js";
import { html, useRef } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { ask, askToDestroy } from "../ui/dialog.js";
import { Filter, filtered } from "../ui/filter.js";
import { Card, Chips, Heading, Tabs } from "../ui/page.js";
import { Empty, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { Value } from "../ui/value.js";

const EVENTS_SHOWN_MAX = 200;
const PAGES_MAX = 20;

/**
 * @typedef {{ id: string, tags: string[], metadata: Record<string, string>, heartbeat_timeout: number, last_seen: number | null }} Service
 * @typedef {{ id: string, value: string }} Setting
 * @typedef {{ id: string, timestamp: number, type: string, payload: Record<string, any> }} Change
 */

const base = () => path`/v1.0/${route.value.namespace}`;

/** A list of the registry, from a marker on. @type {(list: string, marker?: string) => Promise<any[]>} */
export async function readRegistry(list, marker) {
  const url = base() + list;
  const all = [];
  for (let pages = 0; pages < PAGES_MAX; pages += 1) {
    const { values, metadata } = await api.get(url, { query: { limit: 1000, marker } });
    all.push(...values);
    marker = metadata.next_marker;
    if (!marker) break;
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
    run: (given) => api.put(settingUrl(setting?.id ?? given.id.trim()), { json: { value: given.value } }),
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
            { title: "Id", cell: ({ id }) => html`<strong>${id}</strong>` },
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

function Events() {
  const known = useRef(/** @type {Change[]} */ ([]));
  // A marker's own event comes again.
  async function readMore() {
    const before = known.current;
    const more = await readRegistry("/events", before.at(-1)?.id);
    known.current = [...before, ...more.filter(({ id }) => id !== before.at(-1)?.id)].slice(-EVENTS_SHOWN_MAX);
    return known.current.toReversed();
  }
  const subject = (/** @type {Change} */ { payload }) => payload.id ?? payload.configuration_value_id;
  const empty = html`<${Empty}
    icon="clock"
    title="Nothing has happened in the last hour"
    text="Services that join or leave, and values that change, appear here."
  />`;
  return loaded(useLoad(readMore, [], LIVE_MS), (all) =>
    filtered(
      all,
      (change) => `${change.type} ${subject(change)}`,
      (rows) =>
        table(
          rows,
          [
            { title: "Time", look: "narrow", cell: ({ timestamp }) => moment(timestamp) },
            {
              title: "Type",
              look: "narrow",
              cell: ({ type }) => html`<span class="chip ${type === "service.timeout" ? "bad" : ""}">${type}</span>`,
            },
            { title: "Of", cell: subject },
            { title: "Payload", look: "wide", cell: ({ payload }) => html`<${Value} text=${toJson(payload)} />` },
          ],
          { key: ({ id }) => id, empty },
        ),
    ),
  );
}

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

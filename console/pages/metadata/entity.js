// An entity's metadata, which users can add to, and its lineage if it holds data.

import { api, path } from "../../lib/api.js";
import { dateTime, duration } from "../../lib/format.js";
import { useLoad } from "../../lib/load.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { ask } from "../../ui/dialog.js";
import { Card, Chips, Heading } from "../../ui/page.js";
import { askToReplace } from "../../ui/replace.js";
import { loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { toast } from "../../ui/toast.js";
import { Value } from "../../ui/value.js";
import { FOREVER_SECONDS } from "../streams/list.js";
import { describe, entityUrl, propertyLink, readNames, tagLink } from "./entities.js";
import { Fields, Lineage } from "./lineage.js";

const RULE = "Up to 50 letters, digits, - and _";

/** Asks first if the key has another value. @type {(url: string, key: string, value: string) => Promise<void>} */
async function setProperty(url, key, value) {
  const save = () => api.post(`${url}/properties`, { json: { [key]: value } });
  const stored = await api.get(`${url}/properties`, { query: { scope: "user" } });
  if (!Object.hasOwn(stored, key) || stored[key] === value) return save();
  askToReplace(key, stored[key], value, save);
}

/** @param {{ url: string, annotations: Annotations }} props */
function UserScope({ url, annotations: { tags, properties } }) {
  const addTags = () =>
    ask({
      title: "Add tags",
      fields: [{ label: "Tags", name: "tags", hint: `${RULE} each, with spaces between them`, required: true }],
      verb: "Add",
      run: ({ tags }) => api.post(`${url}/tags`, { json: tags.split(/[\s,]+/).filter(Boolean) }),
    });
  const addProperty = () =>
    ask({
      title: "Set a property",
      fields: [
        { label: "Key", name: "key", hint: RULE, required: true },
        { label: "Value", name: "value", hint: "The same, and spaces", required: true },
      ],
      verb: "Set",
      run: ({ key, value }) => setProperty(url, key, value),
    });
  /** @type {(kind: string, name: string, text: string, href: string) => View} */
  const chip = (kind, name, text, href) =>
    html`<span key=${href} class="chip removable ${kind === "tags" ? "accent" : ""}">
      <a href=${href}>${text}</a>
      <${Button}
        iconOnly
        look="plain"
        icon="close"
        label=${`Remove ${name}`}
        needs="writer"
        run=${() => api.delete(url + path`/${kind}/${name}`).then(() => toast(`Removed ${text}.`))}
      />
    </span>`;
  const chips = [
    ...tags.map((tag) => chip("tags", tag, tag, tagLink(tag))),
    ...Object.entries(properties).map(([key, value]) =>
      chip("properties", key, `${key}: ${value}`, propertyLink(key, value)),
    ),
  ];
  const tools = html`<${Button} label="Tag" icon="add" needs="writer" run=${addTags} /><${Button}
      label="Property"
      icon="add"
      needs="writer"
      run=${addProperty}
    />`;
  return html`<${Card} title="Tags and properties" tools=${tools} padded>
    ${chips.length ? html`<div class="row">${chips}</div>` : html`<p class="muted">Add a tag or a property, such as an owner, and search will find it by that.</p>`}
  <//>`;
}

/** @type {(key: string, value: string, isDataset: boolean) => View} */
function systemValue(key, value, isDataset) {
  if (key === "creation-time") return dateTime(Number(value));
  if (key !== "ttl" || isDataset) return html`<${Value} text=${value} />`;
  return Number(value) / 1000 >= Number(FOREVER_SECONDS) ? "none" : duration(Number(value) / 1000);
}

/** @param {{ annotations: Annotations, isDataset: boolean }} props */
const SystemScope = ({ annotations: { tags, properties }, isDataset }) =>
  html`<${Card} title="Recorded by the server" tools=${html`<${Chips} items=${tags} />`}>
    ${table(
      Object.entries(properties),
      [
        { title: "Key", look: "narrow", cell: ([key]) => key },
        { title: "Value", look: "wide", cell: ([key, value]) => systemValue(key, value, isDataset) },
      ],
      { empty: html`<p class="padded muted">Nothing. It is a custom entity, or it does not exist.</p>` },
    )}
  <//>`;

/** @param {{ segments: string[] }} props */
export function EntityPage({ segments }) {
  const url = `${entityUrl(segments)}/metadata`;
  /** @type {import("../../lib/load.js").Loading<(Annotations & { scope: string })[]>} */
  const records = useLoad(() => api.get(url), [url]);
  const names = useLoad(readNames, []).data;
  const { name, label, page, hasLineage } = describe(segments, names);
  const scope = (/** @type {string} */ wanted) =>
    records.data?.find(({ scope }) => scope === wanted) ?? { tags: [], properties: {} };
  return html`<${Heading}
      title=${name}
      parent=${["Metadata", link(["metadata"])]}
      badge=${html`<span class="chip">${label}</span>`}
    >
      ${page && html`<a class="button" href=${page}>Open its page</a>`}
    <//>
    ${loaded(
      records,
      () =>
        html`${hasLineage && html`<${Lineage} segments=${segments} names=${names} /><${Fields} segments=${segments} names=${names} />`}
          <div class="halves">
            <${UserScope} url=${url} annotations=${scope("USER")} />
            <${SystemScope} annotations=${scope("SYSTEM")} isDataset=${segments[0] === "datasets"} />
          </div>`,
    )}`;
}

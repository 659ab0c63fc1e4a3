// The console's sections, and the page for each address.

import { link } from "../lib/route.js";
import { html } from "../lib/view.js";
import { AppPage } from "../pages/apps/app.js";
import { AppsPage } from "../pages/apps/list.js";
import { DatasetPage } from "../pages/datasets/dataset.js";
import { DatasetsPage } from "../pages/datasets/list.js";
import { EntityPage } from "../pages/metadata/entity.js";
import { SearchPage } from "../pages/metadata/search.js";
import { OverviewPage } from "../pages/overview.js";
import { ConnectorPage, NewConnectorPage } from "../pages/pipelines/connector.js";
import { ConnectorsPage } from "../pages/pipelines/connectors.js";
import { PipelinesPage } from "../pages/pipelines/pipelines.js";
import { RegistryPage } from "../pages/registry.js";
import { SqlPage } from "../pages/sql/sql.js";
import { StreamsPage } from "../pages/streams/list.js";
import { StreamPage } from "../pages/streams/stream.js";
import { ViewsPage } from "../pages/views/list.js";
import { ViewPage } from "../pages/views/view.js";
import { Empty } from "../ui/states.js";

/** `key` follows `g` as a shortcut. */
export const SECTIONS = [
  { id: "", label: "Overview", icon: "overview", key: "o" },
  { id: "apps", label: "Applications", icon: "app", key: "a" },
  { id: "streams", label: "Streams", icon: "stream", key: "s" },
  { id: "datasets", label: "Datasets", icon: "dataset", key: "d" },
  { id: "views", label: "Views", icon: "view", key: "v" },
  { id: "sql", label: "SQL", icon: "sql", key: "q" },
  { id: "pipelines", label: "Pipelines", icon: "pipeline", key: "p" },
  { id: "connectors", label: "Connectors", icon: "connector", key: "c" },
  { id: "registry", label: "Registry", icon: "registry", key: "r" },
  { id: "metadata", label: "Metadata", icon: "tag", key: "m" },
];

/** @type {(section: { id: string }, namespace?: string) => string} */
export const sectionLink = ({ id }, namespace) => link(id ? [id] : [], {}, namespace);

/** The part of an address that names a page. The rest chooses within it. @param {string[]} segments */
export function pageKey(segments) {
  return segments.slice(0, segments[0] === "metadata" ? undefined : segments[0] === "registry" ? 1 : 2).join("/");
}

/** @param {string[]} segments */
export function pageFor([section = "", name, ...rest]) {
  switch (section) {
    case "":
      return html`<${OverviewPage} />`;
    case "apps":
      return name ? html`<${AppPage} name=${name} within=${rest} />` : html`<${AppsPage} />`;
    case "streams":
      return name ? html`<${StreamPage} id=${name} />` : html`<${StreamsPage} />`;
    case "datasets":
      return name ? html`<${DatasetPage} name=${name} />` : html`<${DatasetsPage} />`;
    case "views":
      return name ? html`<${ViewPage} name=${name} />` : html`<${ViewsPage} />`;
    case "sql":
      return html`<${SqlPage} />`;
    case "pipelines":
      return html`<${PipelinesPage} id=${name} />`;
    case "connectors":
      if (name === "new") return html`<${NewConnectorPage} />`;
      return name ? html`<${ConnectorPage} id=${name} />` : html`<${ConnectorsPage} />`;
    case "registry":
      return html`<${RegistryPage} tab=${name} />`;
    case "metadata":
      return name ? html`<${EntityPage} segments=${[name, ...rest]} />` : html`<${SearchPage} />`;
    default:
      return html`<${Empty} icon="search" title="There is no such page" text="Check the address, or pick a section.">
        <a class="button" href=${link([])}>Go to the overview</a>
      <//>`;
  }
}

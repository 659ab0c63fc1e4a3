// What the list of views, a view's page and the overview all show of a materialized view.

import { api, scoped } from "../../lib/api.js";
import { link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Reference } from "../../ui/page.js";
import { Status } from "../../ui/states.js";

/** @type {() => Promise<MaterializedView[]>} */
export const readViews = () => api.get(scoped`/data/views`);

/** @type {(view: MaterializedView) => View} */
export const viewReference = ({ name }) =>
  html`<${Reference} icon="view" href=${link(["views", name])} label=${name} />`;

/** @type {(version: ViewVersion) => boolean} */
export const isStarted = ({ status }) => status === "RUNNING" || status === "FILLING";

/** @type {(health: Health | undefined, name: string) => HealthProblem[]} */
export const problemsOfView = (health, name) => health?.problems.filter(({ view }) => view === name) ?? [];

/** A view that keeps trying says so, whether or not it has filled. @param {{ version: ViewVersion, problems?: HealthProblem[] }} props */
export const ViewStatus = ({ version, problems }) =>
  html`<${Status}
    state=${version.error && isStarted(version) ? "RUNNING" : version.status}
    error=${version.error}
    problems=${problems}
  />`;

// What stands in for content that is loading, empty or failed. Each says what to do next.

import { ApiError } from "../lib/api.js";
import { capitalized, counted, sentence } from "../lib/format.js";
import { refresh } from "../lib/load.js";
import { link } from "../lib/route.js";
import { classes, html } from "../lib/view.js";
import { Icon } from "./icon.js";

/** An error's message, with a remedy where the server gives none. @param {unknown} error */
export function explain(error) {
  const message = sentence(error instanceof Error ? error.message : String(error));
  if (!(error instanceof ApiError)) return message;
  if (error.isUncertain) return `${message} This may or may not have happened, so check before you try again.`;
  if (error.status === 0) return `${message} Check that the server is running, and that you can reach it.`;
  return error.lacksRole ? `${message} Ask an admin for a higher role, or log in as another user.` : message;
}

/** @param {{ icon: string, title: string, text?: string, command?: string, children?: View }} props */
export const Empty = ({ icon, title, text, command, children }) =>
  html`<div class="empty">
    <span class="emblem"><${Icon} name=${icon} /></span>
    <h2>${title}</h2>
    ${text && html`<p>${text}</p>`} ${command && html`<pre class="code">${command}</pre>`}
    ${children && html`<div class="row">${children}</div>`}
  </div>`;

/**
 * A notice. If it `isStale`, the content after it loses its colours.
 * @param {{ tone?: Tone, isStale?: boolean, children: View }} props
 */
export const Notice = ({ tone = "bad", isStale, children }) =>
  html`<div class=${classes("notice", tone, isStale && "stale")} role=${tone === "bad" ? "alert" : "status"}>
    <${Icon} name=${tone === "quiet" ? "lock" : "alert"} />
    <div>${children}</div>
  </div>`;

/** @param {{ error: unknown }} props */
export const Problem = ({ error }) => (error ? html`<${Notice}>${explain(error)}<//>` : null);

/** @type {(error: unknown) => boolean} */
export const isUncertain = (error) => error instanceof ApiError && error.isUncertain;

/** @type {(error: unknown) => boolean} */
export const isServerSilent = (error) => error instanceof ApiError && error.isServerSilent;

/** @param {{ error: unknown, retry?: () => void }} props */
export function Failure({ error, retry = refresh }) {
  const status = error instanceof ApiError ? error.status : 0;
  if (status === 404) {
    const text = `${explain(error)} It may have been deleted, or be in another namespace.`;
    return html`<${Empty} icon="search" title="Not found" text=${text}>
      <a class="button" href=${link([])}>Go to the overview</a>
    <//>`;
  }
  const [icon, title] = status === 403 ? ["lock", "Not allowed"] : ["alert", "This could not be loaded"];
  return html`<${Empty} icon=${icon} title=${title} text=${explain(error)}>
    <button class="button" onClick=${() => retry()}>Try again</button>
  <//>`;
}

/**
 * Shows data once it is there. Data that could not be renewed stays, unless it is gone or forbidden now.
 * @template T
 * @param {import("../lib/load.js").Loading<T>} loading
 * @param {(data: T) => View} show
 */
export function loaded({ data, error }, show) {
  const status = error instanceof ApiError ? error.status : undefined;
  if (error && (data === undefined || status === 403 || status === 404)) return html`<${Failure} error=${error} />`;
  if (data === undefined) return html`<div class="loading" role="progressbar" aria-label="Loading"></div>`;
  // The shell tells of a server that does not answer.
  const isStale = Boolean(error) && !isServerSilent(error);
  return [isStale && html`<${Notice} tone="warn" isStale>${`This is out of date. ${explain(error)}`}<//>`, show(data)];
}

/** @type {Record<string, Tone>} */
const TONES = {
  RUNNING: "good",
  SCHEDULED: "good",
  COMPLETED: "good",
  STARTING: "warn",
  FILLING: "warn",
  STOPPING: "warn",
  PAUSED: "warn",
  SUSPENDED: "warn",
  FAILED: "bad",
  ERROR: "bad",
};

/** @type {(state?: string, error?: string) => Tone} */
export const toneOf = (state = "", error) => (state === "RUNNING" && error ? "warn" : (TONES[state] ?? "quiet"));

/** @type {(problems: HealthProblem[]) => Tone} */
export const toneOfProblems = (problems) => (problems.some(({ severity }) => severity === "failure") ? "bad" : "warn");

/**
 * A state as a badge. Something that runs with `problems` is not shown as healthy.
 * @param {{ state?: string, error?: string, problems?: HealthProblem[] }} props
 */
export function Status({ state = "STOPPED", error, problems = [] }) {
  if (state === "RUNNING" && !error && problems.length) {
    const title = problems.map(({ message }) => sentence(message)).join("\n");
    return html`<span class="status ${toneOfProblems(problems)}" title=${title}>
      ${`Running, ${counted(problems.length, "problem")}`}
    </span>`;
  }
  return html`<span class="status ${toneOf(state, error)}" title=${error}>
    ${state === "RUNNING" && error ? "Retrying" : capitalized(state.toLowerCase())}
  </span>`;
}

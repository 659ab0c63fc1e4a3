// The state of a pipeline, which is that of its members, and starting and stopping them together.

import { api, scoped } from "../../lib/api.js";
import { capitalized, counted } from "../../lib/format.js";
import { inTurn } from "../../lib/in-turn.js";
import { html } from "../../lib/view.js";
import { explain, toneOf } from "../../ui/states.js";
import { unsavedKeys } from "./edits.js";

/** @typedef {import("./wiring.js").Member} Member */
/**
 * What became of a member when its pipeline was started or stopped.
 * @typedef {{ member: Member, text: string, hasFailed?: boolean }} Outcome
 */

/** The states of a member, with the worst first. */
const STATES = ["failed", "retrying", "paused", "stopped", "running"];

/** @type {(stage: Stage) => string} */
export const stateOf = ({ state = "STOPPED", error }) =>
  state === "RUNNING" && error ? "retrying" : state.toLowerCase();

/** A stage's rejected files and dead letters, in words. @type {(stage: Stage) => string} */
export const rejectsOf = ({ rejectedFiles, deadLetters }) =>
  [rejectedFiles && counted(rejectedFiles, "rejected file"), deadLetters && counted(deadLetters, "dead letter")]
    .filter(Boolean)
    .join(" and ");

/** @type {(stage: Stage) => Tone} */
export const stageTone = (stage) =>
  stateOf(stage) === "running" && (rejectsOf(stage) || stage.problems?.length)
    ? "warn"
    : toneOf(stage.state, stage.error);

/**
 * The state of a connector or a pipeline. It is green only while all stages run, with no problem or rejected input.
 * @param {{ stages: Stage[] }} props
 */
export function StageStatus({ stages }) {
  const tones = stages.map(stageTone);
  const tone = tones.includes("bad") ? "bad" : new Set(tones).size > 1 ? "warn" : (tones[0] ?? "quiet");
  const groups = STATES.map((state) => ({ state, size: stages.filter((stage) => stateOf(stage) === state).length }));
  const present = groups.filter(({ size }) => size > 0);
  const only = present[0]?.state ?? "stopped";
  const text =
    present.length > 1
      ? present.map(({ state, size }) => `${size} ${state}`).join(", ")
      : only === "running" && tone !== "good"
        ? "Running with errors"
        : capitalized(only);
  return html`<span class="status ${tone}">${text}</span>`;
}

/** @type {(member: Member, verb: string) => string} */
const urlOf = ({ kind, id }, verb) =>
  kind === "streamApp" ? scoped`/v0/stream/${id}/${verb}` : scoped`/v0/connectors/${id}/${verb}`;

/** @type {(member: Member, url: string) => Promise<string>} */
async function start(member, url) {
  const isStopped = member.state === undefined || member.state === "FAILED";
  const unsaved = isStopped && "settings" in member ? unsavedKeys(member, member.connectorClass) : [];
  if (unsaved.length) throw new Error(`Its changes to ${unsaved.join(", ")} are not saved. Save or discard them first`);
  // A start leaves a paused connector as it is, and the page may not know yet that it is paused.
  if ((await api.put(url)).state !== "PAUSED")
    return member.state === "RUNNING" ? "was running already." : "was started.";
  await api.put(url.replace(/start$/, "resume"));
  return "was resumed.";
}

/**
 * Starts sources last and stops them first. The server's own start of a pipeline is not used, since it starts nothing
 * if one member's settings are unfit, and knows nothing of unsaved edits.
 * @type {(members: Member[], verb: "start" | "stop") => Promise<Outcome[]>}
 */
export async function switchMembers(members, verb) {
  const rank = (/** @type {Member} */ { kind }) => (kind === "source" ? 2 : kind === "streamApp" ? 1 : 0);
  const ordered = members.toSorted((a, b) => (rank(a) - rank(b)) * (verb === "start" ? 1 : -1));
  // The namespace of the page may change while this goes on.
  const urls = ordered.map((member) => urlOf(member, verb));
  const stop = (/** @type {string} */ url) => api.put(url).then(() => "was stopped.");
  const outcomes = await inTurn(
    urls.map((url, index) => () => (verb === "start" ? start(ordered[index], url) : stop(url))),
  );
  const done = verb === "start" ? "started" : "stopped";
  return outcomes.map(({ result, value = "", error }, index) => {
    const texts = {
      done: value,
      failed: `was not ${done}. ${explain(error)}`,
      unknown: `may not have been ${done}. ${explain(error)}`,
      untried: "was not tried, since the server does not answer.",
    };
    return { member: ordered[index], text: texts[result], hasFailed: result !== "done" };
  });
}

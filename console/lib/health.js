// The namespace's health, which the server works out.

import { api, isReachable, scoped } from "./api.js";
import { programLink } from "./catalog.js";
import { LIVE_MS, useLoad } from "./load.js";
import { link } from "./route.js";
import { useStore } from "./store.js";

const TIMEOUT_MS = 10_000;
/** An older reading, as in a tab that was hidden, says nothing about the present. */
const AGE_MS_MAX = 15_000;

/** @type {() => Promise<Health & { timeMs: number }>} */
const read = async () => ({ ...(await api.get(scoped`/health`, { timeoutMs: TIMEOUT_MS })), timeMs: Date.now() });

/** The last reading. It may be shown as healthy only while it `isCurrent`. */
export function useHealth() {
  const [{ data, error }, isOnline] = [useLoad(read, [], LIVE_MS), useStore(isReachable)];
  const isCurrent = data !== undefined && !error && isOnline && Date.now() - data.timeMs < AGE_MS_MAX;
  return { health: data, error, isOnline, isCurrent };
}

/** @type {(health: Health | undefined, program: Pick<Program, "app" | "kind" | "name">) => HealthProblem[]} */
export const problemsOf = (health, { app, kind, name }) =>
  health?.problems.filter(({ program }) => program?.app === app && program.type === kind && program.name === name) ??
  [];

/** The page on which a problem can be looked into, if there is one. @param {HealthProblem} problem */
export function problemLink({ code, program, connector, topic, view }) {
  if (program) {
    const { app, type: kind, name, flowlet } = program;
    return programLink({ app, kind, name }, code === "deadLetters" ? "dead-letters" : "logs", { flowlet });
  }
  const tab = { deadLetters: "dead-letters", rejectedFiles: "rejected-files" }[code];
  if (connector) return link(["connectors", connector], { tab });
  if (view) return link(["views", view], { tab });
  if (topic) return link(["streams", topic]);
  // Truncating streams, or shortening their retention, frees disk space.
  return code === "diskFull" ? link(["streams"]) : undefined;
}

/**
 * Leaves out what a page shows anyway: dead letters, and a program's own error.
 * @type {(owner: { problems?: HealthProblem[], error?: string }) => HealthProblem[]}
 */
export const furtherProblems = ({ problems = [], error }) =>
  problems.filter(
    ({ code }) => code !== "deadLetters" && !(error && ["programFailed", "programRetrying"].includes(code)),
  );

// The queries that this browser tab has run. They are followed apart from the page, so leaving it cancels none.

import { scoped } from "../../lib/api.js";
import { counted } from "../../lib/format.js";
import { idempotencyKey } from "../../lib/idempotency.js";
import { refresh } from "../../lib/load.js";
import { parameter, route } from "../../lib/route.js";
import { session } from "../../lib/session.js";
import { Store, useStore } from "../../lib/store.js";
import { explain } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { commandOf, mayWrite, outcomeOf } from "./commands.js";
import { Query, isLost } from "./query.js";

const PAGE_ROWS = 200;
const SUBMISSIONS_MAX = 3;

/**
 * @typedef {object} Run
 * @property {string} text
 * @property {string} key makes a second submission give the first one's query
 * @property {string} namespace
 * @property {string} [user]
 * @property {number} startedMs
 * @property {"running" | "rows" | "done" | "cancelled" | "failed" | "unknown"} phase
 * @property {import("./query.js").QueryStatus["status"] | "SILENT"} [status] while it runs
 * @property {Query} [query]
 * @property {number} [total]
 * @property {number} [skippedEvents]
 * @property {number} [tookMs]
 * @property {{ name: string, type: string }[]} [columns]
 * @property {unknown[][]} [rows]
 * @property {boolean} [hasLostRows] a page of rows was lost on its way, and the server gives each only once
 * @property {unknown} [error]
 */

const runs = new Store(/** @type {Run[]} */ ([]));

/** @type {(run: Run, text: string) => boolean} */
const isOf = (run, text) =>
  run.text === text && run.namespace === route.value.namespace && run.user === session.value.user;

/** @type {(text: string) => Run | undefined} */
export const useRun = (text) => useStore(runs).find((run) => isOf(run, text));

/** @type {(key: string, changes: Partial<Run>) => void} */
const update = (key, changes) => runs.set(runs.value.map((run) => (run.key === key ? { ...run, ...changes } : run)));

/** Frees the results on the server. A write has none, and stays listed there until it expires. */
export function forgetEndedRuns() {
  const hasEnded = (/** @type {Run} */ { phase }) => phase !== "running" && phase !== "unknown";
  for (const run of runs.value) if (hasEnded(run) && !mayWrite(run.text)) run.query?.close();
  runs.set(runs.value.filter((run) => !hasEnded(run)));
}

/**
 * The outcome of a write is `unknown` unless the server has said that it did or did not happen.
 * @type {(run: Run, isRepeat: boolean) => Promise<Partial<Run>>}
 */
async function execute({ text, key, startedMs }, isRepeat) {
  const url = scoped`/data/queries`;
  let [query, mayHaveRun] = [/** @type {Query | undefined} */ (undefined), isRepeat];
  try {
    for (let tries = 1; !query; tries += 1) {
      query = await Query.submit(url, text, key).catch((error) => {
        // A repeat of a write that has happened gets its handle, so a refusal of the statement settles the doubt.
        mayHaveRun = isLost(error) || (mayHaveRun && error.status !== 400);
        if (!isLost(error) || tries === SUBMISSIONS_MAX) throw error;
        return undefined;
      });
    }
    mayHaveRun = true;
    update(key, { query });
    const end = await query.ended((status, total) => update(key, { status, total }));
    const [total, tookMs] = [end.rows, Date.now() - startedMs];
    if (end.status === "ERROR") return { phase: "failed", error: new Error(end.error) };
    if (!end.hasResults) return { phase: end.status === "CANCELED" ? "cancelled" : "done", total };
    const [columns, rows] = await Promise.all([query.columns(), query.next(PAGE_ROWS)]);
    return { phase: "rows", total, tookMs, columns, rows, skippedEvents: end.skippedEvents };
  } catch (error) {
    return { phase: mayHaveRun && mayWrite(text) ? "unknown" : "failed", error };
  }
}

/** Tells a user who is looking at something else how a write has ended. @param {Run} run */
function announce(run) {
  if (!mayWrite(run.text) || run.user !== session.value.user) return;
  if (route.value.segments[0] === "sql" && isOf(run, parameter("q"))) return;
  const command = commandOf(run.text);
  if (run.phase === "done" && command === "INSERT") toast(`Your INSERT has written ${counted(run.total ?? 0, "row")}.`);
  else if (run.phase === "done") toast(`${outcomeOf(run.text, run.total)}.`);
  if (run.phase === "cancelled") toast(`Your ${command} was cancelled, and wrote nothing.`, "bad");
  if (run.phase === "failed") toast(`Your ${command} has failed. ${explain(run.error)}`, "bad");
  if (run.phase === "unknown")
    toast(`It is not known whether your ${command} has happened. ${explain(run.error)}`, "bad");
}

/** A text whose last outcome is unknown goes with the same key, so it happens once in all. @param {string} text */
export async function startRun(text) {
  forgetEndedRuns();
  const earlier = runs.value.find((run) => isOf(run, text));
  if (earlier?.phase === "running") return;
  const [{ namespace }, { user }] = [route.value, session.value];
  /** @type {Run} */
  const run = { text, key: earlier?.key ?? idempotencyKey(), namespace, user, startedMs: Date.now(), phase: "running" };
  runs.set([...runs.value.filter((other) => other !== earlier), run]);
  const outcome = await execute(run, Boolean(earlier));
  update(run.key, outcome);
  // The statement may have made or dropped a table.
  if (outcome.phase === "done") refresh();
  announce({ ...run, ...outcome });
}

/** @param {Run} run */
export async function readMoreRows({ key, query, rows = [] }) {
  try {
    update(key, { rows: [...rows, ...((await query?.next(PAGE_ROWS)) ?? [])] });
  } catch (error) {
    if (!isLost(error)) throw error;
    update(key, { hasLostRows: true });
  }
}

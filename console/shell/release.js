// Deploys and rollbacks. Each begins with a dry run, and is then tied to the revision that the dry run saw. So what
// is done is what was shown, and trying again after a lost answer can't do it twice.

import { ApiError, api, headerValue, path, scoped, tolerate } from "../lib/api.js";
import { refresh } from "../lib/load.js";
import { go, link, route } from "../lib/route.js";
import { html } from "../lib/view.js";
import { DialogForm, openDialog, tell } from "../ui/dialog.js";
import { Notice, Problem, explain, isUncertain } from "../ui/states.js";
import { toast } from "../ui/toast.js";
import { Plan, repeatsEvents, revisionName } from "./plan.js";

/** A dry run uploads the file too. */
const TIMEOUT_MS = 600_000;
/** How often, and at which pauses, the versions are read for a revision whose request got no answer. */
const LOOKS_MAX = 4;
const LOOK_PAUSE_MS = 1000;

/** One deploy or rollback, from its dry run to its result. */
class Release {
  #apps = scoped`/apps`;
  #namespace = route.value.namespace;
  #route;
  #options;
  #target;
  /** A request for the present plan got no answer, so it may have been carried out. */
  isUnanswered = false;

  /**
   * @param {string} route under the applications
   * @param {import("../lib/api.js").Options} options
   * @param {number} [target] the revision to roll back to
   */
  constructor(route, options, target) {
    this.#route = route;
    this.#options = options;
    this.#target = target;
  }

  /** @returns {Promise<DeployPlan>} */
  plan() {
    return this.#send({ dryRun: "true" }, true);
  }

  /**
   * A rollback always restarts what runs, and has no parameter for that.
   * @type {(query: import("../lib/route.js").Query, mayRestart: boolean) => Promise<any>}
   */
  #send(query, mayRestart) {
    const restart = mayRestart && this.#target === undefined ? "true" : null;
    const waiting = { isRead: Boolean(query.dryRun), timeoutMs: TIMEOUT_MS };
    return api.post(this.#apps + this.#route, { ...this.#options, ...waiting, query: { ...query, restart } });
  }

  /** @type {(plan: DeployPlan, notice?: string) => void} */
  ask(plan, notice) {
    const { application, current, restarts, stops } = plan;
    const isRollback = this.#target !== undefined;
    const verb = isRollback
      ? "Roll back"
      : !current
        ? "Deploy"
        : restarts.length + stops.length
          ? "Upgrade"
          : "Replace";
    const title = isRollback ? `Roll back ${application} to revision ${this.#target}?` : `${verb} ${application}?`;
    const text = isRollback
      ? "Its code is deployed as a new revision. Streams and datasets are not rolled back."
      : current && `The namespace ${this.#namespace} has an application of this name, which the file replaces.`;
    const question = { title, text, verb, isDestructive: repeatsEvents(plan), run: () => this.carryOut(plan) };
    openDialog(
      title,
      html`<${DialogForm} ...${question}>
        ${notice && html`<${Notice} tone="warn">${notice}<//>`}<${Plan} plan=${plan} isRollback=${isRollback} />
      <//>`,
    );
  }

  /** @param {DeployPlan} plan */
  async carryOut(plan) {
    try {
      await this.#send({ ifRevision: plan.current?.revision ?? 0 }, plan.restarts.length + plan.stops.length > 0);
    } catch (error) {
      const isConflict = error instanceof ApiError && error.status === 409;
      this.isUnanswered ||= isUncertain(error);
      if (!isConflict && !isUncertain(error)) throw error;
      if (!this.isUnanswered || !(await this.#hasArrived(plan, error))) return this.#askAgain(plan);
      return this.#succeed(plan, " The server's answer was lost, but the revision is there.");
    }
    this.#succeed(plan, "");
  }

  /**
   * Whether the planned revision is the current one, or else another. Rejects while that can't be told.
   * @param {DeployPlan} plan
   * @param {unknown} failure what the request ended with
   */
  async #hasArrived({ application, current, next }, failure) {
    for (let looks = 1; ; looks++) {
      /** @type {AppVersion[] | undefined} */
      const versions = await api
        .get(this.#apps + path`/${application}/versions`)
        .catch(tolerate(404))
        .catch(() => Promise.reject(failure));
      const newest = versions?.find((version) => version.current);
      if (newest?.revision !== current?.revision || !isUncertain(failure)) return isSame(newest, next);
      if (looks === LOOKS_MAX) break;
      await new Promise((resolve) => setTimeout(resolve, LOOK_PAUSE_MS));
    }
    const state = current ? `is still at ${revisionName(current)}` : "is not there";
    const advice = "The server may yet be working on it. Trying again is safe, and can't deploy it twice";
    throw new Error(`the server's answer was lost, and so far ${application} ${state}. ${advice}`);
  }

  /**
   * The application is not as the dry run saw it, so the user has not agreed to what would happen.
   * @param {DeployPlan} old
   */
  async #askAgain(old) {
    const plan = await this.plan();
    const { application, current } = plan;
    const state =
      current && current.revision !== old.current?.revision
        ? `is at ${revisionName(current)}, from ${current.archive}`
        : "has changed";
    // A browser may repeat a request by itself when its connection breaks, and then the repeat is what is refused.
    const mayBeOurs = this.isUnanswered || isSame(current, old.next);
    const result = mayBeOurs ? "That may be this request's doing; see its versions." : "This request changed nothing.";
    this.isUnanswered = false;
    this.ask(plan, `Meanwhile ${application} ${state}. ${result} Going on would do the following.`);
  }

  /** @type {(plan: DeployPlan, note: string) => void} */
  #succeed({ application, current, next, restarts }, note) {
    if (this.#target !== undefined) {
      toast(`Rolled ${application} back to revision ${this.#target}, as ${revisionName(next)}.${note}`);
    } else {
      const done = restarts.length ? `Upgraded ${application} to` : `Deployed ${application} as`;
      toast(`${current ? `${done} ${revisionName(next)}` : `Deployed ${application}`}.${note}`);
      go(link(["apps", application], {}, this.#namespace));
    }
    refresh();
  }
}

/** @type {(found: Revision | null | undefined, planned: Revision) => boolean} */
const isSame = (found, { revision, version, archive }) =>
  found?.revision === revision && found.version === version && found.archive === archive;

/** @type {(name: string, error: unknown) => void} */
function showRefusal(name, error) {
  const isMistake = error instanceof ApiError && [400, 422].includes(error.status);
  const advice =
    "An application is one JavaScript module, or a zip with app.js in it. Mend the file and drop it again.";
  tell(
    `${name} was not deployed`,
    html`<${Problem} error=${error} />${isMistake && html`<p class="muted">${advice}</p>`}`,
  );
}

/** A new application is deployed at once, since it replaces nothing. @param {File} file */
export async function deployFile(file) {
  /** @type {import("../lib/api.js").Options} */
  const options = { headers: { "X-Archive-Name": headerValue(file.name) } };
  const release = new Release("", options);
  let plan;
  try {
    // Both requests carry the same bytes, even if the file is saved again between them.
    options.body = new Blob([await file.arrayBuffer()]);
    plan = await release.plan();
    if (plan.current) release.ask(plan);
    else await release.carryOut(plan);
  } catch (error) {
    if (plan && release.isUnanswered) release.ask(plan, explain(error));
    else showRefusal(file.name, error);
  }
}

/** @type {(application: string, revision: number) => Promise<void>} */
export async function rollBack(application, revision) {
  const release = new Release(path`/${application}/rollback`, { json: { revision } }, revision);
  await release.plan().then(
    (plan) => release.ask(plan),
    (error) => tell(`${application} was not rolled back`, html`<${Problem} error=${error} />`),
  );
}

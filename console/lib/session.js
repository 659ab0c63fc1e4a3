// Who is logged in, and what they may do. The server decides; the grants here only let the console explain early.

import { ApiError, api, challenges, credential, headerValue, path, tolerate } from "./api.js";
import { route } from "./route.js";
import { Store, savedStore } from "./store.js";

/**
 * @typedef {object} Session
 * @property {"connecting" | "locked" | "open"} phase
 * @property {Named[]} [namespaces]
 * @property {string} [user] absent on a server without `--secure`
 * @property {Grant[]} [grants]
 * @property {boolean} [hasExpired]
 * @property {unknown} [error]
 */

export const session = new Store(/** @type {Session} */ ({ phase: "connecting" }));

/** The time of the last log-out, by which all tabs tell it from a token that expired. */
export const lastLogOut = savedStore("logged-out");

const LOG_OUT_TIMEOUT_MS = 5000;

/** @type {Role[]} */
const ROLES = ["reader", "writer", "admin"];

/** Reads the session anew. It also notices a token that has expired, and grants that have changed. */
export async function connect() {
  const used = credential.value;
  try {
    const namespaces = await api.get("/v3/namespaces");
    const user = used ? await api.get(path`/v3/users/${used.split(":")[0]}`).catch(tolerate(404)) : undefined;
    if (used === credential.value) session.set({ phase: "open", namespaces, user: user?.name, grants: user?.grants });
  } catch (error) {
    if (session.value.phase === "connecting") session.set({ phase: "connecting", error });
  }
}

challenges.subscribe(() => {
  if (session.value.phase !== "locked") session.set({ phase: "locked", hasExpired: credential.value !== "" });
  credential.set("");
});

// Another tab may have logged in or out.
credential.subscribe(connect);

/** @type {(user: string, password: string) => Promise<void>} */
export async function logIn(user, password) {
  const headers = { Authorization: `Basic ${btoa(headerValue(`${user}:${password}`))}` };
  credential.set(`${user}:${(await api.get("/token", { headers })).access_token}`);
}

/** The credentials that were logged out of without the server confirming it. They are kept in memory, to try again. */
export const unrevoked = new Store(/** @type {string[]} */ ([]));

/** A token that the server does not know is as good as revoked. @param {string} used */
async function revoke(used) {
  const headers = { Authorization: `Bearer ${used.slice(used.indexOf(":") + 1)}` };
  await api.delete("/token", { headers, timeoutMs: LOG_OUT_TIMEOUT_MS }).catch(tolerate(401));
}

export async function revokeAgain() {
  for (const used of unrevoked.value) {
    await revoke(used);
    unrevoked.set(unrevoked.value.filter((other) => other !== used));
  }
}

/** The browser forgets the token even if the server can't be told. */
export async function logOut() {
  const used = credential.value;
  await revoke(used).catch(() => unrevoked.set([...unrevoked.value, used]));
  lastLogOut.set(String(Date.now()));
  credential.set("");
}

lastLogOut.subscribe(() => session.set({ phase: "locked" }));

/** The highest role in the page's namespace. */
export function currentRole() {
  const { grants } = session.value;
  if (!grants) return "admin";
  const here = grants.filter(({ namespace }) => !namespace || namespace === route.value.namespace);
  return ROLES.findLast((role) => here.some((grant) => grant.role === role));
}

/**
 * What the server would answer to something that needs the role, if it would refuse.
 * @param {Role} [role]
 */
export function refusal(role = "reader") {
  if (ROLES.indexOf(currentRole() ?? "reader") >= ROLES.indexOf(role)) return undefined;
  const message = `this needs the role ${role} in ${route.value.namespace}, which ${session.value.user} does not have`;
  return new ApiError(403, message, true);
}

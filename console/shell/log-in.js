// The log-in form. It leaves the address alone, so the page that was asked for follows it.

import { ApiError } from "../lib/api.js";
import { logIn, revokeAgain, unrevoked } from "../lib/session.js";
import { useStore } from "../lib/store.js";
import { html, useLayoutEffect, useState } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { closeDialog } from "../ui/dialog.js";
import { Field, useSubmit } from "../ui/form.js";
import { Notice, Problem } from "../ui/states.js";

/** The icon can't be loaded from a server that is down. @param {{ currentTarget: HTMLElement }} event */
const hide = ({ currentTarget }) => (currentTarget.hidden = true);

/** Tells of a log-out that the server has not confirmed. */
function Unrevoked() {
  const [isValid, [attempt, setAttempt]] = [useStore(unrevoked).length > 0, useState("")];
  const retry = () =>
    revokeAgain().then(
      () => setAttempt("done"),
      () => setAttempt("failed"),
    );
  if (!isValid) return attempt === "done" && html`<p class="toned good" role="status">Your token is revoked.</p>`;
  return html`<${Notice}>
    <div class="stack tight">
      <p>
        ${"This browser has forgotten your token, but the server did not confirm the log-out. The token stays valid until it expires or is revoked. Try again before you leave this page, or ask an admin to revoke your tokens."}
      </p>
      ${attempt === "failed" && html`<strong>The server has still not confirmed it.</strong>`}
      <div><${Button} label="Try again" run=${retry} /></div>
    </div>
  <//>`;
}

/** @param {{ hasExpired?: boolean }} props */
export function LogIn({ hasExpired }) {
  const { busy, error, submit } = useSubmit(({ user, password }) => logIn(user.trim(), password));
  const isWrong = error instanceof ApiError && error.status === 401;
  useLayoutEffect(() => {
    document.title = "Log in · Flowstead";
    document.querySelector("input")?.focus();
    closeDialog();
  }, []);
  return html`<main class="gate">
    <form class="card stack padded" onSubmit=${submit}>
      <img src="icon.svg" alt="" width="40" height="40" onError=${hide} />
      <h1>Log in to Flowstead</h1>
      <${Unrevoked} />
      ${hasExpired && !error && html`<${Notice} tone="warn">Your log-in has expired. Log in to go on where you were.<//>`}
      <${Field} label="User" name="user" autocomplete="username" autocapitalize="none" required />
      <${Field} label="Password" name="password" type="password" autocomplete="current-password" required />
      <${Problem} error=${isWrong ? "The user or the password is wrong." : error} />
      <${Button} label="Log in" look="primary" busy=${busy} />
      <small>No account? An admin of this server can add one.</small>
    </form>
  </main>`;
}

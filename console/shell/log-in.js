// The log-in form. It leaves the address alone, so the page that was asked for follows it.

import { ApiError } from "../lib/api.js";
import { logIn } from "../lib/session.js";
import { html, useLayoutEffect } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { closeDialog } from "../ui/dialog.js";
import { Field, useSubmit } from "../ui/form.js";
import { Notice, Problem } from "../ui/states.js";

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
      <img src="icon.svg" alt="" width="40" height="40" />
      <h1>Log in to Flowstead</h1>
      ${hasExpired && !error && html`<${Notice} tone="warn">Your log-in has expired. Log in to go on where you were.<//>`}
      <${Field} label="User" name="user" autocomplete="username" autocapitalize="none" required />
      <${Field} label="Password" name="password" type="password" autocomplete="current-password" required />
      <${Problem} error=${isWrong ? "The user or the password is wrong." : error} />
      <${Button} label="Log in" look="primary" busy=${busy} />
      <small>No account? An admin of this server can add one.</small>
    </form>
  </main>`;
}

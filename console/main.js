// The entry point: the log-in form while the server asks for a credential, and the console otherwise.

import { dropSecondClicks } from "./lib/clicks.js";
import { connect, session } from "./lib/session.js";
import { useStore } from "./lib/store.js";
import { html, render } from "./lib/view.js";
import { LogIn } from "./shell/log-in.js";
import { Shell } from "./shell/shell.js";
import { revealInvalidFields } from "./ui/form.js";
import { Failure } from "./ui/states.js";

function Console() {
  const state = useStore(session);
  if (state.phase === "open") return html`<${Shell} key=${state.user} />`;
  if (state.phase === "locked") return html`<${LogIn} hasExpired=${state.hasExpired} />`;
  return state.error && html`<main class="gate"><${Failure} error=${state.error} retry=${connect} /></main>`;
}

dropSecondClicks();
revealInvalidFields();
render(html`<${Console} />`, /** @type {HTMLElement} */ (document.getElementById("root")));
connect();

// The verdict on a namespace, with every problem that the server knows of.

import { capitalized, counted, moment, sentence } from "../lib/format.js";
import { problemLink } from "../lib/health.js";
import { html } from "../lib/view.js";
import { Icon } from "./icon.js";
import { Notice, explain, isServerSilent, toneOfProblems } from "./states.js";

/** @param {{ problems: HealthProblem[] }} props */
export const Problems = ({ problems }) =>
  html`<ul class="problems" aria-label="Problems">
    ${problems.map((problem) => {
      const href = problemLink(problem);
      const subject = capitalized(problem.subject);
      return html`<li>
        <span class="status ${toneOfProblems([problem])}">${capitalized(problem.severity)}</span>
        <div>
          <strong>${href ? html`<a href=${href}>${subject}</a>` : subject}</strong>
          <p>${sentence(problem.message)}</p>
        </div>
      </li>`;
    })}
  </ul>`;

/** @param {{ services: Health["services"] }} props */
const Services = ({ services }) =>
  html`<ul class="services" aria-label="System services">
    ${services.map(
      ({ name, description, status }) =>
        html`<li class="dot ${status === "OK" ? "good" : "bad"}" title=${description}>
          ${name}<span class="unseen">${status === "OK" ? " is up" : " is down"}</span>
        </li>`,
    )}
  </ul>`;

/** @typedef {ReturnType<typeof import("../lib/health.js").useHealth>} Reading */

/** For a page whose states rely on the health. The shell tells of a silent server. @param {{ error: unknown }} props */
export const UnreadHealth = ({ error }) =>
  Boolean(error) &&
  !isServerSilent(error) &&
  html`<${Notice} tone="warn" isStale>${`Problems of programs may be missing here. ${explain(error)}`}<//>`;

/** @type {(reading: Reading) => { tone: Tone, title: string, text?: string }} */
function verdict({ health, error, isOnline, isCurrent }) {
  const found = health?.problems.length ?? 0;
  const past = health && found ? ` These were the problems at ${moment(health.timeMs)}.` : "";
  if (!isOnline) return { tone: "bad", title: "Health is unknown", text: `The server does not answer.${past}` };
  if (error) return { tone: "bad", title: "Health could not be read", text: explain(error) + past };
  if (!health || !isCurrent) return { tone: "quiet", title: "Checking…", text: past };
  if (!found) return { tone: "good", title: "All is well", text: "The server knows of no problem in this namespace." };
  const title = `${counted(found, "problem")} ${found === 1 ? "needs" : "need"} attention`;
  return { tone: toneOfProblems(health.problems), title };
}

/** @param {{ reading: Reading }} props */
export function HealthCard({ reading }) {
  const [{ health, isCurrent }, { tone, title, text }] = [reading, verdict(reading)];
  return html`<section class="card stack padded health" aria-label="Health">
    <div class="row loose">
      <h2 class="verdict toned ${tone}">
        <${Icon} name=${tone === "good" ? "check" : tone === "quiet" ? "clock" : "alert"} />${title}
      </h2>
      ${text && html`<p class="muted">${text}</p>`}
    </div>
    ${health && health.problems.length > 0 && html`<${Problems} problems=${health.problems} />`}
    ${
      // Whoever may not see the services learns only that the server has answered.
      health &&
      isCurrent &&
      html`<${Services} services=${health.services.length ? health.services : [{ name: "server", status: "OK" }]} />`
    }
  </section>`;
}

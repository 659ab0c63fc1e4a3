// Starts or stops several programs. One that fails does not hold up the others, and each result is told.

import { api } from "../../lib/api.js";
import { PROGRAM_KINDS, programUrl } from "../../lib/catalog.js";
import { counted } from "../../lib/format.js";
import { html } from "../../lib/view.js";
import { tell } from "../../ui/dialog.js";
import { explain, isServerSilent, isUncertain } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";

/** @type {(programs: Program[], action: "start" | "stop") => Promise<void>} */
export async function switchAll(programs, action) {
  const done = action === "start" ? "Started" : "Stopped";
  // The user may go to another namespace meanwhile.
  const urls = programs.map(programUrl);
  /** @type {{ tone: Tone, state: string, text?: string }[]} */
  const results = [];
  let isSilent = false;
  for (const url of urls) {
    if (isSilent) {
      results.push({ tone: "quiet", state: "Not tried", text: "The server does not answer." });
      continue;
    }
    try {
      await api.post(`${url}/${action}`);
      results.push({ tone: "good", state: done });
    } catch (error) {
      isSilent = isServerSilent(error);
      results.push({ tone: "bad", state: isUncertain(error) ? "Unknown" : "Failed", text: explain(error) });
    }
  }
  const succeeded = results.filter(({ state }) => state === done).length;
  if (succeeded === programs.length) return toast(`${done} ${programs.map(({ name }) => name).join(", ")}.`);
  tell(
    `${done} ${succeeded} of ${counted(programs.length, "program")}`,
    html`<ul class="problems">
      ${results.map(
        ({ tone, state, text }, index) =>
          html`<li>
            <span class="status ${tone}">${state}</span>
            <div>
              <strong>${`${PROGRAM_KINDS[programs[index].kind].label} ${programs[index].name}`}</strong>
              ${text && html`<p>${text}</p>`}
            </div>
          </li>`,
      )}
    </ul>`,
  );
}

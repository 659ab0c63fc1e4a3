// Starts or stops several programs. One that fails does not hold up the others, and each result is told.

import { api } from "../../lib/api.js";
import { PROGRAM_KINDS, programUrl } from "../../lib/catalog.js";
import { counted } from "../../lib/format.js";
import { inTurn } from "../../lib/in-turn.js";
import { html } from "../../lib/view.js";
import { tell } from "../../ui/dialog.js";
import { explain } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";
import { hasUnsavedArguments } from "./arguments.js";

/** @type {(programs: Program[], action: "start" | "stop") => Promise<void>} */
export async function switchAll(programs, action) {
  const done = action === "start" ? "Started" : "Stopped";
  /**
   * Resolves the program's URL before any request, since the user may switch namespaces meanwhile.
   * @param {Program} program
   */
  function change(program) {
    const url = programUrl(program);
    const isUnsaved = action === "start" && hasUnsavedArguments(url);
    return async () => {
      if (isUnsaved) throw new Error("its arguments have changes that are not saved. Save or discard them first");
      await api.post(`${url}/${action}`);
    };
  }
  const results = (await inTurn(programs.map(change))).map(
    ({ result, error }) =>
      ({
        done: { tone: "good", state: done, text: "" },
        failed: { tone: "bad", state: "Failed", text: explain(error) },
        unknown: { tone: "bad", state: "Unknown", text: explain(error) },
        untried: { tone: "quiet", state: "Not tried", text: "The server does not answer." },
      })[result],
  );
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

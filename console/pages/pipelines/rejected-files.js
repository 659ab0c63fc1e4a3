// The files that a source has rejected, each with its cause, a page at a time.

import { api, scoped } from "../../lib/api.js";
import { counted, moment } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { toast } from "../../ui/toast.js";

const PAGE_FILES = 25;

/** @typedef {{ id: number, name: string, error: string, rejectedAt: number, movedTo?: string }} RejectedFile */

/** @param {{ connector: Connector }} props */
export function RejectedFiles({ connector }) {
  const url = scoped`/v0/connectors/${connector.id}/rejected-files`;
  // The `before` of each page that has been turned to.
  const [ends, setEnds] = useState(/** @type {number[]} */ ([]));
  const query = { before: ends.at(-1), limit: PAGE_FILES };
  /** @type {import("../../lib/load.js").Loading<{ files: RejectedFile[], total: number, dropped: number, next: number | null }>} */
  const page = useLoad(() => api.get(url, { query }), [url, query.before], LIVE_MS);

  /** A file that is rejected while the question is open stays. @type {(newest: RejectedFile, total: number) => void} */
  const dismissAll = (newest, total) =>
    askToDestroy(
      "Dismiss",
      counted(total, "rejected file"),
      "They leave this list, and stay in the error folder.",
      async () => {
        const { dismissed } = await api.delete(url, { query: { through: newest.id } });
        toast(`Dismissed ${counted(dismissed, "rejected file")}.`);
      },
    );

  return loaded(page, ({ files, total, dropped, next }) => {
    if (!total) {
      const text = "A file that can't be read goes to the error folder, and is listed here with the cause.";
      return html`<${Empty} icon="check" title="No rejected files are listed" text=${text} />`;
    }
    const older = dropped ? ` The list had no room for ${counted(dropped, "older file")} in the error folder.` : "";
    return html`<div class="toolbar">
        <span class="muted">
          ${`${counted(total, "rejected file")}, newest first. Mend a file and put it back in the input folder to have it read.${older}`}
        </span>
        <div class="row">
          ${ends.length > 0 && html`<${Button} label="Newer" icon="previous" run=${() => setEnds(ends.slice(0, -1))} />`}
          ${next !== null && html`<${Button} label="Older" icon="next" run=${() => setEnds([...ends, next])} />`}
          ${ends.length === 0 && html`<${Button} label="Dismiss all" icon="close" needs="writer" run=${() => dismissAll(files[0], total)} />`}
        </div>
      </div>
      ${table(
        files,
        [
          {
            title: "File",
            look: "name",
            cell: ({ name, movedTo }) =>
              html`<strong>${name}</strong><small>${movedTo ? `Moved to ${movedTo}` : "Not moved yet"}</small>`,
          },
          { title: "Rejected", look: "narrow", cell: ({ rejectedAt }) => moment(rejectedAt) },
          {
            title: "Cause",
            look: "wide",
            cell: ({ error }) => html`<span class="toned bad rejection-cause">${error}</span>`,
          },
          {
            title: "Actions",
            look: "actions",
            cell: ({ id, name }) =>
              html`<${Button}
                iconOnly
                look="plain"
                icon="close"
                label=${`Dismiss ${name}`}
                needs="writer"
                run=${() => api.delete(`${url}/${id}`)}
              />`,
          },
        ],
        { key: ({ id }) => id, stacks: true },
      )}`;
  });
}

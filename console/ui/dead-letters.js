// The dead letters of a flowlet, a connector or a materialized view, a page at a time.

import { api } from "../lib/api.js";
import { count, counted, moment } from "../lib/format.js";
import { LIVE_MS, useLoad } from "../lib/load.js";
import { html, useState } from "../lib/view.js";
import { Button } from "./button.js";
import { askToDestroy } from "./dialog.js";
import { Empty, loaded } from "./states.js";
import { table } from "./table.js";
import { toast } from "./toast.js";
import { Value, bodyOf } from "./value.js";

const PAGE_LETTERS = 25;
const ABOUT = "An input that keeps failing is kept here with its error, so that you can mend the cause and replay it.";

/** @param {{ url: string, owner: string, total: number, canReplay?: boolean, about?: string, children?: View }} props */
export function DeadLetters({ url, owner, total, canReplay = true, about = ABOUT, children }) {
  const [starts, setStarts] = useState([0]);
  const query = { from: starts.at(-1), limit: PAGE_LETTERS + 1 };
  /** @type {import("../lib/load.js").Loading<DeadLetter[]>} */
  const letters = useLoad(() => api.get(url, { query }), [url, query.from], LIVE_MS);

  async function replay() {
    toast(`Queued ${counted((await api.post(`${url}/replay`)).replayed, "dead letter")} for ${owner}.`);
    setStarts([0]);
  }
  const discard = () =>
    askToDestroy("Delete", `the dead letters of ${owner}`, "Their inputs will never be processed.", async () => {
      toast(`Deleted ${counted((await api.delete(url)).deleted, "dead letter")}.`);
      setStarts([0]);
    });

  return loaded(letters, (page) => {
    if (!page.length && starts.length === 1) {
      return html`<${Empty} icon="check" title="No dead letters" text=${about} />`;
    }
    const next = page.at(PAGE_LETTERS);
    return html`<div class="toolbar">
        <div class="row">${children}<span class="muted">${`${counted(total, "dead letter")}, oldest first`}</span></div>
        <div class="row">
          ${starts.length > 1 && html`<${Button} label="Older" icon="previous" run=${() => setStarts(starts.slice(0, -1))} />`}
          ${next && html`<${Button} label="Newer" icon="next" run=${() => setStarts([...starts, next.id])} />`}
          <${Button} label="Delete all" icon="trash" needs="writer" run=${discard} />
          ${canReplay && html`<${Button} label="Replay all" icon="replay" look="primary" needs="writer" run=${replay} />`}
        </div>
      </div>
      ${table(
        page.slice(0, PAGE_LETTERS),
        [
          { title: "Failed", look: "narrow", cell: ({ failedAt }) => moment(failedAt) },
          {
            title: "From",
            look: "name",
            cell: ({ source, topicName, offset }) =>
              html`${topicName === undefined ? source : `topic:${topicName}`}${offset !== undefined && html`<small>${`offset ${count(offset)}`}</small>`}`,
          },
          { title: "Input", look: "wide", cell: (letter) => html`<${Value} text=${bodyOf(letter)} />` },
          {
            title: "Error",
            look: "wide",
            cell: ({ error }) => html`<div class="toned bad"><${Value} text=${error} /></div>`,
          },
        ],
        { key: ({ id }) => id, stacks: true },
      )}`;
  });
}

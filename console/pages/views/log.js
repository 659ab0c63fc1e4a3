// A view's log. It has a line only when something happens to the view as a whole, so the newest comes first.

import { api } from "../../lib/api.js";
import { moment } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { html } from "../../lib/view.js";
import { Empty, loaded } from "../../ui/states.js";

/** @type {Record<string, Tone>} */
const TONES = { ERROR: "bad", WARN: "warn", INFO: "accent" };

/** @param {{ url: string }} props */
export function Log({ url }) {
  /** @type {import("../../lib/load.js").Loading<{ offset: number, time: number, level: string, message: string }[]>} */
  const log = useLoad(() => api.get(`${url}/logs`), [url], LIVE_MS);
  return loaded(log, (lines) =>
    lines.length
      ? html`<div class="log" role="log" aria-live="off" aria-label="Log" tabindex="0">
          ${lines.toReversed().map(
            ({ offset, time, level, message }) =>
              html`<div class="log-line" key=${offset}>
                <time class="muted">${moment(time)}</time>
                <b class="toned ${TONES[level] ?? "quiet"}">${level}</b>
                <span>${message}</span>
              </div>`,
          )}
        </div>`
      : html`<${Empty} icon="sql" title="No log lines" text="It says here when the view fills, stops or fails." />`,
  );
}

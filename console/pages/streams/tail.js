// A stream's latest events, newest first, as they arrive.

import { isReachable } from "../../lib/api.js";
import { count, moment } from "../../lib/format.js";
import { isVisible } from "../../lib/load.js";
import { useStore } from "../../lib/store.js";
import { html, useEffect, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Card, Chips } from "../../ui/page.js";
import { Empty, explain } from "../../ui/states.js";
import { table } from "../../ui/table.js";
import { Value, bodyOf } from "../../ui/value.js";
import { EVENTS_KEPT, follow } from "./follow.js";

/** @param {StreamEvent} event */
function body(event) {
  const headers = Object.entries(event.headers).map((pair) => pair.join(": "));
  return html`<${Value} text=${bodyOf(event)} />${headers.length > 0 && html`<${Chips} items=${headers} />`}`;
}

/**
 * Adds new events, which replace known ones at their offsets, since a restored stream reuses offsets.
 * @type {(known: StreamEvent[], more: StreamEvent[]) => StreamEvent[]}
 */
const joined = (known, more) =>
  [...more.toReversed(), ...known.filter(({ offset }) => offset < more[0].offset)].slice(0, EVENTS_KEPT);

/**
 * Follows one generation of the stream, so the generation must be the component's `key`.
 * @param {{ url: string, info: StreamInfo }} props
 */
export function Tail({ url, info: { generation, startOffset } }) {
  const [events, setEvents] = useState(/** @type {StreamEvent[]} */ ([]));
  const [link, setLink] = useState(/** @type {{ isUp?: boolean, error?: unknown }} */ ({}));
  const [isPaused, setPaused] = useState(false);
  // A hidden tab gives its connection back, since a browser allows few to one server.
  const follows = useStore(isVisible) && !isPaused;
  useEffect(() => {
    if (!follows) return;
    const stop = new AbortController();
    follow({
      url,
      generation,
      from: events.length ? Number(events[0].offset) + 1 : 0,
      signal: stop.signal,
      deliver: (more) => setEvents((known) => joined(known, more)),
      report: (error) => setLink({ isUp: !error, error }),
    });
    return () => stop.abort();
  }, [url, follows]);

  const shown = events.filter(({ offset }) => offset >= startOffset);
  const hasGap = shown.length > 0 && Number(shown[0].offset) - Number(shown.at(-1)?.offset) >= shown.length;
  const hasOlder = shown.length > 0 && Number(shown.at(-1)?.offset) > startOffset;
  const isLive = useStore(isReachable) && link.isUp;
  const [tone, state] = isPaused ? ["quiet", "Paused"] : isLive ? ["good", "Live"] : ["warn", "Connecting"];
  const tools = html`${hasGap && html`<small>Some events were skipped</small>`}
    <span class="status ${tone}" title=${link.error ? explain(link.error) : undefined}>${state}</span>
    <${Button}
      label=${isPaused ? "Resume" : "Pause"}
      icon=${isPaused ? "start" : "pause"}
      run=${() => setPaused(!isPaused)}
    />`;
  // An event that is opened must not scroll away.
  const pauseOnOpen = (/** @type {{ target: HTMLDetailsElement }} */ event) => event.target.open && setPaused(true);
  /** @type {import("../../ui/table.js").Column<StreamEvent>[]} */
  const key = shown.some(({ key }) => key !== null)
    ? [{ title: "Key", look: "narrow", cell: ({ key }) => key && html`<span class="chip">${key}</span>` }]
    : [];
  return html`<${Card} title="Live tail" tools=${tools}>
    <div onToggleCapture=${pauseOnOpen}>
      ${table(
        shown,
        [
          { title: "Offset", look: "narrow", cell: ({ offset }) => html`<span class="muted">${count(offset)}</span>` },
          { title: "Time", look: "narrow", cell: ({ timestamp }) => moment(timestamp) },
          ...key,
          { title: "Body", look: "wide", cell: body },
        ],
        {
          key: ({ offset }) => offset,
          isTall: true,
          empty: html`<${Empty}
            icon="stream"
            title="Waiting for events"
            text="Send one with the form, and it appears here at once."
          />`,
        },
      )}
      ${hasOlder && html`<p class="toolbar muted">${`The tail keeps the newest ${EVENTS_KEPT} events. Query reads the older ones.`}</p>`}
    </div>
  <//>`;
}

// A program's log. It follows new lines while it is scrolled to its end.

import { api, download } from "../../lib/api.js";
import { moment } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { html, useLayoutEffect, useRef, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Segments } from "../../ui/form.js";
import { Empty, loaded } from "../../ui/states.js";

const PAGE_LINES = 200;
const LINES_MAX = 5000;
const LINE = /^(\S+) ([\d:]+),\d+ - (\w+) +\[(.*?)\] - (.*)$/s;
const LEVELS = [
  ["DEBUG", "All"],
  ["INFO", "Info"],
  ["WARN", "Warnings"],
  ["ERROR", "Errors"],
];

/** @typedef {{ log: string, offset: number }} LogLine */

/** @param {{ text: string }} props */
function Line({ text }) {
  const [, day, time, level, origin, message] = LINE.exec(text.trimEnd()) ?? [];
  if (!level) return html`<div class="log-line">${text}</div>`;
  const instance = origin.split(":")[0].replace(/^FlowletProcessDriver-|-executor$/g, "");
  return html`<div class="log-line">
    <time class="muted">${moment(Date.parse(`${day}T${time}Z`))}</time>
    <b class="toned ${{ ERROR: "bad", WARN: "warn", INFO: "accent" }[level] ?? "quiet"}">${level}</b>
    <span><span class="muted" title=${origin}>${`${instance} `}</span>${message}</span>
  </div>`;
}

/** @param {{ url: string, level: string, wanted: string }} props */
function Lines({ url, level, wanted }) {
  const [[max, setMax], [isFollowing, setFollowing]] = [useState(PAGE_LINES), useState(true)];
  const box = useRef(/** @type {HTMLElement | null} */ (null));
  const kept = useRef(/** @type {LogLine[] | undefined} */ (undefined));
  const query = { max, escape: "false", filter: `loglevel=${level}` };
  // Lines stay put under someone who has scrolled back to read them.
  const read = async () => (isFollowing || !kept.current ? api.get(`${url}/logs/prev`, { query }) : kept.current);
  /** @type {import("../../lib/load.js").Loading<LogLine[]>} */
  const { data, error } = useLoad(read, [url, isFollowing, max], LIVE_MS);
  const lines = (kept.current = isFollowing ? (data ?? kept.current) : kept.current);
  useLayoutEffect(() => {
    if (isFollowing) box.current?.scrollTo(0, box.current.scrollHeight);
  });

  async function showOlder() {
    const older = await api.get(`${url}/logs/prev`, {
      query: { ...query, max: PAGE_LINES, fromOffset: lines?.[0].offset },
    });
    kept.current = [...older, ...(lines ?? [])];
    setMax(max + PAGE_LINES);
  }
  const scrolled = (/** @type {{ currentTarget: HTMLElement }} */ { currentTarget: box }) =>
    setFollowing(box.scrollHeight - box.scrollTop - box.clientHeight < 8);

  return loaded({ data: lines, error }, (lines) => {
    if (!lines.length) {
      const text =
        level === "DEBUG"
          ? "What the program writes with ctx.log or console appears here, and so do its exceptions."
          : "Choose a lower level to see more.";
      return html`<${Empty} icon="sql" title="No log lines" text=${text} />`;
    }
    const shown = lines.filter(({ log }) => log.toLowerCase().includes(wanted.toLowerCase()));
    return html`<div
      class="log"
      role="log"
      aria-live="off"
      aria-label="Log"
      tabindex="0"
      ref=${box}
      onScroll=${scrolled}
    >
      ${lines.length >= max && max < LINES_MAX && html`<${Button} repeats look="plain" label="Show older lines" run=${showOlder} />`}
      ${shown.map(({ log, offset }) => html`<${Line} key=${offset} text=${log} />`)}
      ${!shown.length && html`<p class="muted">None of the latest lines has that text.</p>`}
    </div>`;
  });
}

/** @param {{ url: string, name: string }} props */
export function Logs({ url, name }) {
  const [[level, setLevel], [wanted, setWanted]] = [useState("DEBUG"), useState("")];
  const save = () =>
    download(`${name}.log`, `${url}/logs`, {
      query: { start: 0, stop: "now+1s", escape: "false", filter: `loglevel=${level}` },
    });
  return html`<div class="toolbar">
      <${Segments} label="Level" value=${level} options=${LEVELS} onChange=${setLevel} />
      <div class="row">
        <input
          class="filter"
          type="search"
          aria-label="Find in the log"
          placeholder="Find"
          value=${wanted}
          onInput=${(/** @type {Edit} */ event) => setWanted(event.currentTarget.value)}
        />
        <${Button} label="Download" icon="download" run=${save} />
      </div>
    </div>
    <${Lines} key=${level} url=${url} level=${level} wanted=${wanted} />`;
}

// Jumps to any section or thing by a few letters of its name.

import { api, scoped } from "../lib/api.js";
import { PROGRAM_KINDS, listStreams, programLink, readDatasets, readPrograms } from "../lib/catalog.js";
import { useLoad } from "../lib/load.js";
import { go, link } from "../lib/route.js";
import { html, useLayoutEffect, useState } from "../lib/view.js";
import { openDialog } from "../ui/dialog.js";
import { Icon } from "../ui/icon.js";
import { Problem } from "../ui/states.js";
import { SECTIONS, sectionLink } from "./sections.js";

const SHOWN_MAX = 40;

/** @typedef {{ label: string, kind: string, icon: string, href: string }} Place */

/** @returns {Promise<Place[]>} */
async function readPlaces() {
  /** @type {(url: string) => Promise<{ id: string, name: string }[]>} */
  const list = api.get;
  const [apps, programs, streams, datasets, pipelines, connectors] = await Promise.all([
    list(scoped`/apps`),
    readPrograms(),
    listStreams(),
    readDatasets(),
    list(scoped`/v0/pipelines`),
    list(scoped`/v0/connectors`),
  ]);
  /** @type {(kind: string, icon: string, section: string) => (thing: { id?: string, name: string }) => Place} */
  const place =
    (kind, icon, section) =>
    ({ id, name }) => ({ label: name, kind, icon, href: link([section, id ?? name]) });
  return [
    ...apps.map(place("Application", "app", "apps")),
    ...programs.map((program) => {
      const { label, icon } = PROGRAM_KINDS[program.kind];
      return { label: program.name, kind: `${label} of ${program.app}`, icon, href: programLink(program) };
    }),
    ...streams.map((stream) =>
      place(stream.topic ? "Topic" : "Stream", stream.topic ? "topic" : "stream", "streams")(stream),
    ),
    ...datasets.filter(({ type }) => type === "materializedView").map(place("Materialized view", "view", "views")),
    ...datasets.map(place("Dataset", "dataset", "datasets")),
    ...pipelines.map(place("Pipeline", "pipeline", "pipelines")),
    ...connectors.map(place("Connector", "connector", "connectors")),
  ];
}

/** Names that begin with the text come first. @type {(places: Place[], text: string) => Place[]} */
function matching(places, text) {
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  const begins = (/** @type {Place} */ { label }) => Number(label.toLowerCase().startsWith(words[0] ?? ""));
  return places
    .filter(({ label, kind }) => words.every((word) => `${label} ${kind}`.toLowerCase().includes(word)))
    .sort((a, b) => begins(b) - begins(a))
    .slice(0, SHOWN_MAX);
}

function Palette() {
  const [[text, setText], [wanted, setWanted]] = [useState(""), useState(0)];
  const { data, error } = useLoad(readPlaces, []);
  const sections = SECTIONS.map((section) => ({ ...section, kind: "Section", href: sectionLink(section) }));
  const places = matching([...sections, ...(data ?? [])], text);
  if (text.trim() && (data || error)) {
    places.push({
      label: `Search for ${text}`,
      kind: "Metadata",
      icon: "search",
      href: link(["metadata"], { q: text }),
    });
  }
  const active = Math.min(wanted, places.length - 1);
  useLayoutEffect(() => document.getElementById(`place-${active}`)?.scrollIntoView({ block: "nearest" }), [active]);

  /** @param {KeyboardEvent} event */
  function press(event) {
    const step = { ArrowDown: 1, ArrowUp: -1, Enter: 0 }[event.key];
    if (step === undefined || !places.length) return;
    event.preventDefault();
    if (step) setWanted((active + step + places.length) % places.length);
    else go(places[active].href);
  }

  /** @param {Edit} event */
  function type(event) {
    setText(event.currentTarget.value);
    setWanted(0);
  }

  return html`<div class="palette">
    <input
      role="combobox"
      aria-label="Jump to"
      aria-expanded="true"
      aria-controls="places"
      aria-activedescendant="place-${active}"
      placeholder="Jump to an application, stream, dataset…"
      spellcheck=${false}
      value=${text}
      onInput=${type}
      onKeyDown=${press}
    />
    <${Problem} error=${error} />
    <ul id="places" role="listbox" aria-label="Places">
      ${places.map(
        ({ label, kind, icon, href }, index) =>
          html`<li id="place-${index}" role="option" aria-selected=${index === active} onClick=${() => go(href)}>
            <${Icon} name=${icon} /><span>${label}</span><small>${kind}</small>
          </li>`,
      )}
    </ul>
  </div>`;
}

export const openPalette = () => openDialog("Jump to", html`<${Palette} />`);

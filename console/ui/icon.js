// Line icons on a grid of 24.

import { html } from "../lib/view.js";

/** @type {(x: number, y: number, r: number) => string} */
const circle = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

/** @type {Record<string, string>} */
const PATHS = {
  overview: "M3 13h4l3-8 4 14 3-6h4",
  app: "M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5 8-4.5M12 12v9",
  stream: "M3 7c3-3 6-3 9 0s6 3 9 0M3 12c3-3 6-3 9 0s6 3 9 0M3 17c3-3 6-3 9 0s6 3 9 0",
  topic: "M10 4L8 20M16 4l-2 16M5 9h15M4 15h15",
  dataset: "M4 6c0-4 16-4 16 0s-16 4-16 0v12c0 4 16 4 16 0V6M4 12c0 4 16 4 16 0",
  view: "M3 5h18v14H3zM3 10h18M9 10v9M12.5 14.5h5",
  sql: "M3 5h18v14H3zM7 10l3 2-3 2M13 15h4",
  pipeline: "M3 4h6v6H3zM15 14h6v6h-6zM9 7h6a3 3 0 0 1 3 3v4",
  connector: "M9 3v5M15 3v5M6 8h12v3a6 6 0 0 1-12 0zM12 17v4",
  registry: "M4 4h16v7H4zM4 13h16v7H4zM8 7.5h.01M8 16.5h.01",
  search: `${circle(11, 11, 6.5)}M16 16l4.5 4.5`,
  flow: `${circle(5, 12, 2.5)}${circle(19, 6, 2.5)}${circle(19, 18, 2.5)}M7.5 11l9-4M7.5 13l9 4`,
  flowlet: "M13 3L5 14h6l-1 7 9-11h-6z",
  call: "M9 4C5 4 8 12 4 12c4 0 1 8 5 8M15 4c4 0 1 8 5 8-4 0-1 8-5 8",
  job: "M12 4l9 5-9 5-9-5zM3 15l9 5 9-5",
  filter: "M4 5h16l-6 8v6l-4-2v-4z",
  join: `${circle(9, 12, 6)}${circle(15, 12, 6)}`,
  sum: "M18 5H6l7 7-7 7h12",
  sort: "M4 6h16M4 12h11M4 18h6",
  clock: `${circle(12, 12, 9)}M12 7v5l3 2`,
  tag: "M4 4h8l9 9-8 8-9-9zM8.5 8.5h.01",
  start: "M8 6l10 6-10 6z",
  stop: "M7 7h10v10H7z",
  pause: "M8 5v14M16 5v14",
  replay: "M4 5v5h5M4.5 10a8 8 0 1 1 .5 6",
  add: "M12 5v14M5 12h14",
  remove: "M5 12h14",
  close: "M6 6l12 12M18 6L6 18",
  check: "M5 13l4 4L19 7",
  alert: "M12 4l9.5 16h-19zM12 10v4M12 17h.01",
  lock: "M5 11h14v9H5zM8 11V8a4 4 0 0 1 8 0v3",
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
  edit: "M4 20l1-5L16 4l4 4L9 19z",
  upload: "M12 16V4M7 9l5-5 5 5M4 16v4h16v-4",
  download: "M12 4v12M7 11l5 5 5-5M4 16v4h16v-4",
  send: "M21 3L3 10l7 4 4 7zM10 14L21 3",
  next: "M9 6l6 6-6 6",
  previous: "M15 6l-6 6 6 6",
  light: `${circle(12, 12, 4)}M12 2v2M12 20v2M2 12h2M20 12h2M5 5l1.5 1.5M19 19l-1.5-1.5M5 19l1.5-1.5M19 5l-1.5 1.5`,
  dark: "M20 14A8.5 8.5 0 1 1 10 4a7 7 0 0 0 10 10z",
  keyboard: "M3 6h18v12H3zM7 10h.01M12 10h.01M17 10h.01M8 14h8",
  leave: "M10 4H5v16h5M10 12h10M16 8l4 4-4 4",
};

const FILLED = ["start", "stop"];

/** @param {{ name: string }} props */
export const Icon = ({ name }) =>
  html`<svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
    <path d=${PATHS[name]} fill=${FILLED.includes(name) ? "currentColor" : "none"} />
  </svg>`;

// Rates over time.

import { compact, dateTime, rate } from "../lib/format.js";
import { LIVE_MS, useLoad } from "../lib/load.js";
import { readSeries } from "../lib/metrics.js";
import { amend, parameter } from "../lib/route.js";
import { useStore } from "../lib/store.js";
import { theme } from "../lib/theme.js";
import { html, useEffect, useRef } from "../lib/view.js";
import uPlot from "../vendor/uplot.js";
import { Segments } from "./form.js";
import { useWidth } from "./size.js";
import { Problem, isServerSilent } from "./states.js";

const HEIGHT = 210;
/** The longer ranges end before the minute that is under way, which would look like a drop. */
const RANGES = [
  { id: "", label: "2 min", query: "count=120", stepSeconds: 1, pauseMs: LIVE_MS },
  { id: "hour", label: "Hour", query: "count=60&resolution=1m&end=now-1m", stepSeconds: 60, pauseMs: 20_000 },
  { id: "day", label: "Day", query: "count=1440&resolution=1m&end=now-1m", stepSeconds: 60, pauseMs: 60_000 },
];

/** @typedef {{ label: string, path: string, colour: string }} Line `colour` names a variable of the style sheet */

/** @type {(element: HTMLElement, lines: Line[], hasSeconds: boolean) => uPlot.Options} */
function options(element, lines, hasSeconds) {
  const style = getComputedStyle(element);
  const colour = (/** @type {string} */ name) => style.getPropertyValue(`--${name}`).trim();
  const axis = { stroke: colour("muted"), font: `11px ${style.fontFamily}`, ticks: { show: false } };
  const clock = (/** @type {number} */ seconds) => dateTime(seconds * 1000).slice(11, hasSeconds ? 19 : 16);
  return {
    width: element.clientWidth,
    height: HEIGHT,
    padding: [12, 24, 0, 0],
    cursor: { y: false, drag: { x: false, y: false } },
    scales: { y: { range: (_, _min, max) => [0, max > 0 ? max * 1.1 : 1] } },
    axes: [
      { ...axis, size: 28, space: 90, grid: { show: false }, values: (_, ticks) => ticks.map(clock) },
      { ...axis, size: 52, grid: { stroke: colour("line"), width: 1 }, values: (_, ticks) => ticks.map(compact) },
    ],
    series: [
      { label: "Time", value: (_, seconds) => (seconds === null ? "latest" : clock(seconds)) },
      ...lines.map((line, index) => ({
        label: line.label,
        stroke: colour(line.colour),
        fill: `${colour(line.colour)}1a`,
        width: 1.75,
        points: { show: false },
        paths: uPlot.paths.spline?.(),
        value: (/** @type {uPlot} */ plot, /** @type {number | null} */ value) =>
          rate(value ?? plot.data[index + 1]?.at(-1) ?? undefined),
      })),
    ],
  };
}

const currentRange = () => RANGES.find(({ id }) => id === parameter("range")) ?? RANGES[0];

export const RangeChoice = () =>
  html`<${Segments}
    label="Time range"
    value=${currentRange().id}
    options=${RANGES.map(({ id, label }) => [id, label])}
    onChange=${(/** @type {string} */ range) => amend({ range })}
  />`;

/** Metrics per second, over the range in the address. @param {{ lines: Line[] }} props */
export function RateChart({ lines }) {
  const [range, paths] = [currentRange(), lines.map(({ path }) => path)];
  const { data, error } = useLoad(() => readSeries(paths, range.query), [paths.join(), range], range.pauseMs);
  const [{ ref, width }, shade] = [useWidth(), useStore(theme)];
  const plot = useRef(/** @type {uPlot | null} */ (null));
  useEffect(() => {
    const element = /** @type {HTMLElement} */ (ref.current);
    const made = new uPlot(options(element, lines, range.stepSeconds === 1), [[], ...lines.map(() => [])], element);
    plot.current = made;
    return () => made.destroy();
  }, [shade, range]);
  useEffect(() => plot.current?.setSize({ width, height: HEIGHT }), [width, shade, range]);
  useEffect(() => {
    const rates = data?.map(({ values }) => values.map((value) => value / range.stepSeconds));
    if (data && rates) plot.current?.setData([data[0].times, ...rates]);
  }, [data, shade]);
  return html`${(!data || !isServerSilent(error)) && html`<${Problem} error=${error} />`}
    <div class="chart" ref=${ref}></div>`;
}

/** @param {{ values: number[] }} props */
export function Sparkline({ values }) {
  // Means of three, since single seconds are too jagged at this size.
  const means = values.slice(2).map((value, index) => (value + values[index] + values[index + 1]) / 3);
  const top = Math.max(...means) || 1;
  const points = means
    .map((mean, index) => `${(index * 100) / (means.length - 1)},${26 - (mean / top) * 23}`)
    .join(" ");
  return html`<svg class="sparkline" viewBox="0 0 100 28" preserveAspectRatio="none" aria-hidden="true">
    <polygon points="0,28 ${points} 100,28" />
    <polyline points=${points} />
  </svg>`;
}

// Numbers, times and bytes as text. Counts are always exact; only rates and sizes are shortened.

const exact = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const UNKNOWN = "–";

/** @type {(value: Long | undefined) => string} */
export const count = (value) => (value === undefined ? UNKNOWN : exact.format(value));

/** @type {(value: Long, noun: string) => string} */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @type {(value: number) => string} */
export const compact = (value) => short.format(value >= 1 ? Math.round(value * 10) / 10 : Number(value.toFixed(3)));

/** @type {(perSecond: number | undefined) => string} */
export const rate = (perSecond) => (perSecond === undefined ? UNKNOWN : `${compact(perSecond)}/s`);

/** @param {Long} value */
export function size(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, Number(value))) / 10));
  return `${Number((Number(value) / 1024 ** power).toFixed(power ? 1 : 0))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  const parts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const first = parts.findIndex((part) => part > 0);
  const shown = parts.map((part, index) => (part > 0 ? `${part} ${["d", "h", "min", "s"][index]}` : ""));
  return first < 0 ? "0 s" : `${shown[first]} ${shown[first + 1] ?? ""}`.trim();
}

/** A time in the browser's zone, like `2026-01-31 14:05:09`. @param {number} timeMs */
export function dateTime(timeMs) {
  const local = new Date(timeMs - new Date(timeMs).getTimezoneOffset() * 60_000);
  return Number.isNaN(local.getTime()) ? String(timeMs) : local.toISOString().slice(0, 19).replace("T", " ");
}

/** Like `dateTime`, without the date if that is today's. @param {number} timeMs */
export function moment(timeMs) {
  return dateTime(timeMs).replace(dateTime(Date.now()).slice(0, 11), "");
}

/** @type {(timeMs: number) => string} */
export const ago = (timeMs) =>
  Date.now() - timeMs < 1000 ? "just now" : `${duration((Date.now() - timeMs) / 1000)} ago`;

/** @type {(text: string) => string} */
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** A message of the server as a sentence. @type {(text: string) => string} */
export const sentence = (text) => text.replace(/^[a-z]+ /, capitalized) + (/[.!?]$|\n/.test(text) ? "" : ".");

/** @type {(values: number[]) => number} */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

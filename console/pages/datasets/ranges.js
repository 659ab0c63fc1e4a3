// The ranges of keys that a typed prefix stands for. Keys are in hex, as the scan takes them.

/** @typedef {{ prefix: string } | { start: string, stop: string }} KeyRange */

/** @type {(text: string) => string} */
const toHex = (text) =>
  Array.from(new TextEncoder().encode(text), (byte) => byte.toString(16).padStart(2, "0")).join("");

/** Whether a text reads as the hex that stands for bytes. @type {(text: string) => boolean} */
export const looksLikeHex = (text) => /^0x[\da-f]*$/i.test(text);

/** The first key past all that begin with these bytes, or nothing if there is none. @param {string} hex */
function keyAfter(hex) {
  const kept = hex.replace(/(ff)+$/, "");
  return kept && kept.slice(0, -2) + (parseInt(kept.slice(-2), 16) + 1).toString(16).padStart(2, "0");
}

/** An odd number of digits ends in half a byte. @type {(digits: string) => KeyRange} */
const beginningWith = (digits) =>
  digits.length % 2 ? { start: `${digits}0`, stop: keyAfter(`${digits}f`) } : { prefix: digits };

/**
 * `0x00ff` is how two bytes are shown, and may also be a key's text, so it stands for both. The ranges are in the order
 * of their keys, and do not overlap.
 * @param {string} prefix
 */
export function keyRanges(prefix) {
  const asText = toHex(prefix);
  if (!looksLikeHex(prefix)) return [beginningWith(asText)];
  const asBytes = prefix.slice(2).toLowerCase();
  return (asText.startsWith(asBytes) ? [asBytes] : [asBytes, asText].sort()).map(beginningWith);
}

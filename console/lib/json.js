// JSON that keeps every digit. `JSON.parse` alone would round 64-bit integers and long decimals.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{[]\s*[}\]]|[{}[\],:]|[^\s{}[\],:"]+/g;
/** The prefix of a number that travels as a string. It is random, so no text from outside can contain it. */
const MARK = `${crypto.getRandomValues(new Uint32Array(3)).join("-")}:`;
const DOUBLE_DIGITS_MAX = 17;
const INDENT_LEVELS_MAX = 40;

/** @param {string} token */
function isRounded(token) {
  if (/^-?\d+$/.test(token)) return !Number.isSafeInteger(Number(token));
  return /^-?\d+\.\d+$/.test(token) && token.replace(/^[-0.]+|\./g, "").length > DOUBLE_DIGITS_MAX;
}

/**
 * An integer that a number can't hold becomes a `bigint`, and such a decimal a string.
 * @param {string} text
 * @returns {any}
 */
export function parseJson(text) {
  if (!/[\d.]{16}/.test(text)) return JSON.parse(text);
  const marked = text.replace(TOKEN, (token) => (isRounded(token) ? `"${MARK}${token}"` : token));
  return JSON.parse(marked, (_, value) => {
    if (typeof value !== "string" || !value.startsWith(MARK)) return value;
    const digits = value.slice(MARK.length);
    return digits.includes(".") ? digits : BigInt(digits);
  });
}

/**
 * Each number becomes the string that it was written as, so `1.50` keeps its zero and `1e21` its form.
 * @param {string} text
 * @returns {any}
 */
export const parseJsonNumbersAsText = (text) =>
  JSON.parse(text.replace(TOKEN, (token) => (/^[-\d]/.test(token) ? `"${token}"` : token)));

/** @param {unknown} value */
export function toJson(value) {
  const marked = JSON.stringify(value, (_, member) => (typeof member === "bigint" ? MARK + member : member));
  return marked.replace(new RegExp(`"${MARK}(-?\\d+)"`, "g"), "$1");
}

/** @param {string} text */
export function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/**
 * Indents valid JSON, as pieces to colour. Its tokens stay as they were written.
 * @param {string} text
 * @returns {{ text: string, kind?: string }[]}
 */
export function indentJson(text) {
  const tokens = text.match(TOKEN) ?? [];
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, INDENT_LEVELS_MAX))}`;
  return tokens.map((token, index) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if (["{", "[", ","].includes(token)) return { text: token + newLine() };
    if (["}", "]"].includes(token)) return { text: newLine() + token };
    if (token === ":") return { text: ": " };
    if (token[0] === '"') return { text: token, kind: tokens[index + 1] === ":" ? "name" : "string" };
    return { text: token, kind: /^[-\d]/.test(token) ? "number" : "keyword" };
  });
}

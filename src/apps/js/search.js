// The string methods that search, for a long word in a longer text. Both are primitive strings; see ffi/search.rs.

// The application may replace any built-in, so these are taken before it runs.
const { max, min, trunc } = Math;
const { call } = Function.prototype;
const sliceMethod = String.prototype.slice;
/** @type {(text: string, start: number, end?: number) => string} */
const slice = call.bind(sliceMethod);
/** @type {(text: string, word: string, start: number) => number} */
const indexOf = call.bind(String.prototype.indexOf);

/**
 * What a replacement text stands for at one match. A search for a string has no groups, so `$1` stays as it is.
 * @param {string} template
 * @param {string} text
 * @param {string} word
 * @param {number} at
 */
function substitute(template, text, word, at) {
  let result = "";
  let done = 0;
  for (let sign = indexOf(template, "$", 0); sign >= 0; sign = indexOf(template, "$", done)) {
    const pattern = slice(template, sign, sign + 2);
    result += slice(template, done, sign);
    if (pattern === "$$") result += "$";
    else if (pattern === "$&") result += word;
    else if (pattern === "$`") result += slice(text, 0, at);
    else if (pattern === "$'") result += slice(text, at + word.length);
    else result += pattern;
    done = sign + 2;
  }
  return result + slice(template, done);
}

/**
 * @param {(slice: Function, text: string, word: string, start: number, end: number, isBackward: boolean) => number} find
 *   Gives the first or the last index of the word between `start` and `end`, or -1.
 */
export default function (find) {
  /** @type {(text: string, word: string, position: number) => number} */
  const next = (text, word, position) =>
    find(sliceMethod, text, word, min(max(trunc(position) || 0, 0), text.length), text.length, false);

  /** @type {(text: string, word: string, replacement: unknown, isAll: boolean) => string} */
  function replace(text, word, replacement, isAll) {
    const template = typeof replacement === "function" ? "" : `${replacement}`;
    let result = "";
    let done = 0;
    for (let at = next(text, word, 0); at >= 0; at = isAll ? next(text, word, done) : -1) {
      result += slice(text, done, at);
      result +=
        typeof replacement === "function" ? `${replacement(word, at, text)}` : substitute(template, text, word, at);
      done = at + word.length;
    }
    return result + slice(text, done);
  }

  return {
    /** @type {(this: string, word: string, position: number) => number} */
    indexOf(word, position) {
      return next(this, word, position);
    },

    /** @type {(this: string, word: string, position: number) => boolean} */
    includes(word, position) {
      return next(this, word, position) >= 0;
    },

    /** @type {(this: string, word: string, position: number) => number} */
    lastIndexOf(word, position) {
      // A position that is not a number stands for the end, and fails this comparison.
      const end = max(trunc(position), 0) + word.length;
      return find(sliceMethod, this, word, 0, end < this.length ? end : this.length, true);
    },

    /** @type {(this: string, word: string, limit?: number) => string[]} */
    split(word, limit) {
      const partsMax = (limit === undefined ? -1 : trunc(limit)) >>> 0;
      /** @type {string[]} */
      const parts = [];
      for (let done = 0, at = 0; at >= 0 && parts.length < partsMax; done = at + word.length) {
        at = next(this, word, done);
        parts[parts.length] = slice(this, done, at < 0 ? this.length : at);
      }
      return parts;
    },

    /** @type {(this: string, word: string, replacement: unknown) => string} */
    replace(word, replacement) {
      return replace(this, word, replacement, false);
    },

    /** @type {(this: string, word: string, replacement: unknown) => string} */
    replaceAll(word, replacement) {
      return replace(this, word, replacement, true);
    },
  };
}

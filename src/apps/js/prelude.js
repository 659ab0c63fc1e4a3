// Runs in every runtime before the application: defines the globals, and returns helpers to the host.

/**
 * @typedef {object} Host
 * @property {(level: string, message: string) => void} log
 * @property {(json: string) => unknown} parse
 * @property {(text: string) => Uint8Array} encode
 * @property {(label: string) => string} encodingName
 * @property {(encoding: string, bytes: Uint8Array, fatal: boolean, ignoreBOM: boolean) => string} decode
 */

/**
 * The host's methods on a stream event. `json` calls `exactJson` for a body that is invalid or unusual.
 * @typedef {Record<"text" | "headersJson", () => string> & Record<"bytes" | "json" | "key" | "timestamp" | "offset", () => unknown>} EventReaders
 */

/** @typedef {{ parse(json: string, reviver: typeof exactInteger): unknown, rawJSON(json: string): object, isRawJSON(value: unknown): value is { rawJSON: string } }} ExactJson */

const { parse, rawJSON, isRawJSON } = /** @type {ExactJson} */ (/** @type {unknown} */ (JSON));
const { stringify } = JSON;

/**
 * @param {string} _key
 * @param {unknown} value
 * @param {{ source: string }} context
 * @returns {unknown}
 */
function exactInteger(_key, value, { source }) {
  return typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source) ? BigInt(source) : value;
}

/** @type {(number: string) => string} */
const significantDigits = (number) => number.replace(/e.*|[-.]/g, "").replace(/^0+|0+$/g, "");

/**
 * Also keeps a fraction that a number would print with other digits, as raw JSON.
 * @type {typeof exactInteger}
 */
function exactNumber(key, value, context) {
  const read = exactInteger(key, value, context);
  const isRounded = typeof read === "number" && significantDigits(String(read)) !== significantDigits(context.source);
  return isRounded ? rawJSON(context.source) : read;
}

/**
 * A change of a SQL table. A column that a number can't hold is a string, as it is in a row that `get` returns.
 * @param {string} json
 */
function parseChange(json) {
  const change = /** @type {Record<string, Record<string, unknown> | null>} */ (parse(json, exactNumber));
  for (const row of [change.before ?? {}, change.after ?? {}]) {
    for (const [name, value] of Object.entries(row)) if (isRawJSON(value)) row[name] = value.rawJSON;
  }
  return change;
}

/**
 * Gives a number past 2^53 a fraction, so that it is not read back as a BigInt. From 1e21 on it has an exponent.
 * @param {string} _key
 * @param {unknown} value
 * @returns {unknown}
 */
function keepNumber(_key, value) {
  const isAmbiguous = typeof value === "number" && Math.abs(value) >= 2 ** 53 && Math.abs(value) < 1e21;
  return isAmbiguous ? rawJSON(`${value}.0`) : value;
}

// An accumulator is stored as JSON when its transaction ends, and must come back unchanged. So the values that JSON
// lacks have codes: JSON numbers with a capital E, which JSON.stringify never writes. 5E0 is 5n, 1E999 is Infinity,
// and 0E999 is NaN.

/**
 * @this {Record<string, unknown>}
 * @param {string} key
 * @param {unknown} value What the member's `toJSON` has made of it.
 * @returns {unknown}
 */
function writeCode(key, value) {
  const member = this[key];
  if (typeof member === "bigint" && typeof value === "object") {
    return Number.isSafeInteger(Number(member)) ? rawJSON(`${member}E0`) : value;
  }
  if (typeof value === "number" && !Number.isFinite(value)) return rawJSON(`${Math.sign(value) || 0}E999`);
  return keepNumber(key, value);
}

/** @type {typeof exactInteger} */
function readCode(key, value, context) {
  if (typeof value !== "number") return value;
  if (context.source === "0E999") return NaN;
  return context.source.endsWith("E0") ? BigInt(value) : exactInteger(key, value, context);
}

/**
 * @param {unknown} value
 * @returns {string}
 */
function show(value) {
  if (value instanceof Error) return `${value}\n${value.stack ?? ""}`.trimEnd();
  if (typeof value !== "object") return String(value);
  try {
    return stringify(value instanceof Map || value instanceof Set ? [...value] : value);
  } catch {
    return Object.prototype.toString.call(value);
  }
}

/**
 * Refuses an accumulator that holds a Map or a Set, which JSON would silently write as an empty object.
 * @param {object} value
 * @returns {boolean} Whether it holds a value that needs a code.
 */
function checkStorable(value) {
  if (value instanceof Map || value instanceof Set) {
    throw new TypeError("the accumulator is stored as JSON; use an object or an array in place of a Map or Set");
  }
  let needsCodes = false;
  for (const member of Object.values(value)) {
    // Only NaN and the infinities differ from themselves by anything but 0.
    if (typeof member === "number") needsCodes ||= member - member !== 0;
    else if (typeof member === "object" ? member && checkStorable(member) : typeof member === "bigint")
      needsCodes = true;
  }
  return needsCodes;
}

/**
 * The language's ToPrimitive with the default hint, which `new Date(object)` needs.
 * @param {{ [Symbol.toPrimitive]?: (hint: string) => unknown, valueOf?: () => unknown }} object
 * @returns {unknown}
 */
function toPrimitive(object) {
  const own = object[Symbol.toPrimitive];
  if (own) return own.call(object, "default");
  const value = object.valueOf ? object.valueOf() : object;
  return Object(value) === value ? String(object) : value;
}

/**
 * @param {Host} host
 * @returns {Record<string, Function>}
 */
export default function install(host) {
  /** @type {(level: string) => (...parts: unknown[]) => void} */
  const logger =
    (level) =>
    (...parts) =>
      host.log(level, parts.map(show).join(" ").toWellFormed());
  const log = { debug: logger("debug"), info: logger("info"), warn: logger("warn"), error: logger("error") };

  class TextEncoder {
    encoding = "utf-8";

    /** @param {unknown} text */
    encode(text = "") {
      return host.encode(String(text).toWellFormed());
    }
  }

  class TextDecoder {
    /** @param {{ fatal?: boolean, ignoreBOM?: boolean }} options */
    constructor(label = "utf-8", options = {}) {
      this.encoding = host.encodingName(label);
      this.fatal = Boolean(options.fatal);
      this.ignoreBOM = Boolean(options.ignoreBOM);
    }

    /**
     * @param {ArrayBuffer | ArrayBufferView} input
     * @param {{ stream?: boolean }} options
     */
    decode(input = new ArrayBuffer(0), options = {}) {
      if (options.stream) throw new TypeError("TextDecoder takes its input whole; the stream option is not supported");
      if (typeof input !== "object") throw new TypeError("TextDecoder decodes an ArrayBuffer or a view of one");
      const bytes = ArrayBuffer.isView(input)
        ? new Uint8Array(input.buffer, input.byteOffset, input.byteLength)
        : new Uint8Array(input);
      return host.decode(this.encoding, bytes, this.fatal, this.ignoreBOM);
    }
  }

  /** @type {Map<number, { resolve(value: unknown): void, reject(error: Error): void, error: Error }>} */
  const waitingCalls = new Map();
  let lastCall = 0;
  /** @type {{ json(): unknown }} */
  let eventPrototype;
  /** @type {{ event?: object, value?: unknown }} */
  let last = {};

  Object.assign(globalThis, { TextEncoder, TextDecoder, console: { ...log, log: log.info } });

  // A BigInt is written as its digits, by JSON.stringify and so by everything that leaves JavaScript.
  /** @this {bigint} */
  function bigIntToJson() {
    return rawJSON(this.toString());
  }
  Object.defineProperty(BigInt.prototype, "toJSON", { value: bigIntToJson, writable: true, configurable: true });

  return {
    /** @param {string} json */
    parseExactly: (json) => parse(json, exactInteger),

    /** JSON's own `null` is raw, which tells it from SQL's NULL. @param {string} json */
    parseJsonb: (json) => parse(json, exactNumber) ?? rawJSON("null"),

    parseChange,

    /** @param {unknown} value */
    stringifyState: (value) => stringify(value, keepNumber),

    /** @param {unknown} value */
    stringifyAccumulator: (value) => stringify(value, writeCode),

    /** @param {string} json */
    parseAccumulator: (json) => parse(json, readCode),

    toPrimitive,

    /** @type {(constructor: DateConstructor, parse: DateConstructor["parse"]) => void} */
    replaceDate(constructor, parse) {
      Date.parse = Object.defineProperty(parse, "length", { value: 1 });
      Object.defineProperties(constructor, Object.getOwnPropertyDescriptors(Date));
      Date.prototype.constructor = globalThis.Date = constructor;
    },

    /** @param {EventReaders} readers */
    finishEvent({ text, bytes, json, headersJson, key, timestamp, offset }) {
      const prototype = {
        text,
        bytes,
        json,
        exactJson() {
          return host.parse(this.text());
        },
        get headers() {
          const value = host.parse(headersJson.call(this) || "{}");
          Object.defineProperty(this, "headers", { value });
          return value;
        },
        toJSON() {
          throw new TypeError("a stream event is not a JSON value; use its text() or json()");
        },
      };
      eventPrototype = prototype;
      const getters = { key: { get: key }, timestamp: { get: timestamp }, offset: { get: offset } };
      return Object.defineProperties(prototype, { ...getters, exactJson: { enumerable: false } });
    },

    /** @type {(body: Record<string, () => unknown>, method: string, path: string, query: object, headers: object) => object} */
    makeRequest: (body, method, path, query, headers) => ({
      method,
      path,
      query,
      headers,
      text: () => body.text(),
      json: () => body.json(),
      bytes: () => body.bytes(),
    }),

    /** @param {{ next(): unknown }} source Gives `undefined` at its end. */
    *makeValues(source) {
      for (let value = source.next(); value !== undefined; value = source.next()) yield value;
    },

    /** @type {(number: number, status: number, outcome: unknown) => void} */
    settleCall(number, status, outcome) {
      const call = waitingCalls.get(number);
      waitingCalls.delete(number);
      if (status === 200) call?.resolve(outcome);
      else call?.reject(Object.assign(call.error, { message: outcome, status }));
    },

    /** Makes `json()` remember its last event, since each of a window's handlers asks for the same event's JSON. */
    shareJson() {
      const { json } = eventPrototype;
      eventPrototype.json = function () {
        if (last.event !== this) {
          last.value = json.call(this);
          last.event = this;
        }
        return last.value;
      };
    },

    forgetJson() {
      last = {};
    },

    /** Whether a BigInt still comes back from its JSON, which it does not if the application has its own `toJSON`. */
    keepsBigInts: () => Object.getOwnPropertyDescriptor(BigInt.prototype, "toJSON")?.value === bigIntToJson,

    /** @param {() => number} now */
    replaceClock(now) {
      const real = Date;
      real.now = now;
      real.prototype.constructor = globalThis.Date = new Proxy(real, {
        construct: (_, parts, target) => Reflect.construct(real, parts.length ? parts : [now()], target),
        apply: () => new real(now()).toString(),
      });
    },

    checkStorable,

    forgetCalls: () => waitingCalls.clear(),

    /** @param {{ dataset(name: string): object, service(...call: [string, string, unknown, number]): void }} context */
    finishContext(context) {
      const begin = context.service;
      /** @param {string} name */
      const service = (name) => ({
        /** @type {(path?: string, body?: unknown) => Promise<unknown>} */
        call: (path = "", body) =>
          new Promise((resolve, reject) => {
            const number = (lastCall = (lastCall + 1) % 2 ** 30);
            begin(name, path, body, number);
            // The error is made now, while the stack shows the caller.
            waitingCalls.set(number, { resolve, reject, error: new Error() });
          }),
      });
      const open = context.dataset;
      /** @type {Record<string, object>} */
      const opened = Object.create(null);
      /** @param {string} name */
      const dataset = (name) => opened[name] ?? (opened[name] = open(name));
      return Object.assign(context, { log, dataset, service });
    },
  };
}

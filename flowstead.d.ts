// Types for Flowstead applications. In JavaScript, put this above the default export:
//   /** @type {import("./flowstead").Application} */

/** Any value that JSON can hold; an integer past 2^53 is a `bigint`. */
export type Json = any;

/** A 64-bit integer: a `number` up to 2^53, and a `bigint` beyond. */
export type Integer = number | bigint;

/** A key, row or column. A number stands for its decimal text. */
export type Key = string | Uint8Array | Integer;

/** Text or bytes; an integer where the dataset's `valueType` is `counter`. */
export type Value = string | Uint8Array | Integer;

export type ValueType = "string" | "counter" | "bytes";
export type DatasetType = "table" | "keyValueTable" | "objectStore";

export interface Application {
  name: string;
  version?: string;
  description?: string;
  /** Created on deploy if missing. */
  streams?: string[];
  /** Created on deploy if missing. */
  datasets?: Record<string, DatasetType | DatasetDefinition>;
  flows?: Record<string, Flow>;
  procedures?: Record<string, Procedure>;
}

export interface DatasetDefinition {
  type: DatasetType;
  description?: string;
  properties?: {
    valueType?: ValueType;
    /** A map from field to type, or an Avro record. An object store checks the declared fields. */
    schema?: object | string;
  };
}

export interface Flow {
  description?: string;
  flowlets: Record<string, Flowlet>;
}

type Done = void | Promise<void>;

export interface Flowlet {
  description?: string;
  /** `stream:S`, `flowlet` or `flowlet.output`. */
  from?: string | string[];
  /** How instances divide the input. Default `fifo`. */
  partition?: "fifo" | "roundRobin" | "hash";
  /** 1 to 128. Default 1. */
  instances?: number;
  /** The most inputs in one transaction. Default 100,000. */
  batch?: number;
  /** How often a failing input is tried again. Default 3. */
  retries?: number;
  /** What happens once the retries are used up. Default `deadLetter`. */
  onFailure?: "deadLetter" | "skip" | "stop";
  /** The pause between calls of `onTick`. */
  tick?: { everyMs: number };
  init?(ctx: Context): Done;
  /** `input` is a {@link StreamEvent} from a stream, or the value that a flowlet emitted. */
  process?(input: Json, ctx: Context): Done;
  onTick?(ctx: Context): Done;
  destroy?(ctx: Context): Done;
}

/** The JSON object of a POST, or the query parameters of a GET. */
export type CallArguments = Record<string, Json>;

export interface Procedure {
  description?: string;
  /** 1 to 128. Default 1. */
  instances?: number;
  /** What a method returns is its JSON reply. */
  methods: Record<string, (args: CallArguments, ctx: Context) => Json>;
}

export interface StreamEvent {
  /** The body as UTF-8, without a byte-order mark, and with U+FFFD for invalid bytes. */
  text(): string;
  json(): Json;
  bytes(): Uint8Array;
  /** Names are lower-case. */
  readonly headers: Record<string, string>;
  readonly key: string | null;
  /** When the stream took it in, in milliseconds since the epoch. */
  readonly timestamp: number;
  readonly offset: number;
}

export interface Log {
  debug(...parts: unknown[]): void;
  info(...parts: unknown[]): void;
  warn(...parts: unknown[]): void;
  error(...parts: unknown[]): void;
}

export interface Context {
  /** Passes a JSON value to the flowlets that read the output. */
  emit(value: Json, options?: { key?: string | Integer; output?: string }): void;
  /** Appends an event to a stream. A body that is neither text nor bytes is sent as JSON. */
  send(stream: string, body: Json, options?: { key?: string | Integer; headers?: Record<string, string> }): void;
  /** Name the type to narrow the result, as in `dataset<KeyValueTable>("totals")`. */
  dataset<T extends Dataset = AnyDataset>(name: string): T;
  /** The runtime arguments of this run. */
  readonly args: Record<string, string>;
  /** The number of this instance, from 0. */
  readonly instance: number;
  /** Changes count when the transaction commits. */
  readonly metrics: { count(name: string, n?: Integer): void; gauge(name: string, value: Integer): void };
  readonly log: Log;
  /** Rolls the call back. A procedure answers with this status, from 400 to 599, and this message. */
  fail(status: number, message?: string): never;
}

export interface Bounds {
  /** Inclusive. */
  start?: Key;
  /** Exclusive. */
  stop?: Key;
  prefix?: Key;
  limit?: number;
  /** How to read the values. Default: the dataset's `valueType`, or `string`. */
  valueType?: ValueType;
}

export interface ScanOptions extends Bounds {
  /** How to read the keys. Default `string`. */
  keyType?: "string" | "bytes";
}

export interface KeyValueTable {
  get(key: Key): string | null;
  getBytes(key: Key): Uint8Array | null;
  /** 0 if absent. */
  getCounter(key: Key): Integer;
  put(key: Key, value: Value): void;
  delete(key: Key): void;
  /** Adds without reading, so it never conflicts. */
  increment(key: Key, n?: Integer): void;
  incrementAndGet(key: Key, n?: Integer): Integer;
  /** `null` stands for an absent key. */
  compareAndSwap(key: Key, expected: Value | null, value: Value | null): boolean;
  scan(options?: ScanOptions): { key: Json; value: Json }[];
}

export interface Table {
  get(row: Key, column: Key): string | null;
  getBytes(row: Key, column: Key): Uint8Array | null;
  /** 0 if absent. */
  getCounter(row: Key, column: Key): Integer;
  /** `{}` for an absent row. The bounds apply to columns. */
  getRow(row: Key, columns?: Bounds): Record<string, Json>;
  put(row: Key, column: Key, value: Value): void;
  put(row: Key, columns: Record<string, Value>): void;
  /** Without a column, deletes the row. */
  delete(row: Key, column?: Key): void;
  /** Adds without reading, so it never conflicts. */
  increment(row: Key, column: Key, n?: Integer): void;
  incrementAndGet(row: Key, column: Key, n?: Integer): Integer;
  /** `null` stands for an absent cell. */
  compareAndSwap(row: Key, column: Key, expected: Value | null, value: Value | null): boolean;
  scan(options?: ScanOptions): { row: Json; columns: Record<string, Json> }[];
}

export interface ObjectStore<T = Json> {
  get(key: Key): T | null;
  put(key: Key, value: T): void;
  delete(key: Key): void;
  scan(options?: ScanOptions): { key: Json; value: T }[];
}

export type Dataset = KeyValueTable | Table | ObjectStore;

/** A dataset whose type was not named: it has the methods of all three. */
export type AnyDataset = { scan(options?: ScanOptions): Json[] } & ObjectStore & KeyValueTable & Table;

declare global {
  var console: Log & { log(...parts: unknown[]): void };

  function atob(base64: string): string;
  function btoa(binary: string): string;

  class TextEncoder {
    readonly encoding: string;
    encode(text?: string): Uint8Array;
  }

  class TextDecoder {
    constructor(label?: string, options?: { fatal?: boolean; ignoreBOM?: boolean });
    readonly encoding: string;
    decode(input?: ArrayBuffer | ArrayBufferView): string;
  }
}

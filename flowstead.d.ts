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
/** Only SQL creates a `sqlTable` or a `materializedView`, but an application may declare one that exists. */
export type DatasetType =
  | "table"
  | "keyValueTable"
  | "objectStore"
  | "indexedTable"
  | "timeseriesTable"
  | "kijiTable"
  | "sqlTable"
  | "materializedView";

export interface Application {
  name: string;
  version?: string;
  description?: string;
  /** Created on deploy if missing. */
  streams?: string[];
  /** Created on deploy if missing. */
  datasets?: Record<string, DatasetType | DatasetDefinition>;
  /**
   * `CREATE STREAM`, `TABLE`, `INDEX`, `VIEW` and `MATERIALIZED VIEW` statements, divided by semicolons. A deploy creates
   * what is missing, adds new columns, and replaces changed views. Importing a `.sql` file gives its text.
   */
  sql?: string | string[];
  flows?: Record<string, Flow>;
  procedures?: Record<string, Procedure>;
  mapreduce?: Record<string, MapReduce>;
  workflows?: Record<string, Workflow>;
  services?: Record<string, Service>;
}

export interface DatasetDefinition {
  type: DatasetType;
  description?: string;
  properties?: {
    valueType?: ValueType;
    /** A map from field to type, or an Avro record. An object store checks the declared fields. */
    schema?: object | string;
    /** Seconds after its last write at which a cell expires. */
    ttl?: number | string;
    /** The columns of an `indexedTable` that `lookup` takes, separated by commas. */
    columnsToIndex?: string;
    /** The layout of a `kijiTable`. A later deploy may change it in compatible ways. */
    layout?: object | string;
  };
}

export interface Flow {
  description?: string;
  /** Its name in an earlier version, or several, so that it keeps its positions, arguments and history. */
  renamedFrom?: string | string[];
  flowlets: Record<string, Flowlet>;
}

type Done = void | Promise<void>;

export interface Flowlet {
  description?: string;
  /** Its name in an earlier version, or several. Without this, a renamed flowlet reads its streams from their start. */
  renamedFrom?: string | string[];
  /** `stream:S`, `topic:T`, `changes:DATASET`, `flowlet` or `flowlet.output`. */
  from?: string | string[];
  /**
   * Gives each input a key, or names the top-level member of its JSON that is the key. Inputs with one key go to one
   * instance, in order. The key must depend only on the input. With one instance it is not computed.
   */
  key?: string | ((input: Json) => string | Integer);
  /** How instances divide the input. Default `fifo`, or `hash` with `key`. */
  partition?: "fifo" | "roundRobin" | "hash";
  /** 1 to 128. Default 1. */
  instances?: number;
  /** The most inputs in one transaction. Default 1,000,000. */
  batch?: number;
  /** How often a failing input is tried again. Default 3. */
  retries?: number;
  /** What happens once the retries are used up. Default `deadLetter`. */
  onFailure?: "deadLetter" | "skip" | "stop";
  /** The pause between calls of `onTick`. */
  tick?: { everyMs: number };
  init?(ctx: Context): Done;
  /** `input` is a {@link StreamEvent} from a stream, a {@link Change} of a dataset, or the value that a flowlet emitted. */
  process?(input: Json, ctx: Context): Done;
  /** In place of `process`. Late inputs go to the output `late`. */
  window?: Window;
  onTick?(ctx: Context): Done;
  onTimer?(key: string, timeMs: number, ctx: Context): Done;
  destroy?(ctx: Context): Done;
}

/** A row that one commit has changed. A row of a `keyValueTable` or an `objectStore` is `{ key, value }`. */
export interface Change<Row = Json> {
  op: "insert" | "update" | "delete";
  before: Row | null;
  after: Row | null;
}

/** Folds inputs into windows of event time, for each key. An accumulator is a JSON value. */
export interface Window {
  /** The length of a tumbling or sliding window. */
  sizeMs?: number;
  /** One begins at each multiple of this. Default `sizeMs`. */
  slideMs?: number;
  /** In place of `sizeMs`: a session ends this long after its last event. */
  gapMs?: number;
  /** How far the watermark stays behind the newest event. Default 0. */
  latenessMs?: number;
  /** An input that has been silent this long holds the watermark back no more. */
  idleMs?: number;
  /** Milliseconds since the epoch. It and `key` must give the same answer each time. */
  time(input: Json): Integer;
  /** Without it, all inputs have the key `""`. */
  key?(input: Json): string | Integer;
  initial(): Json;
  /** Returns the new accumulator, or changes an object in place. */
  add(accumulator: Json, input: Json): Json;
  /** Joins two sessions, like `add`. */
  merge?(earlier: Json, later: Json): Json;
  /** `end` is exclusive. */
  close(key: string, accumulator: Json, span: { start: number; end: number }, ctx: Context): Done;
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

export interface MapReduce {
  description?: string;
  /** `dataset:D` or `stream:S`. */
  input: string;
  before?(ctx: JobContext): Done;
  /**
   * Gets a key with its value, a row, a primary key or a Kiji entity id with its columns, a key with one `{ time, value }` of its series, or an offset
   * with its {@link StreamEvent}.
   */
  map(key: Json, value: Json, ctx: JobContext): Done;
  /** Emits or returns what replaces some of a key's values. It may run any number of times. */
  combine?(key: Json, values: IteratorObject<Json>, ctx: JobContext): Json;
  reduce?(key: Json, values: IteratorObject<Json>, ctx: JobContext): Done;
  after?(succeeded: boolean, ctx: JobContext): Done;
}

export interface Workflow {
  description?: string;
  /** Each is `mapreduce:Name`, or a function that runs in one transaction. */
  steps: (string | { name: string; description?: string; run(ctx: Context): Done })[];
  /** `timezone` is a name like `Europe/Berlin`. Default `UTC`. */
  schedules?: Record<string, { cron: string; timezone?: string; description?: string }>;
}

export interface Service {
  description?: string;
  runnables: Record<string, Runnable>;
}

export interface Runnable {
  description?: string;
  /** 1 to 128. Default 1. */
  instances?: number;
  /** The pause between calls of `onTick`. */
  tick?: { everyMs: number };
  init?(ctx: Context): Done;
  /** What it returns is the JSON reply. */
  handle?(request: Request, ctx: Context): Json;
  onTick?(ctx: Context): Done;
  destroy?(ctx: Context): Done;
}

export interface Body {
  /** The body as UTF-8, without a byte-order mark, and with U+FFFD for invalid bytes. */
  text(): string;
  json(): Json;
  bytes(): Uint8Array;
}

export interface Request extends Body {
  readonly method: string;
  /** Decoded, and without a leading slash. */
  readonly path: string;
  readonly query: Record<string, string>;
  /** Names are lower-case. Credentials are left out. */
  readonly headers: Record<string, string>;
}

export interface StreamEvent extends Body {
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

/** A dataset, or `stream:S` or `topic:T`. */
export interface EndPoint {
  endPoint: { name: string; namespace?: string };
}

/** Each of its outputs comes of all its inputs. A write stores each input under its name. */
export interface Operation {
  name: string;
  description?: string;
  /** An `origin` is the name of the operation that has the field as an output. */
  inputs: EndPoint | { fields: { origin: string; name: string }[] };
  outputs: EndPoint | { fields: string[] };
}

export interface Context {
  /** Passes a JSON value to the flowlets that read the output. */
  emit(value: Json, options?: { key?: string | Integer; output?: string }): void;
  /** Appends an event to a stream, or to `topic:T`. A body that is neither text nor bytes is sent as JSON. */
  send(stream: string, body: Json, options?: { key?: string | Integer; headers?: Record<string, string> }): void;
  /** Name the type to narrow the result, as in `dataset<KeyValueTable>("totals")`. */
  dataset<T extends Dataset = AnyDataset>(name: string): T;
  /**
   * A service of this application, or `App.Service`. A call resolves to the reply, or rejects with an error that has
   * a `status`. A body that is neither text nor bytes is sent as JSON.
   */
  service(name: string): { call(path?: string | Integer, body?: Json): Promise<Json> };
  /** In a flowlet: has `onTimer` called once the wall clock reaches this time. It replaces the key's earlier timer. */
  setTimer(key: string | Integer, timeMs: Integer): void;
  clearTimer(key: string | Integer): void;
  /** Declares how the program makes the fields that it writes. Declaring the same again changes nothing. */
  lineage(operations: Operation[]): void;
  /** A configuration value of the namespace's registry. */
  config(key: string): string | null;
  /** The runtime arguments of this run. */
  readonly args: Record<string, string>;
  /** The number of this instance, from 0. */
  readonly instance: number;
  /** Changes count when the transaction commits. */
  readonly metrics: { count(name: string, n?: Integer): void; gauge(name: string, value: Integer): void };
  readonly log: Log;
  /** Rolls the call back. A procedure or service answers with this status, from 400 to 599, and this message. */
  fail(status: number, message?: string): never;
}

export interface JobContext extends Omit<Context, "emit" | "setTimer" | "clearTimer"> {
  /** From `map` or `combine`. Keys with the same JSON reach the same call of `reduce`. */
  emit(key: Json, value: Json): void;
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

export interface IndexedTable extends Table {
  /** The rows whose indexed column holds this value. The options apply to rows. */
  lookup(column: Key, value: Value, options?: ScanOptions): { row: Json; columns: Record<string, Json> }[];
}

/** A time is any 64-bit integer, usually milliseconds since the epoch. */
export interface TimeseriesTable {
  get(key: Key, time: Integer): string | null;
  getBytes(key: Key, time: Integer): Uint8Array | null;
  /** 0 if absent. */
  getCounter(key: Key, time: Integer): Integer;
  put(key: Key, time: Integer, value: Value): void;
  /** Without a time, deletes the series. */
  delete(key: Key, time?: Integer): void;
  /** Adds without reading, so it never conflicts. */
  increment(key: Key, time: Integer, n?: Integer): void;
  incrementAndGet(key: Key, time: Integer, n?: Integer): Integer;
  /** `null` stands for an absent entry. */
  compareAndSwap(key: Key, time: Integer, expected: Value | null, value: Value | null): boolean;
  /** Oldest first. `start` is inclusive, and `stop` exclusive. */
  read(
    key: Key,
    options?: { start?: Integer; stop?: Integer; limit?: number; valueType?: ValueType },
  ): { time: Integer; value: Json }[];
}

/** The components of a Kiji entity's id, or one by itself. A table that hashes its ids gives `{ rowKey }` back. */
export type EntityId = string | Integer | (string | Integer | null)[] | { rowKey: string };

/** A column is `family:qualifier`. Where there are `columns`, a family stands for all of its own. */
export interface KijiTable {
  /** The newest value, or `null`. */
  get(id: EntityId, column: string): Json;
  /** The newest values; `{}` for an absent row. */
  getRow(id: EntityId, options?: { columns?: string[] }): Record<string, Json>;
  /** Newest first. `start` is inclusive, and `stop` exclusive. */
  versions(
    id: EntityId,
    column: string,
    options?: { start?: Integer; stop?: Integer; limit?: number },
  ): { timestamp: Integer; value: Json }[];
  /** Without a timestamp, it becomes the newest version. */
  put(id: EntityId, column: string, value: Json, options?: { timestamp?: Integer }): void;
  put(id: EntityId, columns: Record<string, Json>, options?: { timestamp?: Integer }): void;
  /** Adds without reading, so it never conflicts. */
  increment(id: EntityId, column: string, n?: Integer): void;
  /** Deletes every version of a column, a family, or the row. */
  delete(id: EntityId, column?: string): void;
  /** In the order of the row keys. `prefix` is the first components of the ids. */
  scan(options?: {
    prefix?: (string | Integer)[];
    start?: EntityId;
    limit?: number;
    columns?: string[];
  }): { entityId: EntityId; columns: Record<string, Json> }[];
}

export type SqlValue = string | Integer | boolean | Date | Uint8Array | null;

/** The value of the only column of a key or an index, or an array with the values of several. */
export type SqlKey = SqlValue | SqlValue[];

export interface SqlScanOptions {
  /** Scans in the order of this index, and not of the primary key. */
  index?: string;
  /** Inclusive. A bound may have only the first columns. */
  start?: SqlKey;
  /** Exclusive. */
  stop?: SqlKey;
  /** An array has the values of the first columns. A string by itself is how the first column's text begins. */
  prefix?: SqlKey;
  limit?: number;
}

/**
 * A row has a member for each column. Times are text, `BYTEA` is a `Uint8Array`, and a `NUMERIC` is a number, or a
 * string if a number would lose digits.
 */
export interface MaterializedView<Row = Json> {
  get(key: SqlKey): Row | null;
  scan(options?: SqlScanOptions): Row[];
  /** The rows that have these values in the first columns of an index. */
  lookup(index: string, values: SqlKey, options?: { limit?: number }): Row[];
}

export interface SqlTable<Row = Json> extends MaterializedView<Row> {
  /** Adds a row, or replaces the one with its primary key. A column that is left out gets its default. */
  put(row: Row): void;
  delete(key: SqlKey): void;
}

export type Dataset =
  KeyValueTable | Table | ObjectStore | IndexedTable | TimeseriesTable | KijiTable | SqlTable | MaterializedView;

/** A dataset whose type was not named: it has the methods of all of them. */
export type AnyDataset = { scan(options?: ScanOptions): Json[] } & ObjectStore &
  KeyValueTable &
  IndexedTable &
  TimeseriesTable &
  KijiTable &
  SqlTable;

/** The default export of a file `*.test.js`: each test under its name. */
export type Tests = Record<string, (t: Test) => Done>;

/**
 * A runtime of the test's own, with the application's flows, procedures and services running. Its clock stands at
 * 2020-01-01T00:00:00Z until the test moves it. Each method returns once the programs have done all that is due, and
 * throws an error with a `status` if the server refuses.
 */
export interface Test {
  send: Context["send"];
  events(stream: string): { offset: number; timestamp: number; key: string | null; headers: object; body: string }[];
  /** Calls `Procedure.method`. */
  call(method: string, args?: CallArguments): Json;
  /** Runs one statement, and returns its rows as objects. `now()` is the time of the test's clock. */
  sql(query: string): Json[];
  /** Starts a program anew with these arguments. A job or a workflow runs to its end. */
  start(program: string, args?: Record<string, string | number | boolean>): void;
  stop(program: string): void;
  /** Moves the clock forward. Timers, ticks, idle windows, schedules and views with `now()` each act at their own time. */
  advance(ms: number): void;
  /** Moves the clock forward in one jump. */
  setTime(time: number | string | Date): void;
  /** The log lines of runs, ticks and views that failed, and of instances that crashed. A test fails if it ends with one that it has not seen. */
  failures(): string[];
  /** Those of all flows and views; `flowlet` is `FLOW.FLOWLET` or the name of a view. A test fails if it ends with one that it has not seen. */
  deadLetters(): { flowlet: string; id: number; body: string; key: string | null; error: string }[];
  /** Any route, by its whole path. The reply is parsed if it is JSON. */
  request(method: string, path: string, body?: Json, headers?: Record<string, string>): Json;
  /** Compares deeply. */
  equal(actual: unknown, expected: unknown): void;
  ok(condition: unknown, message?: string): void;
  /** Returns the error, whose message must have `text` in it. */
  throws(action: () => unknown, text: string): Error & { status?: number };
}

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

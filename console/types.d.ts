// What the server answers, and the few types that all views share.

/** Anything that can be rendered. */
type View = import("preact").ComponentChildren;
/** An event of a form control. */
type Edit = Event & { currentTarget: HTMLInputElement };
/** A 64-bit integer, which is a `bigint` only where a `number` would round it. */
type Long = number | bigint;
type Tone = "good" | "warn" | "bad" | "quiet" | "accent";
type Role = "reader" | "writer" | "admin";

interface Grant {
  role: Role;
  namespace?: string | null;
}

interface Named {
  name: string;
  description?: string;
}

interface App extends Named {
  version?: string;
}

interface AppVersion {
  revision: number;
  version: string | null;
  archive: string;
  deployed: number;
  current: boolean;
}

type Revision = Pick<AppVersion, "revision" | "version" | "archive">;

/** What a deploy or a rollback would do. */
interface DeployPlan {
  application: string;
  current: Revision | null;
  next: Revision;
  restarts: { type: string; name: string }[];
  stops: { type: string; name: string }[];
  added: { type: string; name: string }[];
  altered?: { type: string; name: string }[];
  replaced?: { type: string; name: string }[];
  removed: { type: string; name: string }[];
  renamed: { type: string; name: string; from: string }[];
  readsFromStart: { flowlet: string; stream: string; events: number }[];
  resumes: { flowlet: string; stream: string; events: number }[];
}

interface HealthProblem {
  severity: "warning" | "failure";
  code: string;
  subject: string;
  message: string;
  program?: { app: string; type: ProgramKind; name: string; flowlet?: string };
  connector?: string;
  topic?: string;
  view?: string;
}

interface Health {
  problems: HealthProblem[];
  services: (Named & { status: string })[];
}

type ProgramKind = "flows" | "procedures" | "services" | "mapreduce" | "workflows";

interface Program extends Named {
  app: string;
  kind: ProgramKind;
  status: string;
  error?: string;
  /** Its problems, from the namespace's health report. */
  problems?: HealthProblem[];
}

interface Flowlet extends Named {
  instances: number;
  partition: string;
  window: boolean;
  key: boolean;
  lag: number;
  deadLetters: number;
  from: { type: "stream" | "topic" | "changes" | "flowlet"; name: string; output?: string }[];
}

interface Payload {
  body?: string;
  bodyBase64?: string;
}

interface StreamEvent extends Payload {
  offset: Long;
  timestamp: number;
  key: string | null;
  headers: Record<string, string>;
}

interface DeadLetter extends Payload {
  id: number;
  failedAt: number;
  error: string;
  source: string;
  topicName?: string;
  offset?: Long;
  attempts?: number;
}

interface StreamInfo {
  /** Changes when the stream is deleted and made again. */
  generation: Long;
  ttl: Long;
  events: number;
  startOffset: number;
  endOffset: number;
  bytes: Long;
  maxBytes?: Long;
  /** Only a stream with several partitions has this. */
  partitionOffsets?: { partition: number; startOffset: number; endOffset: number }[];
}

interface Topic {
  id: string;
  name: string;
  numberOfPartitions: number;
}

interface Dataset {
  name: string;
  type: string;
  properties: Record<string, string>;
  /** Only a SQL table or a materialized view has it. */
  table?: {
    columns: { name: string; type: string; isNotNull: boolean }[];
    primaryKey?: string[];
    indexes: { name: string; columns: string[]; isUnique: boolean; isBuilt: boolean }[];
  };
}

interface ViewInput {
  name: string;
  type: "stream" | "table" | "view";
  read: Long;
  lag: number;
  isScanning: boolean;
  late: number;
  missed: number;
  watermark?: number;
}

interface ViewOperator {
  operator: string;
  detail: string;
  /** Positions in the plan. */
  inputs: number[];
  changes: Long;
  stateBytes: Long;
  /** What its state holds, if it has any. */
  keeps?: string;
  /** Changes a second, which the console works out. */
  rate?: number;
}

/** A materialized view, or the replacement that is filling beside it. */
interface ViewVersion {
  status: "FILLING" | "RUNNING" | "STOPPED" | "FAILED";
  error?: string;
  waitsFor?: string;
  createdAt: number;
  lag: number;
  lagMs: number;
  rows: Long;
  rowBytes: Long;
  stateBytes: Long;
  deadLetters: number;
  inputs: ViewInput[];
  /** A listing leaves it out. */
  query?: string;
}

interface MaterializedView extends ViewVersion {
  name: string;
  replacement?: ViewVersion;
}

interface DetailedView extends MaterializedView {
  query: string;
  columns: { name: string; type: string }[];
  /** The last operator gives the view's rows. */
  plan: ViewOperator[];
}

/** A topic, connector or stream app, as a pipeline shows it. */
interface Stage {
  id: string;
  name: string;
  kind?: "topic" | "source" | "sink" | "connector" | "streamApp";
  className?: string;
  app?: string;
  flow?: string;
  state?: string;
  error?: string;
  lag?: number;
  deadLetters?: number;
  rejectedFiles?: number;
  /** The problems of a stream app's flow, from the health report. */
  problems?: HealthProblem[];
  metrics: { counters: { name: string; value: number }[] };
}

interface Connector extends Stage {
  topics: string[];
  /** While it is started: the ids of the topics that its names meant then. */
  runningTopics?: string[];
  settings: Record<string, any>;
  lastModified: number;
  lastProgress?: number;
  lastError?: { time: number; message: string };
}

interface StreamApp extends Stage {
  fromTopics: string[];
  toTopics: string[];
}

interface Pipeline {
  id: string;
  name: string;
  flows: { from: string; to: string[] }[];
  objects: Stage[];
}

interface SettingDefinition {
  key: string;
  valueType: string;
  required: boolean;
  defaultValue: string | null;
  documentation: string;
  choices?: string[];
  /** Whether its value must lie within the server's `--connector-roots`. */
  localPath?: boolean;
  reference: "NONE" | "TOPIC" | "ftp" | "hdfs" | "jdbc";
}

interface ConnectorClass {
  className: string;
  shortName: string;
  kind: "source" | "sink";
  definitions: SettingDefinition[];
}

/** The parts of an entity's name, in order, and its type as `entity`. */
type EntityId = Record<string, string>;

interface Annotations {
  properties: Record<string, string>;
  tags: string[];
}

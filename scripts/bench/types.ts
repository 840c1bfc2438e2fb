// The shapes that the benchmark's files share. Only the type checker reads this file.
import type { Dataset } from './dataset.mjs';
import type { Scope } from './scope.mjs';

/** One line of the results. `met` is absent where nothing is judged. */
export interface Finding {
  what: string;
  target: string;
  measured: string;
  met?: boolean;
}

export interface Result {
  findings: Finding[];
  /** The figures behind the findings, with a heading as the first line. */
  table?: string[][];
  /** Operations a second by system, for the chart. */
  bars?: Record<string, number>;
}

/** A result as figures.json keeps it. `version` says which code was measured, and when. */
export interface Published extends Result {
  title: string;
  machine: string;
  version: string;
}

export interface Row {
  name: string;
  title: string;
  /** Throws on wrong data or a broken run, never on a missed target. */
  run(bench: Bench): Promise<Result>;
}

export type Peer = 'etcd' | 'etcdctl' | 'Redis' | 'restic' | 'Garage';

/** What a row is given. */
export interface Bench {
  /** Closes when the row ends. */
  scope: Scope;
  /** Makes a thing when a row of the suite first asks for it, in a scope that lasts as long as the suite. */
  shared<T>(name: string, make: (scope: Scope) => Promise<T>): Promise<T>;
  quick: boolean;
  nodeFlags: string[];
  hasPeer(name: Peer): boolean;
  /** Another checkout's build, to be measured beside this one. */
  baseline?: Build;
}

/** The parts of a checkout that start its nodes and talk to them. */
export interface Build {
  name: string;
  /** Some targets are set against the last release, and hold against no other build. */
  isLastRelease?: boolean;
  LocalCluster: typeof import('../../dist/drill/local-cluster.js').LocalCluster;
  connect: typeof import('../../dist/index.js').connect;
}

export type Verb = 'put' | 'get';
/** `lane` numbers the operations in flight, so that each can have a connection of its own. */
export type Put = (key: string, value: Buffer, lane: number) => Promise<unknown>;
export type Get = (key: string, lane: number) => Promise<Buffer | null | undefined>;

export interface Client {
  dataset: Dataset;
  put: Put;
  get: Get;
}

/** A process id is `undefined` while its process is not running. */
export type Pids = (number | undefined)[];

export interface System {
  name: string;
  pids: Pids;
  dataset: Dataset;
  /** The ways to put and to get by name, such as through the leader or through any member. */
  ways: { put: Record<string, Put>; get: Record<string, Get> };
  /** The same servers used in another manner, by the name of the row that shows them. */
  variants?: Record<string, System[]>;
  /** What the servers did in the background, in a few words. */
  background?(): Promise<string>;
}

export interface Workload {
  inFlight: number;
  readShare: number;
  zipfian?: boolean;
}

export interface Pace {
  rounds: number;
  roundMs: number;
  /** For load that is not compared between systems. */
  burstMs: number;
  /** For finding a system's fastest way. */
  trialMs: number;
  /** The longest wait for a system's deferred work. */
  quietMs: number;
  /** In operations. */
  warmUp: number;
}

/** In bytes. */
export interface Memory {
  resident: number;
  anonymous: number;
}

/** What a stretch of load did. Latencies are in milliseconds, and failures are the messages of unanswered operations. */
export interface Load {
  operations: number;
  ms: number;
  latencies: Record<Verb, number[]>;
  failures: string[];
}

export interface Measures {
  perSecond: number;
  p50: number;
  p99: number;
  p999: number;
  deferredMs: number;
  serverUs: number;
  clientUs: number;
}

export interface Round extends Measures {
  memory: Memory;
  failures: string[];
}

/** The rounds of one system on one workload. */
export interface Run {
  system: Pick<System, 'name' | 'pids'>;
  way: string;
  rounds: Round[];
}

export interface RandomFile {
  path: string;
  size: number;
  sha256: string;
}

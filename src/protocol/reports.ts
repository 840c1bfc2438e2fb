// What a node tells clients about itself and the cluster. Scripts rely on these JSON fields: add, never rename.
import type { WorkerStatus } from '../runtime/scheduler.js';
import type { AccessPoint } from './access-point.js';
import type { BackupHealth } from './backup-reports.js';
import type { HealthReport } from './health.js';
import type { NodeName } from './node-name.js';

export const CONSISTENCIES = ['one', 'quorum', 'all'] as const;
export type Consistency = (typeof CONSISTENCIES)[number];

export type Phase = 'outside' | 'joining' | 'member' | 'leaving';

/** Reports know a node by its present address. */
export interface ReportedNode {
  node: AccessPoint;
  /** The name of its log entry, which places it on the ring. It is left out where it equals the address. */
  name?: NodeName;
}

export interface MemberReport extends ReportedNode {
  counter: number;
  up: boolean;
  tokens: number;
  /** Null for a member without a zone. */
  zone: string | null;
  /** The node is in the membership log, but in no settled layout yet. */
  joining: boolean;
  /** The ringstore that it runs, or null until this node has heard. */
  version: string | null;
}

export interface LevelReport {
  /** The cluster's level, which decides what features it may use. */
  current: number;
  /** The highest level that this node supports. */
  supported: number;
  /** The nodes that must be upgraded, or heard from, before the cluster reaches that level. */
  waitingFor: AccessPoint[];
}

export interface AccessReport {
  users: number;
  revokedCertificates: number;
  /** This node has refused so many wrong names or secrets since its start. */
  failedLogins: number;
}

export interface MembershipEvent {
  /** When this node learned of it, in milliseconds since 1970. */
  at: number;
  node: AccessPoint;
  event: 'joined' | 'left' | 'changed zone' | 'changed address' | 'down' | 'up';
}

export interface NodeReport extends ReportedNode {
  cluster: string;
  storeId: string;
  phase: Phase;
  /** The counter is -1 before the first join. */
  counter: number;
  /** Only one layout is active, and its members are those of the log. */
  settled: boolean;
  health: HealthReport;
  /** What keeps this node from serving in full, with the next step. */
  problem: string | null;
  /** What the operator should know although the node serves, each with the next step. */
  warnings: string[];
  members: MemberReport[];
  level: LevelReport;
  access: AccessReport;
  /** These nodes have left according to the log, but an active layout still names them. */
  leaving: AccessPoint[];
  /** The nodes before and after this node's first token. */
  neighbours: { previous: AccessPoint; next: AccessPoint } | null;
  /** Nodes whose drain a join or leave still needs. */
  waitingFor: AccessPoint[];
  /** Partitions that this node has yet to receive, or to check, before its join is over. */
  owed: number;
  /** This counts the keys that this node holds in the default keyspace. */
  keys: number;
  tombstones: number;
  /** The unfinished S3 uploads and their parts that this node holds. */
  uploadRecords: number;
  /** Its other records that are no keys: promises, decisions, the backups' catalog, and the tombstones of these and of uploads. */
  internalRecords: number;
  /** Records that this node holds for other nodes and has yet to hand over. */
  strays: number;
  /** Partitions with damage that is not yet repaired. */
  damaged: number;
  /** This is null while the node is outside, and until it has first counted. */
  backups: BackupHealth | null;
  /** Partitions that the last repair could not bring to every replica. */
  repairBacklog: number;
  /** Time since the horizon last moved; null before the first. */
  horizonAgeMs: number | null;
  disk: { free: number; total: number; full: boolean };
  /** Bytes exchanged with other nodes since the start. */
  traffic: { sent: number; received: number };
  work: WorkerStatus[];
  /** Newest first. */
  events: MembershipEvent[];
}

/** How far a join, leave or eviction has come. Cheap enough to poll. */
export interface MovementReport {
  phase: Phase;
  /** No join or leave is under way as far as this node knows, and it holds its share or has handed it over. */
  finished: boolean;
  /** This many nodes have drained, out of `total`. */
  done: number;
  total: number;
  waitingFor: AccessPoint[];
  /** This node has yet to receive, or to check, this many partitions. */
  owed: number;
  /** Set while the move cannot go on, such as for nodes that are down. Names the next step. */
  blocked: string | null;
  /** The keys have moved, and backups are regaining their copies. */
  copying?: boolean;
  /** What a finished join or eviction could not make good for backups, with the next step. */
  warning?: string | null;
  /** Members that are up did not take all the copies that a lost disk held. */
  incomplete?: boolean;
}

/** The answer to join, leave and evict. */
export interface ChangeReport {
  /** False if the node already was in, or out. */
  changed: boolean;
  /** Something that the user should read, such as that the node founded a cluster of one. */
  notice: string | null;
  /** A client that has waited takes these from the last `MovementReport`. */
  warning?: string;
  incomplete?: boolean;
}

/** What a client needs to compute the ring for itself. */
export interface RingReport {
  /** `distanceMs` is the member's round trip to its peers, once that is known. */
  members: (ReportedNode & { tokens: number; zone?: string; up: boolean; distanceMs?: number })[];
  /** The SHA-256 of the public key of each revoked certificate, if there is any. */
  revokedKeys?: readonly string[];
  /** A request that has this as its option `cluster` is refused by the members of any other cluster. */
  cluster?: string;
}

export interface LocateReport {
  key: string;
  partition: number;
  /** `version` is that of the value or tombstone. */
  replicas: { node: AccessPoint; holds: 'value' | 'tombstone' | 'nothing' | 'unknown'; version?: string }[];
}

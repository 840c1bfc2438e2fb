// A backup cuts a file into chunks and keeps each on as many other machines as its degree asks. Chunks travel in runs
// of up to 16. This file is the interface that clients' commands call, and it has two implementations: cluster/ records
// backups in the cluster's own replicated keys, and lan/ speaks the multicast protocol with other peers. Both keep the
// bytes in the store of chunks/.
import type { FileDescription, StreamEnd } from '../protocol/backup-chunks.js';
import type {
  BackupOutcome,
  BackupState,
  BackupSummary,
  ListedBackup,
  ReclaimOutcome,
  RunCheck,
} from '../protocol/backup-reports.js';
import type { Consistency } from '../protocol/reports.js';
import type { Progress } from '../runtime/scheduler.js';

interface Form {
  /** The user typed the `…ENH` form, which only a LAN peer of version 1.0 refuses. */
  enhanced?: boolean;
}

/** How a name is looked up. */
export interface Lookup {
  consistency?: Consistency;
  /** Whether the caller may use the backups of a name. A kept backup is found only if its original name passes. */
  mayUse?: (name: string) => boolean;
}

/**
 * One client's backup of one file. Runs are named by their index (see `runAt`), come in any order and many at once, and
 * each is either put or found `held` before `finish`. A `hash` is the SHA-256 of the run, as the client read it.
 */
export interface Upload {
  readonly id: string;
  /**
   * This is true if the file looks like that of an earlier backup, finished or not. The client then offers each run
   * before it puts it.
   */
  readonly resumed: boolean;
  /** The `mounts` of the folder's backup that this one is to replace. */
  readonly mounts?: readonly string[];
  /** After `differs` the client begins again, with `fresh`. */
  offer(index: number, hash: Buffer): Promise<'held' | 'wanted' | 'differs'>;
  /** `bytes` has the run's size, and may be kept. */
  put(index: number, hash: Buffer, bytes: Buffer): Promise<void>;
  /**
   * Makes this upload the backup of its name, and reports `progress` in bytes. It resolves to `undefined` if the upload
   * was abandoned meanwhile, and the client must then begin again with `fresh`. After NOT_FOUND, from here or from
   * `put`, the client begins again without `fresh`.
   *
   * A stream needs its `end`, and is never resumed. CONFLICT says that it is incomplete and would replace a complete
   * backup, and NOT_ALLOWED that it is much smaller than the one that it would replace.
   */
  finish(progress?: Progress, end?: StreamEnd): Promise<BackupOutcome | undefined>;
  /** The client is done or gone. Called once, maybe while other calls are under way. */
  close(): void;
}

export interface Download {
  readonly backup: BackupSummary;
  /** How many runs a client should ask for at once, if that is fewer than it would. */
  readonly window?: number;
  /** Returns the verified bytes of a run. */
  read(index: number): Promise<Buffer>;
  /** Has every holder read its copy of a run back. The LAN protocol has no way to ask for that. */
  check?(index: number): Promise<RunCheck>;
}

/**
 * What the backup commands do, on a cluster node and on a LAN peer. Callers have checked the operands. Names are exact
 * (the client resolves paths and endings) and fail with NOT_FOUND. The client reads and writes the user's files.
 */
export interface BackupOperations {
  /** Without `force`, NOT_ALLOWED says that a file is too small to replace the present backup. */
  backup(file: FileDescription, options?: Form & { fresh?: boolean; force?: boolean }): Promise<Upload>;
  restore(name: string, options?: Form & Lookup): Promise<Download>;
  delete(name: string, options?: Form & Pick<Lookup, 'mayUse'>): Promise<void>;
  list(options?: { consistency?: Consistency }): Promise<ListedBackup[]>;
  /** Sets the lasting limit, in bytes, and resolves when it is met. The client is shown `progress`, in bytes. */
  reclaim(capacity: number, options?: Form & { force?: boolean; progress?: Progress }): Promise<ReclaimOutcome>;
  state(): Promise<BackupState>;
}

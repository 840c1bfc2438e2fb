// Storage keeps one node's records. `engine/` is the disk and LevelDB, `segments/` the log that holds the records,
// `index/` each key's head and place, `records/` what the layers above call, and `values/` the files of large values.
// A write goes from Records to GroupCommit, which has LogStore append many as one synced frame and then apply them to
// the index. A read finds its key in the index, and reads the record from the segment that the index points to.
import { join } from 'node:path';
import { Emitter } from '../runtime/emitter.js';
import type { Clock } from '../runtime/clock.js';
import { codeOf, messageOf, StoreError, toStoreError } from '../runtime/errors.js';
import { KeyedMutex } from '../runtime/keyed-mutex.js';
import type { Random } from '../runtime/random.js';
import { hasCurrentFormat, markCurrentFormat } from './folder-format.js';
import { checkedRow, isDamage, metaKey, readCheckedRow } from './index/meta-keys.js';
import { GroupCommit } from './records/group-commit.js';
import type { Database, Disk } from './engine/disk.js';
import { LogStore } from './records/log-store.js';
import { SegmentFiles } from './segments/segment-files.js';
import type { Position } from './segments/segment-format.js';
import { Records } from './records/records.js';
import { ValueFiles } from './values/value-files.js';
import { readIfPresent, writeAtomically } from './engine/atomic-write.js';

const IDENTITY = 'store-id';
/** Says why the store must not be opened again: LevelDB aborts the process when it compacts a table that is out of order. */
const CONDEMNED = 'DAMAGED';
/** How long reads wait for a database that is being opened again. */
const REOPENING_MS = 3000;
/** Larger segments make fewer files and checkpoints. Smaller ones need less free space to be cleaned. */
const LARGEST_SEGMENT_BYTES = 32 * 1024 * 1024;
/** A small disk has room for at least this many. */
const FEWEST_SEGMENTS = 64;
/** A member saves a heartbeat more often than this, so a single error does not count as a failed disk. */
const FAILED_AFTER_MS = 10_000;

export interface DataFolderParts {
  path: string;
  /** Whose folder this is, for errors. */
  node?: string;
  disk: Disk;
  clock: Clock;
  random: Random;
  /** The simulator's segments are small, so that its few records fill many. */
  segmentBytes?: number;
}

/** One node's folder: the store in `current/`, its identity, and what becomes of it when it fails or is given up. */
export class DataFolder {
  readonly path: string;
  readonly groupCommit: GroupCommit;
  readonly records: Records;
  readonly values: ValueFiles;
  /** What is erased, or moved aside, as one. */
  readonly current: string;
  /** `damage` or `storeId` changed. */
  readonly changes = new Emitter();
  /** For what else lives in `current/`, once that is empty again. */
  readonly afterRenewal: (() => Promise<void>)[] = [];
  /** Random, and made with the store. It tells a node that has its data from one that only has its address. */
  storeId = '';
  /** Why the store cannot be used at all. LevelDB's own repair drops data silently, so this is a lost disk. */
  damage: string | undefined;
  private readonly disk: Disk;
  private readonly clock: Clock;
  private readonly random: Random;
  readonly #segmentBytes: number;
  #hasCurrentFormat = false;
  #database: Database | undefined;
  #store: LogStore | undefined;
  /** Where the log of the store that was closed last is known to be synced up to. */
  #syncedEnd: Position | undefined;
  /** Opening, reopening, renewing and closing happen one after another. */
  readonly #mutex = new KeyedMutex();
  /** The old store is gone, and nobody has been told of the new one yet, since it may take several tries to open. */
  #renewed = false;
  #closed = false;
  /** The latest error since a write has reached the disk. */
  #writeError: unknown;

  constructor({
    path,
    node = 'a replica',
    disk,
    clock,
    random,
    segmentBytes = LARGEST_SEGMENT_BYTES,
  }: DataFolderParts) {
    this.path = path;
    this.disk = disk;
    this.clock = clock;
    this.random = random;
    this.#segmentBytes = segmentBytes;
    this.current = join(path, 'current');
    this.groupCommit = new GroupCommit(clock);
    this.records = new Records(this.groupCommit, clock);
    this.values = new ValueFiles(join(this.current, 'values'), disk, this.groupCommit, clock);
    this.groupCommit.committed.listen(() => (this.#writeError = undefined));
    this.groupCommit.failed.listen((error) => {
      if (isDamage(error)) return this.#condemn(error);
      this.groupCommit.unwrittenSince ??= clock.now();
      this.#writeError = error;
      const code = codeOf(error) === 'ENOSPC' ? 'NO_ROOM' : 'UNAVAILABLE';
      this.groupCommit.stopWriting(new StoreError(code, `${node} cannot write to its disk (${messageOf(error)})`));
    });
  }

  /** Why the disk has taken no write for a while, unless it is merely full. */
  get failure(): string | undefined {
    const { unwrittenSince } = this.groupCommit;
    if (unwrittenSince === undefined || this.clock.now() - unwrittenSince < FAILED_AFTER_MS) return undefined;
    return this.#writeError ? messageOf(this.#writeError) : 'it hangs';
  }

  /** A measurement has found the disk full, which explains the writes that have failed for lack of room. */
  noteFull(): void {
    if (codeOf(this.#writeError) === 'ENOSPC') this.groupCommit.unwrittenSince &&= this.clock.now();
  }

  /** Also after a failed write, when LevelDB takes no more until it is opened again. */
  open(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.groupCommit.isOpen || this.damage) return;
      await this.disk.makeFolder(this.path);
      this.#hasCurrentFormat = await hasCurrentFormat(this.disk, this.path);
      await (this.#database ? this.#reopen() : this.#open());
    });
  }

  /** The free space without which `open` would only end the reads that a failed database still serves. */
  async bytesToReopen(): Promise<number> {
    return (await this.#database?.bytesToReopen()) ?? 0;
  }

  /** Begins an empty store under a new id. Returns where the old one went, if it was kept. */
  async renew(old: 'erase' | 'keep'): Promise<string> {
    const aside = join(
      this.path,
      old === 'erase' ? 'erased' : `aside-${Math.floor(this.clock.wall())}-${this.storeId}`,
    );
    await this.#inTurn(async () => {
      await this.#release('is starting over with an empty store');
      // One rename decides, so that a crash leaves the old store whole or not at all.
      await this.disk.rename(this.current, aside);
      this.damage = this.#syncedEnd = undefined;
      this.records.quarantine.forget();
      this.#renewed = true;
      await this.#open();
    });
    return aside;
  }

  /**
   * Reads a meta row that is needed at the start. One that is damaged makes the store damaged. A failure to read it is thrown, and
   * so is NOT_ALLOWED from `parse`, for a newer format.
   */
  loadNote<T>(name: string, parse: (json: unknown) => T): T | undefined {
    if (this.damage) return undefined;
    let note: Buffer | undefined;
    try {
      note = this.groupCommit.readMeta(name);
      return note && parse(JSON.parse(note.toString()));
    } catch (error) {
      if (note ? codeOf(error) === 'NOT_ALLOWED' : !isDamage(error)) throw error;
      this.declareDamaged(error);
      return undefined;
    }
  }

  declareDamaged(error: unknown): void {
    this.damage = messageOf(error);
    this.storeId ||= this.#newStoreId();
    this.groupCommit.detach(new StoreError('UNAVAILABLE', 'a replica has a damaged database'));
    this.changes.announce();
  }

  async close(): Promise<void> {
    await this.groupCommit.flushed().catch(() => {});
    // The next start then has nothing to replay.
    if (this.groupCommit.isOpen) await this.groupCommit.store.checkpointIfChanged().catch(() => {});
    const closing = this.#inTurn(() => this.#release('is stopping'));
    this.#closed = true;
    await closing;
  }

  #condemn(error: unknown): void {
    this.declareDamaged(error);
    this.#inTurn(async () => {
      await this.#release('has a damaged database');
      await writeAtomically(this.disk, join(this.current, CONDEMNED), [Buffer.from(messageOf(error))]);
    }).catch(() => {});
  }

  #inTurn(step: () => Promise<void>): Promise<void> {
    if (this.#closed) return Promise.reject(new StoreError('UNAVAILABLE', 'the node is stopping'));
    return this.#mutex.take(this.path, step).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOSPC') throw error;
      const problem = `The disk of ${this.path} is too full to open a database (${messageOf(error)})`;
      throw new StoreError('NO_ROOM', `${problem}. Free some space, and try again.`, { cause: error });
    });
  }

  async #release(reason: string): Promise<void> {
    this.groupCommit.detach(new StoreError('UNAVAILABLE', `a replica ${reason}`));
    await this.#closeFiles();
  }

  async #closeFiles(): Promise<void> {
    const store = this.#store;
    this.#store = undefined;
    try {
      await store?.close();
    } finally {
      this.#syncedEnd = store?.syncedEnd ?? this.#syncedEnd;
      await this.#database?.close();
      this.#database = undefined;
    }
  }

  async #reopen(): Promise<void> {
    let endWait!: () => void;
    this.groupCommit.reopening = new Promise((resolve) => {
      endWait = () => resolve((this.groupCommit.reopening = undefined));
    });
    const timer = this.clock.after(REOPENING_MS, endWait);
    try {
      this.groupCommit.detach();
      await this.#closeFiles();
      await this.#open();
    } finally {
      timer.cancel();
      endWait();
    }
  }

  async #open(): Promise<void> {
    // The old store must be gone for good before a new one takes its name.
    if (this.#renewed) await this.disk.syncFolder(this.path);
    try {
      const reason = await readIfPresent(this.disk, join(this.current, CONDEMNED));
      if (reason) throw new StoreError('DAMAGED', reason.toString());
      const database = (this.#database = await this.disk.openDatabase(join(this.current, 'records')));
      // The database's lock shows that no older node is running on this folder.
      if (!this.#hasCurrentFormat) await markCurrentFormat(this.disk, this.path);
      this.#hasCurrentFormat = true;
      await this.disk.remove(join(this.path, 'erased'));
      await this.disk.makeFolder(join(this.current, 'values'));
      const files = new SegmentFiles(this.disk, join(this.current, 'segments'));
      const storeId = await this.#identify(database, files);
      const { total } = await this.disk.space(this.path);
      const segmentBytes = Math.min(this.#segmentBytes, Math.ceil(total / FEWEST_SEGMENTS));
      this.#store = await LogStore.open({ database, files, segmentBytes, syncedEnd: this.#syncedEnd });
      this.groupCommit.attach(this.#store);
      this.storeId = storeId;
    } catch (error) {
      if (isDamage(error)) return this.declareDamaged(error);
      // Attaching may have failed half-way, and the next try must not take the database for open.
      if (this.groupCommit.isOpen) this.groupCommit.detach(toStoreError(error, 'UNAVAILABLE'));
      if (codeOf(error) === 'EIO' || codeOf(error) === 'LEVEL_IO_ERROR') {
        const advice = `Nothing was deleted, so try again. If the disk is beyond use, move ${this.current} away and join.`;
        throw new StoreError('LOCAL_FILE', `Cannot open the database: ${messageOf(error)}. ${advice}`, {
          cause: error,
        });
      }
      if (codeOf(error) !== 'LEVEL_LOCKED') throw error;
      const advice = 'Stop that process, or give this node another --data-dir.';
      throw new StoreError('LOCAL_FILE', `The data folder ${this.path} is in use by another process. ${advice}`);
    }
    if (!this.#renewed) return;
    this.#renewed = false;
    this.changes.announce();
    for (const step of this.afterRenewal) await step();
  }

  /** Reads the store id, or gives one to a store that is new. */
  async #identify(database: Database, segments: SegmentFiles): Promise<string> {
    const stored = readCheckedRow(database, metaKey(IDENTITY))?.toString();
    if (stored) return stored;
    // A new store would sweep them away, and they may be the only copies.
    if ((await this.disk.list(join(this.current, 'values'))).length > 0 || (await segments.list()).length > 0) {
      throw new StoreError('DAMAGED', 'it has values and no index of them');
    }
    const storeId = this.#newStoreId();
    await database.write([checkedRow(metaKey(IDENTITY), Buffer.from(storeId))]);
    return storeId;
  }

  #newStoreId(): string {
    return this.random.bytes(8).toString('hex');
  }
}

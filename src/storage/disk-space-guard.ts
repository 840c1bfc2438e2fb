import { join } from 'node:path';
import { Emitter } from '../runtime/emitter.js';
import { codeOf, StoreError } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';
import type { Worker } from '../runtime/scheduler.js';
import type { DataFolder } from './data-folder.js';
import type { Disk } from './engine/disk.js';
import { largestCompactionBytes } from './engine/level-sizes.js';
import { BallastFile } from './ballast-file.js';
import { ERASURE, RECORD } from './segments/segment-format.js';
import { keyInSection, sectionOfKey } from './index/stored-key.js';

/** Opening LevelDB turns its log, of up to one write buffer, into a table. The rest is for tombstones. */
const RESERVE_BYTES = 32 * 1024 * 1024;
/** Sections that are compacted together after deletes on a full disk. */
const SLICE = 256;
/** A full disk has room again once it has this share more than its headroom. */
const HYSTERESIS = 1 / 4;
/**
 * The share of the headroom that intents get between two measurements. The query before a prepare refuses first, since
 * it leaves no promise on the replicas that have room.
 */
const INTENT_SHARE = { query: 1 / 16, prepare: 1 / 8 };

const isOutOfSpace = (error: unknown): boolean => codeOf(error) === 'ENOSPC' || codeOf(error) === 'NO_ROOM';

/**
 * Keeps a full disk from being the end. Both the segment cleaner and LevelDB must write in order to free anything, so
 * values are refused while there is still headroom for that. In case another program takes that, two files hold space back: one is given up
 * to let deletes through, and the last only to open a database whose failed compaction has taken every byte.
 */
export class DiskSpaceGuard implements Worker {
  readonly name = 'room';
  readonly intervalMs = 2000;
  /** The free space may have changed much since it was measured. */
  readonly outdated = new Emitter();
  full = false;
  space = { free: 0, total: 0 };
  readonly #reserve: BallastFile;
  readonly #lastReserve: BallastFile;
  readonly #slicesWithDeletes = new Set<number>();
  #compacting = false;
  /** Taken by reads since the disk became full. */
  #bytesForReads = 0;
  /** Allowed to intents since the free space was measured. */
  #bytesForIntents = { query: 0, prepare: 0 };
  #unmeasuredBytes = 0;

  constructor(
    private readonly node: string,
    private readonly folder: DataFolder,
    private readonly disk: Disk,
    private readonly logger: Logger,
    /** Whether a client must write this key before it can delete others. */
    private readonly precedesDeletes: (key: Buffer) => boolean,
    private readonly largestReserve = RESERVE_BYTES,
  ) {
    this.#reserve = new BallastFile(join(folder.path, 'reserve'), disk);
    this.#lastReserve = new BallastFile(join(folder.path, 'reserve-to-open'), disk);
    folder.groupCommit.failed.listen((error) => {
      logger.error({ error: String(error) }, 'the database failed');
      if (isOutOfSpace(error)) this.full = true;
      this.outdated.announce();
    });
    folder.groupCommit.committed.listen(({ mutations }) => {
      let bytes = 0;
      for (const { type, key, body } of mutations) {
        bytes += key.length + body.length;
        if (this.full && (type === RECORD || type === ERASURE))
          this.#slicesWithDeletes.add(Math.floor(sectionOfKey(key) / SLICE));
      }
      this.noteWritten(bytes);
    });
  }

  /** A write that leads to deletes may use half the headroom. */
  isFullFor(bytes: number, key?: Buffer): boolean {
    return this.full && !(key !== undefined && this.precedesDeletes(key) && this.#leavesHeadroom(bytes, 1 / 2));
  }

  /** Throws NO_ROOM unless a value of this size may be stored. */
  require(bytes: number, key?: Buffer): void {
    if (this.isFullFor(bytes, key)) throw new StoreError('NO_ROOM', `${this.node} has a full disk`);
    if (!this.fits(bytes)) throw new StoreError('NO_ROOM', `${this.node} has too little room on its disk`);
  }

  /**
   * A copy that fills the disk is given up. If that freed enough for the disk to count as having room again, each
   * new try would fill it once more, so such a copy does not begin.
   */
  fits(bytes: number): boolean {
    return bytes > this.#headroom * HYSTERESIS ? this.#leavesHeadroom(bytes, 1) : bytes <= this.space.free;
  }

  /** Like `require`, for a record that a read must write back before it may answer. A full disk has a little for those. */
  requireForRead(bytes: number): void {
    if (!this.full || this.#leavesHeadroom(bytes, 3 / 4)) return;
    // A record that is refused takes nothing, or one large value would use up the room of all other keys.
    if (this.#bytesForReads + bytes > this.#reserveBytes / 8) this.require(bytes);
    this.#bytesForReads += bytes;
  }

  /**
   * Throws NO_ROOM unless a transaction that only deletes may put an intent on a record of this size. That stores the
   * record again, and an abort does so once more, so it stops well short of the room that `requireForTransaction` gives.
   */
  requireForIntent(round: keyof typeof INTENT_SHARE, bytesOfRecord: () => number): void {
    if (!this.full) return;
    const taken = this.#bytesForIntents[round] + bytesOfRecord();
    if (taken > this.#headroom * INTENT_SHARE[round] || !this.#leavesHeadroom(taken, 3 / 4)) this.require(0);
    this.#bytesForIntents[round] = taken;
  }

  /** For the intents, decision and releases of a transaction that is under way. A full disk lets few begin. */
  requireForTransaction(bytes: number): void {
    if (!this.#leavesHeadroom(bytes, 1 / 2)) this.requireForRead(bytes);
  }

  async freeBytes(): Promise<number> {
    return (await this.disk.space(this.folder.path)).free;
  }

  noteWritten(bytes: number): void {
    if ((this.#unmeasuredBytes += bytes) < this.#headroom / 8) return;
    this.#unmeasuredBytes = 0;
    this.outdated.announce();
  }

  /** Opens the folder, at the price of the reserves if need be. */
  async open(): Promise<void> {
    for (const reserve of [this.#reserve, this.#lastReserve, undefined]) {
      try {
        await this.folder.open();
        break;
      } catch (error) {
        if (!reserve || !isOutOfSpace(error)) throw error;
        this.full = true;
        await reserve.giveUp();
      }
    }
    this.space = await this.disk.space(this.folder.path);
    // Opening has removed what a failed compaction left, and the next one is about to take that space again.
    await this.#lastReserve.setAside(Math.ceil(this.#reserveBytes / 8)).catch(() => {});
  }

  async run(): Promise<void> {
    this.space = await this.disk.space(this.folder.path);
    this.#bytesForIntents = { query: 0, prepare: 0 };
    const spare = this.space.free + (await this.#reserve.size()) - this.#reserveBytes;
    const wasFull = this.full;
    this.full = spare < this.#headroom * (wasFull ? 1 + HYSTERESIS : 1);
    if (this.full && !wasFull) this.logger.warn(this.space, 'the disk is full: taking only deletes');
    if (wasFull && !this.full) this.logger.info(this.space, 'the disk has room again');

    if (this.full) {
      this.folder.noteFull();
      await this.#reserve.giveUp();
    }
    if (!this.folder.groupCommit.isOpen) await this.#reopen();
    if (this.full) return void this.#compact();
    this.#slicesWithDeletes.clear();
    this.#bytesForReads = 0;
    await this.#lastReserve.setAside(Math.ceil(this.#reserveBytes / 8));
    await this.#reserve.setAside(this.#reserveBytes);
  }

  /** A database that has failed a write still serves reads. It is closed only once there is room to open it again. */
  async #reopen(): Promise<void> {
    const needed = await this.folder.bytesToReopen();
    const fits = async (): Promise<boolean> => (await this.freeBytes()) >= needed;
    for (const reserve of [this.#reserve, this.#lastReserve]) if (!(await fits())) await reserve.giveUp();
    if (!(await fits())) throw new Error(`only reads are served until ${Math.ceil(needed)} bytes are free on the disk`);
    await this.open();
  }

  #leavesHeadroom(bytes: number, share: number): boolean {
    return this.space.free - bytes > this.#headroom * share;
  }

  get #reserveBytes(): number {
    return Math.min(this.largestReserve, Math.floor(this.space.total / 8));
  }

  /** With the reserve, enough for the largest compaction. A tiny disk gives it no more than half. */
  get #headroom(): number {
    const { total } = this.space;
    return Math.min(this.largestReserve * 6, largestCompactionBytes(total), total / 2);
  }

  /** A record in the index keeps its space until LevelDB rewrites its table, which no further writes will now prompt. */
  async #compact(): Promise<void> {
    if (this.#compacting) return;
    this.#compacting = true;
    try {
      for (const slice of [...this.#slicesWithDeletes]) {
        if (!this.#slicesWithDeletes.delete(slice)) continue;
        await this.folder.groupCommit.store.compactIndex(
          keyInSection(slice * SLICE),
          keyInSection((slice + 1) * SLICE),
        );
      }
    } catch {
      // The database has failed, and the next write reports that.
    } finally {
      this.#compacting = false;
    }
  }
}

import { join } from 'node:path';
import type { Clock } from '../runtime/clock.js';
import { codeOf } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';
import { seededRandom } from '../runtime/random.js';
import type { Worker } from '../runtime/scheduler.js';
import type { DataFolder } from './data-folder.js';
import type { Disk } from './disk.js';
import { writeWhole } from './whole-file.js';

/** Opening LevelDB turns its log, of up to one write buffer, into a table. The rest is for tombstones. */
const RESERVE_BYTES = 32 * 1024 * 1024;
const PIECE_BYTES = 256 * 1024;
const COMPACT_EVERY_MS = 5000;

/**
 * Watches the free space. A file holds a reserve back; when the disk fills it is given up, so that the database opens
 * again and deletes still work. Values are refused until there is room for the reserve again, and to spare.
 */
export class Room implements Worker {
  readonly name = 'room';
  readonly intervalMs = 2000;
  full = false;
  space = { free: 0, total: 0 };
  readonly #reserve: string;
  #reserved = false;
  #deletedSinceCompaction = false;
  #compactedAt = -Infinity;

  constructor(
    private readonly folder: DataFolder,
    private readonly disk: Disk,
    private readonly clock: Clock,
    private readonly logger: Logger,
    private readonly reserveBytes = RESERVE_BYTES,
  ) {
    this.#reserve = join(folder.path, 'reserve');
    folder.committer.failed.listen((error) => {
      logger.error({ error: String(error) }, 'the database failed');
      if (codeOf(error) === 'ENOSPC') this.full = true;
    });
    folder.committer.committed.listen(({ replacements }) => {
      if (this.full && replacements.size > 0) this.#deletedSinceCompaction = true;
    });
  }

  /** Opens the folder, at the price of the reserve if need be. */
  async open(): Promise<void> {
    try {
      await this.folder.open();
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'NO_ROOM') throw error;
      await this.#giveUpReserve();
      await this.folder.open();
    }
  }

  async run(): Promise<void> {
    this.space = await this.disk.space(this.folder.path);
    this.#reserved ||= (await this.disk.size(this.#reserve)) === this.reserveBytes;
    const spare = this.space.free - (this.#reserved ? 0 : this.reserveBytes);
    if (spare < this.reserveBytes * (this.full ? 1 / 2 : 1 / 4)) await this.#giveUpReserve();
    else if (this.full) {
      this.full = false;
      this.logger.info(this.space, 'the disk has room again');
    }
    if (!this.folder.committer.isOpen) await this.open();
    if (this.full) await this.#compact();
    else if (!this.#reserved) await this.#setReserveAside();
  }

  async #giveUpReserve(): Promise<void> {
    if (!this.full || this.#reserved) this.logger.warn(this.space, 'the disk is full: taking only deletes');
    this.full = true;
    this.#reserved = false;
    await this.disk.remove(this.#reserve);
  }

  /** Not zeros, which a compressing file system would not store. */
  async #setReserveAside(): Promise<void> {
    const piece = seededRandom(1).bytes(Math.min(PIECE_BYTES, this.reserveBytes));
    const pieces = Array.from({ length: Math.ceil(this.reserveBytes / piece.length) }, (_, i) =>
      piece.subarray(0, this.reserveBytes - i * piece.length),
    );
    await writeWhole(this.disk, this.#reserve, pieces);
    this.#reserved = true;
  }

  /** A deleted value keeps its space until LevelDB rewrites its table, which no further writes will now prompt. */
  async #compact(): Promise<void> {
    if (!this.#deletedSinceCompaction || this.clock.now() < this.#compactedAt + COMPACT_EVERY_MS) return;
    this.#deletedSinceCompaction = false;
    await this.folder.committer.database.compact();
    this.#compactedAt = this.clock.now();
  }
}

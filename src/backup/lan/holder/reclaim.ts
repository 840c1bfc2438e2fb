import { HIGHEST_DEGREE } from '../../../protocol/backup-chunks.js';
import type { ReclaimOutcome } from '../../../protocol/backup-reports.js';
import { StoreError } from '../../../runtime/errors.js';
import type { Progress, Worker } from '../../../runtime/scheduler.js';
import { counted } from '../../../runtime/text.js';
import { forEachConcurrent } from '../../../runtime/for-each-concurrent.js';
import type { ChunkStore } from '../../chunks/chunk-store.js';
import { KeyedMutex } from '../../../runtime/keyed-mutex.js';
import { LONGEST_RANDOM_WAIT_MS, type Channels } from '../wire/channels.js';
import type { HeldChunk, HeldChunks } from './held-chunks.js';
import { CHUNKS_AT_ONCE, putChunk } from '../wire/put-chunk.js';

/** The user is waiting, and the other holders go on trying, so a departing chunk gets fewer than five tries. */
const SENDS_OF_A_COPY = 2;
const SENDS_OF_THE_LAST_COPY = 3;

interface ReclaimCounts {
  short: number;
  lost: number;
  kept: number;
}

/** Brings the chunks held within the limit. Its worker finishes a reclaim that was cut short or refused. */
export class LanReclaim implements Worker {
  readonly name = 'meet the limit';
  readonly intervalMs = 600_000;
  readonly #mutex = new KeyedMutex();

  constructor(
    private readonly channels: Channels,
    private readonly heldChunks: HeldChunks,
    private readonly store: ChunkStore,
  ) {}

  async run(progress: Progress): Promise<void> {
    await this.#mutex.take('drop', () => this.#dropExcess(false, progress));
  }

  async setLimit(capacity: number, force: boolean, progress: Progress): Promise<ReclaimOutcome> {
    await this.store.setCapacity(capacity);
    const { short, lost, kept } = await this.#mutex.take('drop', () => this.#dropExcess(force, progress));
    if (kept > 0) {
      throw new StoreError(
        'NO_ROOM',
        `The limit is set and not yet met: ${this.store.used} bytes remain, with last copies that no other peer took. ` +
          'Start a peer that has room and reclaim again, or add --force to lose them.',
      );
    }
    const warnings = [
      ...(lost > 0 ? [`The last known copy of ${counted(lost, 'chunk')} was dropped.`] : []),
      ...(short > 0 ? [`${counted(short, 'chunk')} fell below the degree, since too few other peers have room.`] : []),
    ];
    return { capacity, used: this.store.used, warning: warnings.join(' ') || null };
  }

  async #dropExcess(force: boolean, progress: Progress): Promise<ReclaimCounts> {
    const counts = { short: 0, lost: 0, kept: 0 };
    // A round ends with the limit met, unless chunks were still arriving or the limit has changed since.
    for (let excess; counts.kept === 0 && (excess = await this.#excess()).length > 0;) {
      progress.total += excess.reduce((sum, chunk) => sum + this.heldChunks.sizeOf(chunk), 0);
      await forEachConcurrent(excess, CHUNKS_AT_ONCE, async (chunk) => {
        const size = this.heldChunks.sizeOf(chunk);
        // Last copies come last, so once one has found no taker the rest would fare no better.
        if (counts.kept === 0) await this.#drop(chunk, force, counts);
        progress.done += size;
      });
    }
    return counts;
  }

  /** Returns the chunks to drop. Those with the most surplus copies come first, and last copies come last. */
  async #excess(): Promise<HeldChunk[]> {
    await this.heldChunks.finishRemovals();
    if (!this.store.isOverLimit()) return [];
    const spare = ({ holders, degree }: HeldChunk): number =>
      holders.length === 0 ? -HIGHEST_DEGREE : holders.length - degree;
    const candidates = this.heldChunks.table.all().sort((a, b) => spare(b) - spare(a));
    let over = this.store.used - this.store.capacity!;
    return candidates.filter((chunk) => {
      const size = this.heldChunks.sizeOf(chunk);
      if (this.store.capacity !== 0 && (over <= 0 || size === 0)) return false;
      over -= size;
      return true;
    });
  }

  /**
   * Sends REMOVED first and removes the chunk last. Meanwhile others restore the degree. Two holders that reclaim
   * at once also hear each other's REMOVED, so neither relies on a copy that the other is about to drop.
   */
  async #drop(chunk: HeldChunk, force: boolean, counts: ReclaimCounts): Promise<void> {
    const { fileId, no } = chunk;
    const deleted = (): boolean => this.heldChunks.find(chunk) !== chunk;
    const reached = (): boolean => deleted() || chunk.holders.length >= Math.max(1, chunk.degree);
    this.heldChunks.leaving.add(chunk);
    try {
      await this.channels.sendPaced({ type: 'REMOVED', fileId, no }, chunk.spellings, { wanted: () => !deleted() });
      await this.channels.until(LONGEST_RANDOM_WAIT_MS, deleted);
      const body = reached() ? undefined : await this.heldChunks.read(chunk);
      const sends = chunk.holders.length > 0 ? SENDS_OF_A_COPY : SENDS_OF_THE_LAST_COPY;
      if (body) await putChunk(this.channels, chunk, body, { reached, sends });
      if (deleted()) return;

      if (chunk.holders.length === 0 && !force) {
        counts.kept++;
        await this.channels.sendPaced({ type: 'STORED', fileId, no }, chunk.spellings);
        return;
      }
      if (!reached()) counts[chunk.holders.length === 0 ? 'lost' : 'short']++;
      await this.heldChunks.remove([chunk]);
    } finally {
      this.heldChunks.leaving.delete(chunk);
    }
  }
}

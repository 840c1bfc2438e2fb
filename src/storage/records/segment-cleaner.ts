import { codeOf } from '../../runtime/errors.js';
import type { Scheduler, Worker, Progress } from '../../runtime/scheduler.js';
import { RECORD } from '../segments/segment-format.js';
import { isSeal } from '../segments/segment-reader.js';
import type { SegmentUsage } from '../segments/segment-table.js';
import type { GroupCommit } from './group-commit.js';
import type { LogStore } from './log-store.js';
import { END_OF_KEYS, FIRST_KEY } from './record-scans.js';
import { DAMAGED, type Records } from './records.js';

/** Cleaning begins at this many dead bytes for each live one. Fewer saves disk space, and costs more copying. */
const DEAD_PER_LIVE = 0.3;
/** Beyond this the cleaner does not give way to clients, or their writes could outrun it until the disk is full. */
const URGENT_DEAD_PER_LIVE = 0.8;
/** A segment is not copied to gain less than this share of it, even on a full disk. */
const LEAST_GAIN = 1 / 32;
/** The bytes of a segment that are gone through for each commit of copies. */
const STEP_BYTES = 512 * 1024;
/** So many segments may wait for readers. Some never come, and must not fill the disk. */
const MOST_LENT = 2;

export interface SegmentCleanerParts {
  groupCommit: GroupCommit;
  records: Records;
  diskSpace: { readonly full: boolean; freeBytes(): Promise<number> };
  scheduler: Pick<Scheduler, 'pace'>;
}

const deadOf = ({ size, live }: SegmentUsage): number => size - live;
const isWorthCopying = (usage: SegmentUsage): boolean => deadOf(usage) >= usage.size * LEAST_GAIN;

/** Gives back the space of replaced and erased records: it copies what is live out of a segment, and deletes it. */
export class SegmentCleaner implements Worker {
  readonly name = 'clean';
  /** It is also woken by each new segment. */
  readonly intervalMs = 2000;
  /** Segments with a live record that cannot be read, and the key of one such record. */
  readonly #stuck = new Map<number, Buffer>();

  constructor(private readonly parts: SegmentCleanerParts) {}

  async run(progress: Progress): Promise<void> {
    const { groupCommit, diskSpace } = this.parts;
    if (!groupCommit.isOpen) return;
    const { store } = groupCommit;
    const open = store.table.segments.get(store.applied.segment)!;
    if (diskSpace.full && deadOf(open) >= store.segmentBytes * 2 * LEAST_GAIN) await groupCommit.sealSegment();

    const sealedBefore = store.applied.segment;
    for (let victim; (victim = this.#choose(store, sealedBefore)); progress.done++) {
      const [segment, { live }] = victim;
      // Running out of space half-way would fail the writes of clients too.
      if (live > 0 && live + STEP_BYTES * LEAST_GAIN > (await diskSpace.freeBytes())) return;
      progress.total++;
      await this.#clean(store, segment);
    }
  }

  /** The emptiest sealed segment, if cleaning is due. Waiting as long as possible lets more of its records die. */
  #choose(store: LogStore, before: number): [number, SegmentUsage] | undefined {
    const { table, segmentBytes } = store;
    const { records, diskSpace } = this.parts;
    const lent = records.loans.segments().filter((segment) => table.segments.has(segment));
    const spared = diskSpace.full ? [] : lent.slice(0, MOST_LENT);
    let emptiest: [number, SegmentUsage] | undefined;
    for (const [segment, usage] of table.segments) {
      if (segment >= before || spared.includes(segment) || !isWorthCopying(usage) || this.#isStuck(store, segment))
        continue;
      if (!emptiest || usage.live * emptiest[1].size < emptiest[1].live * usage.size) emptiest = [segment, usage];
    }
    const total = table.total();
    const waiting = spared.reduce((sum, segment) => sum + deadOf(table.segments.get(segment)!), 0);
    const isDue = diskSpace.full || deadOf(total) - waiting > Math.max(segmentBytes / 2, total.live * DEAD_PER_LIVE);
    return isDue || emptiest?.[1].live === 0 ? emptiest : undefined;
  }

  /** A segment waits until its unreadable record has been replaced, or a repair has found it sound after all. */
  #isStuck({ index }: LogStore, segment: number): boolean {
    const key = this.#stuck.get(segment);
    if (!key || !this.parts.records.isDoubtful(key)) return false;
    const entry = index.peek(key);
    return entry !== DAMAGED && entry?.segment === segment;
  }

  async #clean(store: LogStore, segment: number): Promise<void> {
    const allCommitted = this.parts.groupCommit.barrier();
    const isEmptied = await this.#copyByFrames(store, segment, allCommitted).catch((error: unknown) => {
      // A bad sector would fail every try, and no other segment would get its turn.
      if (codeOf(error) !== 'EIO') throw error;
      return false;
    });
    // Damage hides which keys the segment has, so then the whole index is searched for them.
    const unreadable = isEmptied ? undefined : await this.#copyByIndex(store, segment, allCommitted);
    await allCommitted();
    if (unreadable) return void this.#stuck.set(segment, unreadable);
    this.#stuck.delete(segment);
    await store.retire(segment);
  }

  /** Resolves to whether the segment was intact from its start to its seal. */
  async #copyByFrames(store: LogStore, segment: number, allCommitted: () => Promise<void>): Promise<boolean> {
    const { groupCommit, records } = this.parts;
    let [isWhole, isSealed, steppedAt] = [true, false, 0];

    // The count of live bytes can be wrong after damage, so every record is looked up even if it says none.
    for await (const frame of store.files.frames({ segment, offset: 0 }, await store.files.size(segment))) {
      isWhole &&= frame.state === 'intact';
      isSealed = isSeal(frame);
      if (groupCommit.store !== store) throw new Error('the store was opened again');
      for (const { type, key, body, offset } of frame.entries) {
        if (type === RECORD) records.relocate(key, body, { segment, offset });
        if (offset - steppedAt < STEP_BYTES) continue;
        await this.#endStep(store, offset - steppedAt, allCommitted);
        steppedAt = offset;
      }
    }
    return isWhole && isSealed;
  }

  /** Resolves to a key whose record the index has in the segment, and which could not be read, if there is one. */
  async #copyByIndex(store: LogStore, segment: number, allCommitted: () => Promise<void>): Promise<Buffer | undefined> {
    let unreadable: Buffer | undefined;
    const { records } = this.parts;
    for await (const { entries, damaged } of records.scans.heads(FIRST_KEY, END_OF_KEYS)) {
      await allCommitted();
      let copied = 0;
      for (const key of [...entries.filter((entry) => entry.segment === segment).map(({ key }) => key), ...damaged]) {
        const entry = store.index.peek(key);
        if (!entry || entry === DAMAGED || entry.segment !== segment) continue;
        const found = records.read(key);
        if (found && found !== DAMAGED) records.relocate(key, found.record, entry);
        else unreadable = key;
        copied += entry.length;
      }
      await this.#endStep(store, copied, allCommitted);
    }
    return unreadable;
  }

  async #endStep(store: LogStore, bytes: number, allCommitted: () => Promise<void>): Promise<void> {
    await allCommitted();
    const total = store.table.total();
    await this.parts.scheduler.pace(deadOf(total) > total.live * URGENT_DEAD_PER_LIVE ? 0 : bytes);
  }
}

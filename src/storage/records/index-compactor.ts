import type { Clock } from '../../runtime/clock.js';
import type { Progress, Worker } from '../../runtime/scheduler.js';
import type { GroupCommit } from './group-commit.js';

/** After a compaction the worker rests this many times as long, so that steady deletes do not keep it busy. */
const REST_PER_WORK = 8;

/** Has LevelDB drop the markers of deleted keys from the ranges that listings read. */
export class IndexCompactor implements Worker {
  readonly name = 'compact';
  readonly intervalMs = 500;
  #restsUntil = -Infinity;

  constructor(
    private readonly groupCommit: GroupCommit,
    private readonly clock: Clock,
  ) {}

  async run(progress: Progress): Promise<void> {
    const began = this.clock.now();
    if (!this.groupCommit.isOpen || began < this.#restsUntil) return;
    const { store } = this.groupCommit;
    const { keys, database } = store.index;
    if (!keys.deleted.isWorthALook) return;
    await store.checkpointIfChanged();
    const ranges = await keys.deleted.takeDenseRanges((from, before) => database.cursor(from, before));
    progress.total = ranges.length;
    for (const [from, before] of ranges) {
      await store.compactIndex(from, before);
      progress.done++;
    }
    this.#restsUntil = this.clock.now() + (this.clock.now() - began) * REST_PER_WORK;
  }
}

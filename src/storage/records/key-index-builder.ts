import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import { keyInSection, SECTIONS } from '../index/stored-key.js';
import type { GroupCommit } from './group-commit.js';
import type { Records } from './records.js';

/** What one key costs, in the bytes by which background work is paced. */
const KEY_COST_BYTES = 200;

/** Builds the indexes of keys, expiries and tombstones for a folder of an older format, or one whose rows the disk may have lost. */
export class KeyIndexBuilder implements Worker {
  readonly name = 'key-index';
  readonly intervalMs = 10_000;

  constructor(
    private readonly groupCommit: GroupCommit,
    private readonly records: Records,
    private readonly scheduler: Pick<Scheduler, 'pace'>,
  ) {}

  async run(progress: Progress): Promise<void> {
    if (!this.groupCommit.isOpen) return;
    const { store } = this.groupCommit;
    const { keys } = store.index;
    if (keys.isComplete) return;
    // A key that appears from here on gets its row as it is written.
    let reached = keys.builtUpTo;
    const sections = this.records.sections().filter((section) => section >= reached);
    progress.total = sections.length;

    for (const section of sections) {
      for await (const { entries, damaged } of this.records.scans.heads(
        keyInSection(section),
        keyInSection(section + 1),
      )) {
        if (this.groupCommit.store !== store) throw new Error('the store was opened again');
        for (const key of [...entries.map((entry) => entry.key), ...damaged]) store.index.restoreRows(key);
        for (const { key, head } of entries) store.index.expiries.replace(key, undefined, head);
        await store.checkpointIfDue();
        await this.scheduler.pace(entries.length * KEY_COST_BYTES);
      }
      if (keys.builtUpTo !== reached) throw new Error('the index was found damaged meanwhile');
      keys.builtUpTo = reached = section + 1;
      progress.done++;
    }
    keys.builtUpTo = SECTIONS;
    await store.checkpoint();
  }
}

import { sleep, type Clock } from '../runtime/clock.js';
import type { Progress, Scheduler, Worker } from '../runtime/scheduler.js';
import type { DataFolder } from '../storage/data-folder.js';
import { emptyTally, sameDigest } from '../storage/tallies.js';
import type { LargeValues } from './large-values.js';

/** A terabyte in three days. Faster finds rot sooner, and takes more of the disk from clients. */
const BYTES_PER_MS = 4000;
const SECTION_COST_BYTES = 4000;

/** Slowly reads everything back. What does not match its checksum or digest is handed to `Heal`. */
export class Scrub implements Worker {
  readonly name = 'scrub';
  readonly intervalMs = 6 * 3_600_000;
  #owedMs = 0;

  constructor(
    private readonly folder: DataFolder,
    private readonly largeValues: LargeValues,
    private readonly scheduler: Scheduler,
    private readonly clock: Clock,
  ) {}

  async run(progress: Progress): Promise<void> {
    const { records, damage } = this.folder;
    if (damage) return;
    // What was written last was in LevelDB's log at the start, which is where it drops damage without a word.
    const sections = records.sections().sort((a, b) => records.tally(b).batch - records.tally(a).batch);
    progress.total = sections.length;
    for (const section of sections) {
      const { error } = await records.recount(section, async ({ entries, bytes }) => {
        for (const { key, head } of entries) {
          if (head.file) await this.largeValues.verify(key, head.file, (read) => this.#pace(read));
        }
        await this.#pace(bytes);
      });
      if (!sameDigest(error, emptyTally())) records.suspects.add(section);
      await this.#pace(SECTION_COST_BYTES);
      progress.done++;
    }
  }

  async #pace(bytes: number): Promise<void> {
    if ((this.#owedMs += bytes / BYTES_PER_MS) < 50) return;
    await sleep(this.clock, this.#owedMs);
    this.#owedMs = 0;
    await this.scheduler.pace(0);
  }
}

import type { ValueFile } from '../../protocol/record.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import type { Random } from '../../runtime/random.js';
import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import type { DataFolder } from '../../storage/data-folder.js';
import { emptySectionDigest, sameDigest } from '../../storage/index/section-digests.js';
import type { LargeValues } from '../local/large-values.js';

/**
 * This pace reads a terabyte in three days. A faster one finds damage sooner, and takes more of the disk from clients.
 */
const BYTES_PER_MS = 4000;
const SECTION_COST_BYTES = 4000;
const LATEST_SECTIONS = 256;

/** Slowly reads everything back. What does not match its checksum or digest is left to `CorruptionRepair`. */
export class Scrub implements Worker {
  readonly name = 'scrub';
  readonly intervalMs = 6 * 3_600_000;
  #owedMs = 0;

  constructor(
    private readonly folder: DataFolder,
    private readonly largeValues: LargeValues,
    private readonly scheduler: Scheduler,
    private readonly clock: Clock,
    private readonly random: Random,
  ) {}

  async run(progress: Progress): Promise<void> {
    const { records, damage } = this.folder;
    if (damage) return;
    const sections = this.#inOrder(records.sections());
    progress.total = sections.length;
    for (const section of sections) {
      const files: [Buffer, ValueFile][] = [];
      const { error } = await records.scans.recount(section, async ({ entries, bytes }) => {
        for (const { key, head } of entries) if (head.file) files.push([key, head.file]);
        records.relist(entries);
        await this.#pace(bytes);
      });
      if (!sameDigest(error, emptySectionDigest())) records.quarantine.add(section);
      // Files are verified after the count, whose cursor keeps LevelDB from freeing anything for as long as it lasts.
      for (const [key, file] of files) await this.largeValues.verify(key, file, (bytes) => this.#pace(bytes));
      await this.#pace(SECTION_COST_BYTES);
      progress.done++;
    }
  }

  /**
   * The sections written last come first. The rest begin at a random place, so that frequent restarts leave none
   * unread.
   */
  #inOrder(sections: number[]): number[] {
    const { records } = this.folder;
    const latest = sections
      .toSorted((a, b) => records.sectionDigest(b).checkpoint - records.sectionDigest(a).checkpoint)
      .slice(0, LATEST_SECTIONS);
    const start = Math.floor(this.random.float() * sections.length);
    return [...new Set([...latest, ...sections.slice(start), ...sections.slice(0, start)])];
  }

  async #pace(bytes: number): Promise<void> {
    if ((this.#owedMs += bytes / BYTES_PER_MS) < 50) return;
    await sleep(this.clock, this.#owedMs);
    this.#owedMs = 0;
    await this.scheduler.pace(0);
  }
}

import {
  checkStreamSize,
  LONGEST_RUN,
  MOST_CHUNKS,
  runAt,
  runCountOf,
  streamRunAt,
  type StreamEnd,
} from '../../protocol/backup-chunks.js';
import type { BackupOutcome, BackupSummary } from '../../protocol/backup-reports.js';
import { StoreError } from '../../runtime/errors.js';
import type { Progress } from '../../runtime/scheduler.js';
import type { Upload } from '../operations.js';
import { refuseIfShrunk } from './catalog/retention.js';
import { PlacedRuns, type UploadParts } from './placed-runs.js';

/**
 * Takes a pipe or a folder from a client, which tells its size at the end. Nobody resumes a stream, so its id belongs to
 * this upload alone, and its chunks are freed as soon as the client gives up.
 */
export class StreamUpload implements Upload {
  readonly id: string;
  readonly resumed = false;
  readonly mounts: readonly string[] | undefined;
  readonly #runs: PlacedRuns;
  /** The size of each run that may have reached a holder, by its index. */
  readonly #sizes = new Map<number, number>();
  #phase: 'receiving' | 'finishing' | 'committing' | 'abandoned' = 'receiving';

  constructor(private readonly parts: UploadParts) {
    this.id = parts.start.backup.id;
    this.mounts = parts.start.present?.mounts;
    this.#runs = new PlacedRuns(parts, MOST_CHUNKS / LONGEST_RUN);
  }

  offer(): Promise<'wanted'> {
    return Promise.resolve('wanted');
  }

  async put(index: number, hash: Buffer, bytes: Buffer): Promise<void> {
    const run = streamRunAt(index, bytes.length);
    if (this.#phase !== 'receiving') throw malformed('The stream has ended, and takes no more runs.');
    const earlier = this.#sizes.get(index) ?? run.size;
    if (earlier !== run.size) throw malformed(`Run ${index} was sent before, with ${earlier} bytes.`);
    this.#sizes.set(index, run.size);
    await this.#runs.place({ index, run, hash }, bytes);
  }

  async finish(_?: Progress, end?: StreamEnd): Promise<BackupOutcome | undefined> {
    if (!end) throw malformed('A stream is finished with its size.');
    const backup = this.#summaryAt(end);
    if (this.#phase === 'receiving') this.#phase = 'finishing';
    const degree = await this.#runs.recount(backup);
    if (degree === 0) return undefined;
    if (backup.missed && !end.force && (await this.parts.commitProtocol.hasCompleteSibling(backup))) {
      throw new StoreError('CONFLICT', 'This backup is incomplete, and replaces a complete one only by force.');
    }
    const present = end.force ? undefined : await this.parts.commitProtocol.current(backup.name);
    if (present) refuseIfShrunk(backup, present.backup);
    if (this.#phase === 'abandoned') return undefined;
    this.#phase = 'committing';
    return this.#runs.commit(backup, degree);
  }

  close(): void {
    this.parts.heartbeat.cancel();
    if (this.#phase === 'committing') return;
    this.#phase = 'abandoned';
    // If this fails, the garbage collector frees the chunks later.
    this.parts.commitProtocol.abandon(this.parts.start.backup).catch(() => {});
  }

  /** Refuses a size that does not fit the runs, since holders check their copies against the manifest. */
  #summaryAt({ size, missed, files, mounts }: StreamEnd): BackupSummary {
    checkStreamSize(size);
    const backup = { ...this.parts.start.backup, size, files, mounts, ...(missed > 0 && { missed }) };
    for (const [index, sent] of this.#sizes) {
      if (index >= runCountOf(backup) || runAt(backup, index).size !== sent) {
        throw malformed(`A stream of ${size} bytes has no run ${index} of ${sent} bytes.`);
      }
    }
    return backup;
  }
}

function malformed(message: string): StoreError {
  return new StoreError('MALFORMED', message);
}

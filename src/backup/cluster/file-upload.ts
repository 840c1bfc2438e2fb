import { runAt, runCountOf } from '../../protocol/backup-chunks.js';
import type { BackupOutcome } from '../../protocol/backup-reports.js';
import { StoreError } from '../../runtime/errors.js';
import type { Upload } from '../operations.js';
import { hashAt, type Manifest } from './catalog/record-codec.js';
import { beginAlike, isRemnant, refuseIfShrunk } from './catalog/retention.js';
import { PlacedRuns, type Arrival, type UploadParts } from './placed-runs.js';

/** Takes one file from a client. An upload that was cut short, or has finished, is resumed under the same id. */
export class FileUpload implements Upload {
  readonly id: string;
  readonly resumed: boolean;
  readonly #runs: PlacedRuns;

  constructor(
    private readonly parts: UploadParts,
    private readonly force = false,
  ) {
    const { backup, resumed } = parts.start;
    this.id = backup.id;
    this.resumed = resumed;
    this.#runs = new PlacedRuns(parts, runCountOf(backup));
  }

  async offer(index: number, hash: Buffer): Promise<'held' | 'wanted' | 'differs'> {
    const { backup, hashes, predecessor } = this.parts.start;
    if (this.#contradicts(index, hash)) return 'differs';
    const arrival = this.#arrival(index, hash);
    const run = { fileId: this.id, ...arrival.run };
    const recorded = await this.parts.holders.of(run);
    if (this.#runs.isContested(recorded, hash)) return 'differs';
    // Holders read their copies back, so backing up again also replaces a run whose every copy has gone bad.
    const { good } = await this.parts.placement.ask(this.#runs.nodesOf(recorded, hash), run, true);
    this.#runs.note(arrival, good);
    const canGain = good.length < backup.degree && this.parts.placement.takers(run, backup.home, good).length > 0;
    if (good.length > 0 && !canGain) return 'held';

    const source = good.length > 0 ? backup : !hashes && predecessor;
    const bytes = source && (await this.parts.chunkFetcher.fetch(source, { ...run, fileId: source.id }, hash));
    if (!bytes) return 'wanted';
    await this.#runs.place(arrival, bytes, good);
    return 'held';
  }

  async put(index: number, hash: Buffer, bytes: Buffer): Promise<void> {
    if (this.#contradicts(index, hash)) {
      throw new StoreError('MALFORMED', 'These are not the chunks that this file id stands for. Begin a fresh backup.');
    }
    await this.#runs.place(this.#arrival(index, hash), bytes);
  }

  async finish(): Promise<BackupOutcome | undefined> {
    const { backup } = this.parts.start;
    const degree = await this.#runs.recount(backup);
    if (degree === 0) return undefined;
    const present = await this.parts.commitProtocol.current(backup.name);
    if (!present || present.backup.id === backup.id) return this.#runs.commit(backup, degree);
    const mayBeCut = await this.#mayBeCutShort(present);
    if (mayBeCut && !this.force) refuseIfShrunk(backup, present.backup);
    // Until the new backup has its copies, the previous one is what outlives a lost disk.
    const keepsPrevious = mayBeCut || degree < Math.min(backup.degree, present.backup.degree);
    return this.#runs.commit(keepsPrevious ? { ...backup, keepsPrevious } : backup, degree);
  }

  close(): void {
    this.parts.heartbeat.cancel();
  }

  /** A shorter file of another format is a new file, and one of the same format may be a dump that failed. */
  async #mayBeCutShort(present: Manifest): Promise<boolean> {
    const { backup } = this.parts.start;
    if (backup.size >= present.backup.size) return false;
    if (isRemnant(backup, present.backup)) return true;
    const firstRun = ({ backup, hashes }: Manifest): Promise<Buffer | undefined> =>
      this.parts.chunkFetcher.fetch(backup, { fileId: backup.id, ...runAt(backup, 0) }, hashAt(hashes, 0));
    return beginAlike(...(await Promise.all([firstRun(this.#runs.manifestOf(backup)), firstRun(present)])));
  }

  #arrival(index: number, hash: Buffer): Arrival {
    return { index, hash, run: runAt(this.parts.start.backup, index) };
  }

  #contradicts(index: number, hash: Buffer): boolean {
    return this.parts.start.hashes !== undefined && !hashAt(this.parts.start.hashes, index).equals(hash);
  }
}

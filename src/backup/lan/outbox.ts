import { chunksOf, LONGEST_RUN } from '../../protocol/backup-chunks.js';
import type { Logger } from '../../runtime/logger.js';
import type { Progress, Worker } from '../../runtime/scheduler.js';
import { sideBySide } from '../../runtime/side-by-side.js';
import type { ChunkStore, FileRun } from '../chunk-store.js';
import type { Channels } from './channels.js';
import type { Ledger } from './ledger.js';
import type { OwnChunk, OwnFile, OwnFiles } from './own-files.js';
import { CHUNKS_AT_ONCE, putChunk } from './put-chunk.js';

/** A run waits for its slowest chunk, so twice as many are taken up to keep the channel as busy. */
const RUNS_AT_ONCE = (2 * CHUNKS_AT_ONCE) / LONGEST_RUN;

export interface Delivery {
  /** Every chunk has a holder, and so the file is the backup of its name. */
  stored: boolean;
  /** Chunks of a file that was sent before, for which fewer holders than the degree have answered this time. */
  unconfirmed: number;
}

interface Sending {
  readonly file: OwnFile;
  readonly watchers: Progress[];
  unconfirmed: number;
  /** One chunk without a holder fails the backup, and the rest of a large file could take an hour to say the same. */
  failed: boolean;
}

/**
 * Sends this peer's files to the group. A file is copied to the peer's disk in full before its first chunk goes out, so
 * that a restart can finish it without the client. As a worker it does that.
 */
export class Outbox implements Worker {
  readonly name = 'finish backups';
  readonly intervalMs = 60_000;
  readonly #sending = new Map<OwnFile, { delivery: Promise<Delivery>; watchers: Progress[] }>();
  /** For each chunk on its way, the earlier holders that have yet to answer again. */
  readonly #doubted = new Map<OwnChunk | undefined, Set<number>>();

  constructor(
    readonly runs: ChunkStore,
    private readonly files: OwnFiles,
    private readonly channels: Channels,
    private readonly ledger: Ledger,
    private readonly logger: Logger,
  ) {
    channels.on('STORED', (message) => void this.#doubted.get(files.chunks.find(message))?.delete(message.sender));
  }

  /** At start: removes what clients had not finished handing over. */
  async sweep(): Promise<void> {
    const wanted = new Set(this.files.all().flatMap((file) => (file.sending ? file.id : [])));
    for (const id of this.runs.fileIds()) if (!wanted.has(id)) await this.clear(id);
  }

  async clear(id: string): Promise<void> {
    await this.runs.remove(this.runs.runsOf(id));
  }

  /** Nobody is there to be told of a failure, so a file that finds no holder stays, and is tried again. */
  async run(progress: Progress): Promise<void> {
    for (const file of this.files.all()) {
      if (!file.sending || this.#sending.has(file) || !this.files.has(file)) continue;
      const fields = { name: file.name, id: file.id };
      if ((await this.send(file, progress)).stored) this.logger.info(fields, 'finished an interrupted backup');
      else this.logger.warn(fields, 'an interrupted backup has chunks that no peer took');
    }
  }

  /** Joins the sending of the file if that is under way. */
  send(file: OwnFile, progress: Progress): Promise<Delivery> {
    const underWay = this.#sending.get(file);
    underWay?.watchers.push(progress);
    if (underWay) return underWay.delivery;
    const watchers = [progress];
    const sending = { file, watchers, unconfirmed: 0, failed: false };
    const delivery = this.#send(sending).finally(() => this.#sending.delete(file));
    this.#sending.set(file, { delivery, watchers });
    return delivery;
  }

  /** Deletes a file here and on its holders, whether or not it is still being sent. */
  async delete(file: OwnFile): Promise<void> {
    await this.files.delete(file);
    await this.clear(file.id);
  }

  async #send(sending: Sending): Promise<Delivery> {
    const { file, watchers } = sending;
    // A chunk must not go out before the ledger knows its file, or a crash would leave it with nobody to delete it.
    await this.ledger.sync();
    const runs = this.runs.runsOf(file.id);
    const progress = { done: 0, total: runs.reduce((sum, run) => sum + run.size, 0) };
    await sideBySide(runs, RUNS_AT_ONCE, async (run) => {
      await this.#sendRun(sending, run);
      progress.done += run.size;
      for (const watcher of watchers) Object.assign(watcher, progress);
    });
    const stored = this.files.has(file) && this.files.copiesOf(file).every(({ copies }) => copies > 0);
    if (stored || (file.whole && this.files.has(file))) await this.#complete(file);
    return { stored, unconfirmed: sending.unconfirmed };
  }

  async #sendRun(sending: Sending, run: FileRun): Promise<void> {
    const copy = sending.failed ? undefined : await this.runs.read(run.fileId, run.first);
    if (!copy) return;
    const bodies = chunksOf(run, copy.bytes);
    const sends = this.files.chunksOf(sending.file, run).map(async (chunk, i) => {
      if (chunk && !copy.damaged.includes(i)) await this.#sendChunk(sending, chunk, bodies[i]!);
    });
    await Promise.all(sends);
  }

  async #sendChunk(sending: Sending, chunk: OwnChunk, body: Buffer): Promise<void> {
    const { degree, whole } = sending.file;
    // Holders die unnoticed, so when a whole file is backed up again only those count that answer again.
    const doubted = new Set(whole ? chunk.holders : []);
    const confirmed = (): boolean => chunk.holders.filter((holder) => !doubted.has(holder)).length >= degree;
    const reached = (): boolean => sending.failed || !this.files.has(sending.file) || confirmed();
    this.#doubted.set(chunk, doubted);
    await putChunk(this.channels, { ...chunk, degree }, body, { reached });
    this.#doubted.delete(chunk);
    if (whole && !confirmed()) sending.unconfirmed++;
    if (chunk.holders.length === 0) sending.failed = true;
  }

  /** The new backup and the end of the old one reach the disk in one batch. */
  async #complete(file: OwnFile): Promise<void> {
    const previous = this.files.named(file.name).filter((other) => other.whole && other !== file);
    this.files.save(Object.assign(file, { whole: true, sending: false }));
    await Promise.all([this.ledger.sync().then(() => this.clear(file.id)), ...previous.map((old) => this.delete(old))]);
  }
}

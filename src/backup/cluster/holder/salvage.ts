import { runIndexOf } from '../../../protocol/backup-chunks.js';
import { describeChunks } from '../../../protocol/backup-reports.js';
import { StoreError } from '../../../runtime/errors.js';
import type { Logger } from '../../../runtime/logger.js';
import type { Progress } from '../../../runtime/scheduler.js';
import { forEachConcurrent } from '../../../runtime/for-each-concurrent.js';
import type { ChunkStore, FileRun } from '../../chunks/chunk-store.js';
import type { HolderRecords } from '../catalog/holder-records.js';
import type { CommitProtocol, BackupStatus } from '../catalog/commit-protocol.js';
import type { ChunkPlacement } from '../copies/placement.js';
import { hashAt, sha256 } from '../catalog/record-codec.js';

const RUNS_AT_ONCE = 4;
/** A backup that has failed this often waits for the next pass: its other runs would most likely fail too. */
const FAILURES_PER_BACKUP = 8;

/**
 * Gives the cluster the runs that it lacks, from a store that was evicted or moved aside. Such a store's records must
 * never come back, because they could undo deletes. Its chunks are safe to use: an id stands for one content, and the
 * cluster's own records say whether that is still wanted. The store is only read.
 */
export class Salvage {
  /** These runs need no further offer: the cluster has them or does not want them, or the copy here is damaged. */
  #settled = new WeakSet<FileRun>();

  constructor(
    private readonly commitProtocol: CommitProtocol,
    private readonly holders: HolderRecords,
    private readonly placement: ChunkPlacement,
    private readonly pace: (bytes: number) => Promise<void>,
    private readonly logger: Logger,
  ) {}

  /** Makes the next offer look at every run again, because the cluster may have lost more copies. */
  forget(): void {
    this.#settled = new WeakSet();
  }

  /** Throws, saying why, while the store has a run that the cluster may lack. `progress` counts backups. */
  async offer(store: ChunkStore, progress: Progress = { done: 0, total: 0 }): Promise<void> {
    const failures: unknown[] = [];
    const ids = store.fileIds();
    progress.total += ids.length;
    for (const id of ids) {
      await this.#offerBackup(store, id).catch((error: unknown) => failures.push(error));
      progress.done++;
    }
    if (failures.length > 0) throw failures[0];
  }

  async #offerBackup(store: ChunkStore, id: string): Promise<void> {
    // The set is read once, so that what this pass finds does not count after a `forget`.
    const settled = this.#settled;
    const runs = store.runsOf(id).filter((run) => !settled.has(run));
    if (runs.length === 0) return;
    await this.pace(0);
    const status = await this.commitProtocol.statusOf(id);
    if (!status) return runs.forEach((run) => settled.add(run));

    const given: FileRun[] = [];
    const failures: unknown[] = [];
    try {
      await forEachConcurrent(runs, RUNS_AT_ONCE, async (run) => {
        try {
          if (await this.#offerRun(store, run, status)) given.push(run);
          settled.add(run);
        } catch (error) {
          if (failures.push(error) >= FAILURES_PER_BACKUP) throw error;
        }
      });
    } finally {
      const chunks = describeChunks(given.sort((a, b) => a.first - b.first));
      if (given.length > 0)
        this.logger.info({ name: status.backup.name, chunks }, 'gave back chunks that the cluster lacked');
    }
    if (failures.length > 0) throw failures[0];
  }

  /**
   * Resolves to true if the run was sent. One good copy on a member makes that needless, since its holder restores the
   * degree.
   */
  async #offerRun(store: ChunkStore, run: FileRun, { backup, hashes }: BackupStatus): Promise<boolean> {
    await this.pace(run.size);
    const bytes = async (): Promise<Buffer | undefined> => {
      const copy = await store.read(run.fileId, run.first);
      return copy?.damaged.length === 0 ? copy.bytes : undefined;
    };
    // Without a manifest, only the copy's own checksums can verify it.
    const early = hashes ? undefined : await bytes();
    const hash = hashes ? hashAt(hashes, runIndexOf(backup, run.first)) : early && sha256(early);
    if (!hash) return false;
    const counted = this.holders.counted(await this.holders.of(run), hash).map(({ node }) => node);
    if ((await this.placement.ask(counted, run, true)).good.length > 0) return false;

    const body = early ?? (await bytes());
    if (!body || !sha256(body).equals(hash)) return false;
    const takers = this.placement.takers(run, backup.home, []);
    const { nodes, failures } = await this.placement.place({ run, hash, bytes: body }, takers, backup.degree);
    // An upload that lacks a run cannot finish, so nothing is lost with it.
    if (nodes.length > 0 || !hashes) return nodes.length > 0;
    const what = `This node has the last copy within reach of chunks of ${JSON.stringify(backup.name)}`;
    throw failures.length > 0
      ? new StoreError('UNAVAILABLE', `${what}, and no member has taken them yet (${failures[0]}).`)
      : new StoreError('NO_ROOM', `${what}, and no member can take them. Start or join a node, or raise a limit.`);
  }
}

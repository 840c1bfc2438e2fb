// Assembles the backup service of a cluster node. catalog/ records backups and their holders in the replicated backup
// keyspace. copies/ sends runs to other nodes and fetches them. holder/ looks after the runs that this node holds.
//
// A backup begins on its home node, where `CommitProtocol.begin` records the upload. `PlacedRuns` has
// `ChunkPlacement` send each run to other nodes, whose `LocalCopies` store it and write a holder record.
// `CommitProtocol.commit` then writes the manifest and confirms it. A restore reads the manifest, and `ClusterDownload`
// gets each run through `ChunkFetcher`, which checks it against the manifest's hash.
//
// `BackupAudit` counts the copies of all backups. On its findings `LastCopies` refuses a join or an eviction that would
// lose some, and `ChunkRefill` finishes one.
import type { ClusterInfo } from '../../membership/cluster-info.js';
import { runsOf, type FileDescription } from '../../protocol/backup-chunks.js';
import {
  spansOf,
  type BackupHealth,
  type BackupState,
  type BackupSummary,
  type ListedBackup,
  type ReclaimOutcome,
} from '../../protocol/backup-reports.js';
import type { KeyValues, ReadOptions } from '../../replication/key-values.js';
import { every, type Clock } from '../../runtime/clock.js';
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/logger.js';
import type { Random } from '../../runtime/random.js';
import type { Progress, Scheduler } from '../../runtime/scheduler.js';
import type { Disk } from '../../storage/engine/disk.js';
import type { Calls } from '../../transport/method.js';
import { AsideStores } from './holder/aside-stores.js';
import { BackupAudit } from './audit.js';
import { ChunkRefill } from './chunk-refill.js';
import { LastCopies } from './last-copies.js';
import { Catalog, timeOf } from './catalog/catalog.js';
import { CENSUS_TIMEOUT_MS, countCopies } from './copies/copy-count.js';
import { ChunkStore } from '../chunks/chunk-store.js';
import { ClusterDownload } from './download.js';
import { HolderRecords } from './catalog/holder-records.js';
import { HolderService } from './holder/holder-service.js';
import { CommitProtocol } from './catalog/commit-protocol.js';
import { CHECK_FILE } from './copies/chunk-rpc.js';
import type { BackupOperations, Download, Lookup, Upload } from '../operations.js';
import { ChunkPlacement } from './copies/placement.js';
import { ChunkFetcher } from './copies/chunk-fetcher.js';
import { Salvage } from './holder/salvage.js';
import { FileUpload } from './file-upload.js';
import { StreamUpload } from './stream-upload.js';

/**
 * This spans several passes of the garbage collector and several quorum timeouts, so that a short grace period never
 * ends a live upload.
 */
const SHORTEST_ABANDON_MS = 20_000;
const BEATS_PER_ABANDON = 4;

interface BackupParts {
  clusterInfo: ClusterInfo;
  /** The backup keyspace. */
  records: KeyValues;
  calls: Calls;
  scheduler: Scheduler;
  clock: Clock;
  random: Random;
  disk: Disk;
  logger: Logger;
  chunkFolder: string;
  limitFile: string;
  /** The chunk folders of this node's earlier stores, which were moved aside. */
  asideFolders(): Promise<string[]>;
  /** How long an upload that nobody works on can be resumed. Its chunks take up room for that long. */
  abandonAfterMs: number;
}

/** Carries out clients' backup commands on a cluster node. */
export class ClusterBackups implements BackupOperations {
  readonly lastCopies: LastCopies;
  readonly refill: ChunkRefill;
  readonly #audit: BackupAudit;
  readonly #clusterInfo: ClusterInfo;
  readonly #calls: Calls;
  readonly #clock: Clock;
  readonly #store: ChunkStore;
  readonly #catalog: Catalog;
  readonly #commitProtocol: CommitProtocol;
  readonly #holders: HolderRecords;
  readonly #placement: ChunkPlacement;
  readonly #chunkFetcher: ChunkFetcher;
  readonly #holder: HolderService;
  readonly #hints = new Set<Promise<void>>();
  #begunHere: BackupSummary[] = [];

  static async open(parts: BackupParts): Promise<ClusterBackups> {
    return new ClusterBackups(parts, await ChunkStore.open(parts.disk, parts.chunkFolder, parts.limitFile));
  }

  private constructor(parts: BackupParts, store: ChunkStore) {
    const { clusterInfo, records, calls, scheduler, clock, random, logger } = parts;
    [this.#clusterInfo, this.#calls, this.#clock, this.#store] = [clusterInfo, calls, clock, store];
    const catalog = (this.#catalog = new Catalog(records));
    const abandonAfterMs = Math.max(SHORTEST_ABANDON_MS, parts.abandonAfterMs);
    const commitProtocol = (this.#commitProtocol = new CommitProtocol(catalog, clock, random, abandonAfterMs));
    const holders = (this.#holders = new HolderRecords(records, clusterInfo));
    const placement = (this.#placement = new ChunkPlacement(clusterInfo, calls, clock));
    const chunkFetcher = (this.#chunkFetcher = new ChunkFetcher(clusterInfo, placement, holders));
    const shared = { store, commitProtocol, holders, placement, chunkFetcher };
    const salvage = new Salvage(commitProtocol, holders, placement, (bytes) => scheduler.pace(bytes), logger);
    const open = (folder: string): Promise<ChunkStore> => ChunkStore.open(parts.disk, folder, parts.limitFile);
    const asides = new AsideStores(() => parts.asideFolders(), open, salvage);
    this.#holder = new HolderService({
      ...shared,
      salvage,
      asides,
      clusterInfo,
      calls,
      scheduler,
      clock,
      random,
      logger,
    });
    const audit = (this.#audit = new BackupAudit({ catalog, clusterInfo, calls, scheduler, clock }));
    this.lastCopies = new LastCopies(audit, store, holders, clusterInfo, calls);
    this.refill = new ChunkRefill({ ...shared, audit, catalog, clusterInfo, scheduler, clock });
    commitProtocol.removed.listen((id) => {
      const hint = placement.hint(CHECK_FILE, id).then(() => void this.#hints.delete(hint));
      this.#hints.add(hint);
    });
  }

  async backup(file: FileDescription, { fresh = false, force = false } = {}): Promise<Upload> {
    this.#mustBeInside();
    const { self } = this.#clusterInfo;
    if (this.#clusterInfo.ring().members.every(({ node }) => node === self)) {
      const message = `Chunks are never kept on the node where a backup begins, and ${this.#clusterInfo.addressOf(self)} is alone. Join another node.`;
      throw new StoreError('NO_ROOM', message);
    }
    const start = await this.#commitProtocol.begin(file, self, fresh, force);
    const heartbeat = every(this.#clock, this.#commitProtocol.abandonAfterMs / BEATS_PER_ABANDON, () => {
      this.#commitProtocol.beat(start.backup).catch(() => {});
    });
    const parts = {
      start,
      commitProtocol: this.#commitProtocol,
      placement: this.#placement,
      holders: this.#holders,
      chunkFetcher: this.#chunkFetcher,
      heartbeat,
    };
    return file.kind ? new StreamUpload(parts) : new FileUpload(parts, force);
  }

  async restore(name: string, { consistency, mayUse }: Lookup = {}): Promise<Download> {
    this.#mustBeInside();
    const manifest = await this.#commitProtocol.listedAs(name, { consistency, mayUse });
    const { id } = manifest.backup;
    return new ClusterDownload(manifest, { consistency }, this.#chunkFetcher, {
      holders: this.#holders,
      placement: this.#placement,
      addressOf: (node) => this.#clusterInfo.addressOf(node),
      countCopies: () => countCopies(this.#clusterInfo, this.#calls, [id]),
      isGone: async () => !(await this.#catalog.read(id, 'manifest', { consistency })),
    });
  }

  async delete(name: string, { mayUse }: Lookup = {}): Promise<void> {
    this.#mustBeInside();
    await this.#commitProtocol.delete(name, { mayUse });
    await Promise.all(this.#hints);
  }

  async list({ consistency }: ReadOptions = {}): Promise<ListedBackup[]> {
    this.#mustBeInside();
    return (await this.#audit.listed({ consistency })).map(({ backup, copies }) => {
      return { ...backup, home: this.#clusterInfo.addressOf(backup.home), madeAt: timeOf(backup.id), copies };
    });
  }

  reclaim(capacity: number, options: { force?: boolean; progress?: Progress } = {}): Promise<ReclaimOutcome> {
    return this.#holder
      .reclaim({ capacity, force: options.force, progress: options.progress })
      .catch((cause: unknown) => {
        if (cause instanceof StoreError || codeOf(cause) === undefined) throw cause;
        const message = `The node's disk failed during the reclaim (${messageOf(cause)}). Check the disk, and run it again.`;
        throw new StoreError('UNAVAILABLE', message, { cause });
      });
  }

  async state(): Promise<BackupState> {
    await this.#refresh();
    const files = this.#begunHere;
    const ids = [...files.map(({ id }) => id), ...this.#store.fileIds()];
    const copies = await countCopies(this.#clusterInfo, this.#calls, ids);
    return {
      capacity: this.#store.capacity,
      used: this.#store.used,
      files: files.map(({ name, id, degree, ...extent }) => {
        return { name, id, degree, spans: spansOf(runsOf(extent), ({ first }) => copies(id, first)) };
      }),
      held: this.#store.fileIds().map((id) => {
        return { id, spans: spansOf(this.#store.runsOf(id), ({ first }) => copies(id, first)) };
      }),
    };
  }

  /** Returns the figures for metrics, without asking the disk or another node. */
  figures(): { capacity: number | null; used: number } {
    return { capacity: this.#store.capacity, used: this.#store.used };
  }

  get health(): BackupHealth | null {
    return this.#audit.health;
  }

  /** Moves a leaving node's chunks to the members. It throws, with the reason, while the node has a last copy. */
  handOver(): Promise<void> {
    return this.#holder.handOver();
  }

  /** Offers an evicted node's chunks to the members. It throws, with the reason, while it has one that they lack. */
  offerLastCopies(): Promise<void> {
    return this.#holder.offerLastCopies();
  }

  /** This is true from the moment a store is moved aside until its chunks have been offered once. */
  get isSalvaging(): boolean {
    return this.#holder.isSalvaging;
  }

  /** Reads the chunk folder again, after it was erased or moved aside. */
  reset(): Promise<void> {
    return this.#holder.reset();
  }

  /**
   * Reads the files begun here and audits the backups. It leaves what was last known if no quorum answers promptly,
   * because operators need `state` most when the cluster is in trouble.
   */
  async #refresh(): Promise<void> {
    if (this.#clusterInfo.phase() === 'outside') return void (this.#begunHere = []);
    await new Promise<void>((resolve) => {
      const timer = this.#clock.after(CENSUS_TIMEOUT_MS, resolve);
      const reading = this.#catalog.begunAt(this.#clusterInfo.self).then((files) => (this.#begunHere = files));
      void Promise.allSettled([reading, this.#audit.refresh()]).then(() => (timer.cancel(), resolve()));
    });
  }

  #mustBeInside(): void {
    if (this.#clusterInfo.phase() !== 'outside') return;
    throw new StoreError(
      'NOT_MEMBER',
      `${this.#clusterInfo.addressOf(this.#clusterInfo.self)} is not a member of a cluster. Join it, or ask a member.`,
    );
  }
}

import { runAt, runsOf } from '../../protocol/backup-chunks.js';
import { describeChunks, type BackupSummary, type RunCheck } from '../../protocol/backup-reports.js';
import type { ReadOptions } from '../../replication/key-values.js';
import { StoreError } from '../../runtime/errors.js';
import type { CopyCounts } from './copies/copy-count.js';
import type { FileRun } from '../chunks/chunk-store.js';
import type { HolderRecords } from './catalog/holder-records.js';
import type { Download } from '../operations.js';
import { hashAt, type Manifest } from './catalog/record-codec.js';
import type { ChunkPlacement } from './copies/placement.js';
import type { ChunkFetcher } from './copies/chunk-fetcher.js';

/** A failed restore looks up the holders of this many missing runs, to name the nodes that it needs. */
const RUNS_LOOKED_UP = 16;

/** These check copies, and explain what a failed restore is missing. */
interface Lookups {
  placement: Pick<ChunkPlacement, 'ask'>;
  holders: HolderRecords;
  addressOf(node: string): string;
  countCopies(): Promise<CopyCounts>;
  isGone(): Promise<boolean>;
}

export class ClusterDownload implements Download {
  readonly backup: BackupSummary;
  /** With twice as many, replies outlive the quick garbage collections, and take a holder past 256 MB. */
  readonly window = 8;
  #failure: Promise<StoreError> | undefined;

  constructor(
    private readonly manifest: Manifest,
    private readonly options: ReadOptions,
    private readonly chunkFetcher: ChunkFetcher,
    private readonly lookups: Lookups,
  ) {
    this.backup = { ...manifest.backup, home: lookups.addressOf(manifest.backup.home) };
  }

  async read(index: number): Promise<Buffer> {
    const run = { fileId: this.backup.id, ...runAt(this.backup, index) };
    const fetch = (): Promise<Buffer | undefined> =>
      this.chunkFetcher.fetch(this.manifest.backup, run, hashAt(this.manifest.hashes, index), this.options);
    // One search can miss a run that is moving between two nodes, so a second search follows.
    const bytes = (await fetch()) ?? (await fetch());
    if (bytes) return bytes;
    throw await (this.#failure ??= this.#explain(run));
  }

  async check(index: number): Promise<RunCheck> {
    const run = { fileId: this.backup.id, ...runAt(this.backup, index) };
    const hash = hashAt(this.manifest.hashes, index);
    const { holders, placement } = this.lookups;
    const staying = async (): Promise<string[]> =>
      holders
        .counted(await holders.of(run, this.options), hash)
        .flatMap(({ node, dropping }) => (dropping ? [] : node));
    const asked = await staying();
    const { good, away } = await placement.ask(asked, run, true);
    const denying = asked.filter((node) => !good.includes(node) && !away.includes(node));
    // A holder also denies a copy that it has just moved to another node.
    const now = denying.length > 0 ? await staying() : asked;
    const newcomers = now.filter((node) => !asked.includes(node));
    const copies = good.length + (await placement.ask(newcomers, run, true)).good.length;
    const addresses = (nodes: string[]): string[] => nodes.map((node) => this.lookups.addressOf(node));
    return {
      copies,
      restorable: copies > 0 || !!(await this.chunkFetcher.fetch(this.manifest.backup, run, hash, this.options)),
      damaged: addresses(denying.filter((node) => now.includes(node))),
      unreachable: addresses(away),
    };
  }

  /** Names all that is missing, so that the user does not learn of it one run at a time. */
  async #explain(failed: FileRun): Promise<StoreError> {
    const { holders } = this.lookups;
    const fileId = this.backup.id;
    if (await this.lookups.isGone().catch(() => false)) {
      return new StoreError('UNAVAILABLE', 'The backup was replaced or deleted during the restore. Restore it again.');
    }
    const copies = await this.lookups.countCopies();
    const missing = runsOf(this.backup).filter(({ first }) => first === failed.first || copies(fileId, first) === 0);
    const recorded = await Promise.all(
      missing.slice(0, RUNS_LOOKED_UP).map((run) => holders.of({ fileId, ...run }, this.options).catch(() => [])),
    );
    const what = `The restore failed: found no good copy of chunks ${describeChunks(missing)}.`;
    const named = new Map(
      recorded.flat().map((holder) => [this.lookups.addressOf(holder.node), holders.statusOf(holder)]),
    );
    const who = [...named].map(([node, status]) => `${node} (${status === 'up' ? 'no good copy' : status})`);
    const held = who.length > 0 ? `Their holders: ${who.sort().join(', ')}.` : 'No holder is on record.';
    return [...named.values()].includes('down')
      ? new StoreError(
          'UNAVAILABLE',
          `${what} ${held} Start those that are down, and restore again. If they are gone for good, evict them: a folder then restores without those chunks.`,
        )
      : new StoreError('DAMAGED', `${what} ${held} If the file still exists, back it up again.`);
  }
}

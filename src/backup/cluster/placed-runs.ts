import type { AccessPoint } from '../../protocol/access-point.js';
import { runAt, runCountOf, runsOf, type Run } from '../../protocol/backup-chunks.js';
import { describeChunks, type BackupOutcome, type BackupSummary } from '../../protocol/backup-reports.js';
import type { Timer } from '../../runtime/clock.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import { invariant } from '../../runtime/invariant.js';
import type { Holder, HolderRecords } from './catalog/holder-records.js';
import type { UploadStart, CommitProtocol } from './catalog/commit-protocol.js';
import { PLACED } from './copies/chunk-rpc.js';
import type { ChunkPlacement } from './copies/placement.js';
import { HASH_BYTES, hashAt, type Manifest } from './catalog/record-codec.js';
import type { ChunkFetcher } from './copies/chunk-fetcher.js';

const RUNS_RECOUNTED_AT_ONCE = 16;

export interface UploadParts {
  start: UploadStart;
  commitProtocol: CommitProtocol;
  placement: ChunkPlacement;
  holders: HolderRecords;
  chunkFetcher: ChunkFetcher;
  /** This timer tells the garbage collector that the upload is alive, however slow it is. */
  heartbeat: Timer;
}

/** One run of an upload. */
export interface Arrival {
  index: number;
  run: Run;
  hash: Buffer;
}

/**
 * Places the runs of one upload, and writes the manifest last. A copy counts only if its holder confirms it, because a
 * holder that does not answer may have lost its disk.
 */
export class PlacedRuns {
  readonly #fileId: string;
  readonly #hashes: Buffer;
  /** For each run, this lists the nodes that have confirmed or taken a copy. */
  readonly #copies = new Map<number, readonly AccessPoint[]>();
  /** A call that failed may have left a copy all the same. */
  #anyFailed = false;

  constructor(
    private readonly parts: UploadParts,
    mostRuns: number,
  ) {
    this.#fileId = parts.start.backup.id;
    this.#hashes = Buffer.alloc(mostRuns * HASH_BYTES);
  }

  /** Adds copies to those on the `earlier` nodes, until the run has its degree or no further node takes one. */
  async place(arrival: Arrival, bytes: Buffer, earlier: readonly AccessPoint[] = []): Promise<void> {
    const { home, degree } = this.parts.start.backup;
    const { hash } = arrival;
    const run = { fileId: this.#fileId, ...arrival.run };
    const takers = this.parts.placement.takers(run, home, earlier);
    const wanted = degree - earlier.length;
    const { nodes, failures } = await this.parts.placement.place({ run, hash, bytes }, takers, wanted, earlier);
    this.#anyFailed ||= failures.length > 0;
    if (earlier.length + nodes.length > 0) return this.note(arrival, [...earlier, ...nodes]);
    if (failures.length > 0 && this.isContested(await this.parts.holders.of(run).catch(() => []), hash)) {
      throw beginAgain('The cluster holds other chunks under this file id');
    }
    const what = `The backup failed: no node took chunks ${describeChunks([run])}`;
    const reasons = [...failures, ...this.parts.placement.down(run, home).map((node) => `${node} is down`)];
    throw reasons.length > 0
      ? new StoreError('UNAVAILABLE', `${what} (${reasons.slice(0, 3).join('; ')}). Run it again.`)
      : new StoreError(
          'NO_ROOM',
          `${what}, as all others are full. Free space on them, raise their limits with reclaim, or join a node.`,
        );
  }

  note({ index, hash }: Arrival, nodes: readonly AccessPoint[]): void {
    invariant(new Set(nodes).size === nodes.length, 'no node counts twice toward the degree of a run');
    hashAt(this.#hashes, index).set(hash);
    this.#copies.set(index, nodes);
  }

  /**
   * Returns whether another uploader has sent other bytes for this run, with no manifest yet to say which are right.
   */
  isContested(recorded: readonly Holder[], hash: Buffer): boolean {
    return !this.parts.start.hashes && recorded.some((holder) => !holder.hash.equals(hash));
  }

  nodesOf(recorded: readonly Holder[], hash: Buffer): AccessPoint[] {
    return this.parts.holders.counted(recorded, hash).map(({ node }) => node);
  }

  /**
   * Resolves to the lowest degree of any run, or to 0 if the upload was abandoned. An upload may take hours, and
   * committing it removes the previous backup, so the holders are asked again.
   */
  async recount(backup: BackupSummary): Promise<number> {
    const unsent = this.#below(backup, 1);
    if (unsent) throw new StoreError('MALFORMED', `Chunks ${unsent} have not been sent. Send them first.`);
    await this.#askHolders(backup);
    const degree = [...this.#copies.values()].reduce((fewest, { length }) => Math.min(fewest, length), backup.degree);
    if (degree > 0 || !(await this.parts.commitProtocol.statusOf(backup.id))) return degree;
    throw beginAgain(`The holders of chunks ${this.#below(backup, 1)} have lost them, or do not answer`);
  }

  manifestOf(backup: BackupSummary): Manifest {
    return { backup, hashes: this.#hashes.subarray(0, runCountOf(backup) * HASH_BYTES) };
  }

  /** `degree` is the result of `recount`. Resolves to `undefined` if the upload was abandoned. */
  async commit(backup: BackupSummary, degree: number): Promise<BackupOutcome | undefined> {
    this.parts.heartbeat.cancel();
    const warning = this.#warning(backup, degree);
    if (!warning && !this.parts.start.resumed && !this.#anyFailed)
      void this.parts.placement.hint(PLACED, backup.id, [...this.#nodes()]);
    try {
      if (!(await this.parts.commitProtocol.commit(this.manifestOf(backup)))) return undefined;
    } catch (cause) {
      const message = `The backup may not have been recorded, so run it again: ${messageOf(cause)}`;
      throw new StoreError('OUTCOME_UNKNOWN', message, { cause });
    }
    return { id: backup.id, degree, warning };
  }

  #warning(backup: BackupSummary, degree: number): string | null {
    const advice = 'The cluster catches up when a node joins, returns or makes room.';
    if (degree < backup.degree) {
      const chunks = this.#below(backup, backup.degree);
      return `Reached degree ${degree} of ${backup.degree}: too few other nodes are up and have room for chunks ${chunks}. ${advice}`;
    }
    const crowded = this.#chunksWhere(backup, (copies) => this.parts.placement.missingZones(backup, copies) > 0);
    return crowded ? `Copies of chunks ${crowded} share a zone, although another zone has none. ${advice}` : null;
  }

  /** Names the chunks that have fewer copies. */
  #below(backup: BackupSummary, copies: number): string {
    return this.#chunksWhere(backup, ({ length }) => length < copies);
  }

  #chunksWhere(backup: BackupSummary, matches: (copies: readonly AccessPoint[]) => boolean): string {
    return describeChunks(runsOf(backup).filter((_, index) => matches(this.#copies.get(index) ?? [])));
  }

  #nodes(): Set<AccessPoint> {
    return new Set([...this.#copies.values()].flat());
  }

  /** Asks the holders what they still have. A run that one of them lacks may have moved, so it is looked up. */
  async #askHolders(backup: BackupSummary): Promise<void> {
    const asked = this.#nodes();
    const held = await this.parts.placement.inventories(asked, backup.id);
    await forEachConcurrent(this.#copies, RUNS_RECOUNTED_AT_ONCE, async ([index, before]) => {
      const run = { fileId: backup.id, ...runAt(backup, index) };
      const kept = before.filter((node) => held.get(node)?.has(run.first));
      if (kept.length === before.length) return;
      this.#anyFailed = true;
      const recorded = this.nodesOf(await this.parts.holders.of(run), hashAt(this.#hashes, index));
      // A node that has just been silent is not waited for once more with every run.
      const others = recorded.filter((node) => !before.includes(node) && (held.has(node) || !asked.has(node)));
      this.#copies.set(index, [...kept, ...(await this.parts.placement.ask(others, run, false)).good]);
    });
  }
}

/** Clients treat NOT_FOUND like the end of their session: they resume the upload and send what is missing. */
function beginAgain(reason: string): StoreError {
  return new StoreError('NOT_FOUND', `${reason}. Begin again.`);
}

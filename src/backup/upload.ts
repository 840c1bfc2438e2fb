import type { AccessPoint } from '../protocol/access-point.js';
import { runAt, runCountOf, runsOf } from '../protocol/backup-chunks.js';
import { describeChunks, type BackupOutcome } from '../protocol/backup-reports.js';
import type { Timer } from '../runtime/clock.js';
import { messageOf, StoreError } from '../runtime/errors.js';
import type { FileRun } from './chunk-store.js';
import type { HolderRecords } from './holder-records.js';
import type { Beginning, Lifecycle } from './lifecycle.js';
import { PLACED } from './methods.js';
import type { Upload } from './operations.js';
import type { Placement } from './placement.js';
import { HASH_BYTES, hashAt } from './records.js';

/** Bodies first, which their holders put on record, and last the manifest. */
export class ClusterUpload implements Upload {
  readonly id: string;
  readonly resumed: boolean;
  readonly #hashes: Buffer;
  /** By run. */
  readonly #copies: Uint8Array;
  /** Of runs that were offered and are wanted for more copies. */
  readonly #earlierHolders = new Map<number, AccessPoint[]>();
  readonly #takers = new Set<AccessPoint>();
  /** A call that failed may have left a copy all the same. */
  #anyFailed = false;

  constructor(
    private readonly beginning: Beginning,
    private readonly lifecycle: Lifecycle,
    private readonly placement: Placement,
    private readonly holders: HolderRecords,
    /** Tells the sweep that this upload is alive, however slow. */
    private readonly heartbeat: Timer,
  ) {
    this.id = beginning.backup.id;
    this.resumed = beginning.resumed;
    this.#copies = new Uint8Array(runCountOf(beginning.backup.size));
    this.#hashes = Buffer.alloc(this.#copies.length * HASH_BYTES);
  }

  async offer(index: number, hash: Buffer): Promise<'held' | 'wanted' | 'differs'> {
    const { backup, hashes } = this.beginning;
    if (this.#contradicts(index, hash)) return 'differs';
    const run = this.#run(index);
    const recorded = await this.holders.of(run);
    if (!hashes && recorded.some((holder) => !holder.hash.equals(hash))) return 'differs';
    // Holders read their copies back, so backing up again also replaces a run whose every copy has gone bad.
    const counted = this.holders.counted(recorded, hash).map(({ node }) => node);
    const { good, away } = await this.placement.ask(counted, run, true);
    const nodes = [...good, ...away];
    // Once there is a manifest the holders see to the degree themselves.
    if (nodes.length >= (hashes ? 1 : backup.degree)) {
      this.#note(index, hash, nodes.length);
      return 'held';
    }
    this.#earlierHolders.set(index, nodes);
    return 'wanted';
  }

  async put(index: number, hash: Buffer, bytes: Buffer): Promise<void> {
    const { home, degree } = this.beginning.backup;
    const run = this.#run(index);
    if (this.#contradicts(index, hash)) {
      throw new StoreError('MALFORMED', 'These are not the chunks that this file id stands for. Begin a fresh backup.');
    }
    const earlier = this.#earlierHolders.get(index) ?? [];
    this.#earlierHolders.delete(index);
    const takers = this.placement.takers(run, home, earlier);
    const { nodes, failures } = await this.placement.place({ run, hash, bytes }, takers, degree - earlier.length);
    for (const node of nodes) this.#takers.add(node);
    this.#anyFailed ||= failures.length > 0;
    if (earlier.length + nodes.length > 0) return this.#note(index, hash, earlier.length + nodes.length);
    const what = `The backup failed: no node took chunks ${describeChunks([run])}`;
    const reasons = [...failures, ...this.placement.down(run, home).map((node) => `${node} is down`)];
    throw reasons.length > 0
      ? new StoreError('UNAVAILABLE', `${what} (${reasons.slice(0, 3).join('; ')}). Run it again to resume.`)
      : new StoreError('NO_ROOM', `${what}, as all others are full. Raise a limit with reclaim, or join a node.`);
  }

  async finish(): Promise<BackupOutcome | undefined> {
    const { backup } = this.beginning;
    const degree = this.#copies.reduce((fewest, copies) => Math.min(fewest, copies), backup.degree);
    const below = (copies: number): string =>
      describeChunks(runsOf(backup.size).filter((_, index) => this.#copies[index]! < copies));
    if (degree === 0) throw new StoreError('MALFORMED', `Chunks ${below(1)} have not been sent. Send them first.`);
    this.close();
    if (degree === backup.degree && !this.resumed && !this.#anyFailed)
      void this.placement.hint(PLACED, this.id, [...this.#takers]);
    try {
      if (!(await this.lifecycle.commit({ backup, hashes: this.#hashes }))) return undefined;
    } catch (cause) {
      const message = `The backup may not have been recorded, so run it again: ${messageOf(cause)}`;
      throw new StoreError('OUTCOME_UNKNOWN', message, { cause });
    }
    const warning =
      degree < backup.degree
        ? `Reached degree ${degree} of ${backup.degree}: too few other nodes are up and have room for chunks ` +
          `${below(backup.degree)}. The cluster catches up when a node joins, returns or makes room.`
        : null;
    return { id: this.id, degree, warning };
  }

  close(): void {
    this.heartbeat.cancel();
  }

  #run(index: number): FileRun {
    return { fileId: this.id, ...runAt(this.beginning.backup.size, index) };
  }

  #contradicts(index: number, hash: Buffer): boolean {
    return this.beginning.hashes !== undefined && !hashAt(this.beginning.hashes, index).equals(hash);
  }

  #note(index: number, hash: Buffer, copies: number): void {
    hashAt(this.#hashes, index).set(hash);
    this.#copies[index] = copies;
  }
}

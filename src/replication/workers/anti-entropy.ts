import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { View } from '../../membership/view/view.js';
import type { Head } from '../../protocol/record.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { invariant } from '../../runtime/invariant.js';
import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import type { Records } from '../../storage/records/records.js';
import { keyAfter, keyInSection, partitionOfSection } from '../../storage/index/stored-key.js';
import type { SyncResult, SyncInitiator } from '../sync/initiator.js';
import type { Horizon } from './horizon.js';

const SLOWEST_MS = 10_000;
const FASTEST_MS = 500;
/**
 * A restarted node waits this long, as it is most likely the one that is behind. After the others' offers little
 * differs.
 */
const HEAD_START_MS = 5000;
/** This many strays are handed over and then erased as one lot. Their keys are held in memory meanwhile. */
const STRAYS_AT_ONCE = 8192;

/** The strays of each section. They are not listed while one of its replicas is down, since none could be erased. */
type Lot = Map<number, { key: Buffer; head?: Head }[] | undefined>;

export interface AntiEntropyParts {
  localNode: LocalNode<'storeId' | 'canVote'>;
  records: Records;
  initiator: SyncInitiator;
  horizon: Horizon;
  scheduler: Scheduler;
  clock: Clock;
  graceMs: number;
}

/** Brings all that this node holds to every replica, and erases what it is no replica of once they all have it. */
export class AntiEntropy implements Worker {
  readonly name = 'repair';
  readonly intervalMs: number;
  /** The number of partitions that the last run could not bring to every replica. */
  backlog = 0;
  readonly #notBefore: number;

  constructor(private readonly parts: AntiEntropyParts) {
    const { records, clock, graceMs } = parts;
    this.intervalMs = Math.min(SLOWEST_MS, Math.max(FASTEST_MS, graceMs / 2));
    this.#notBefore = records.sections().length > 0 ? clock.now() + Math.min(HEAD_START_MS, this.intervalMs) : 0;
  }

  /** The sections that this node holds something of, and is no replica of. */
  strays(): number[] {
    const { view, storeId } = this.parts.localNode;
    return this.parts.records.sections().filter((section) => !view.places(partitionOfSection(section), storeId));
  }

  async run(progress: Progress): Promise<void> {
    if (this.parts.clock.now() < this.#notBefore)
      await sleep(this.parts.clock, this.#notBefore - this.parts.clock.now());
    const { view, canVote, storeId } = this.parts.localNode;
    // This node's drain goes first. After it, repair goes on even if the layout is stuck waiting for other nodes.
    if (!canVote || (!view.settled && !this.#hasDrained(view))) return;
    const finish = view.settled ? this.parts.horizon.beginRepair(view) : undefined;
    const allOnDisk = this.parts.records.barrier();
    await allOnDisk();

    const own = this.parts.records.sections().filter((section) => view.places(partitionOfSection(section), storeId));
    const deliveries = [await this.#deliver(view, own, progress)];
    for await (const lot of this.#lots(view)) deliveries.push(await this.#handBack(view, lot, progress));
    await allOnDisk();

    // A partition has a section in each keyspace.
    this.backlog = new Set(deliveries.flatMap(({ missing }) => [...missing.keys()].map(partitionOfSection))).size;
    if (this.backlog > 0)
      throw new Error(deliveries.find(({ missing }) => missing.size > 0)!.reason || 'a replica was down');
    if (this.parts.records.quarantine.all().length === 0) finish?.();
  }

  #hasDrained({ top }: View): boolean {
    return top?.drained.has(this.parts.localNode.storeId) ?? false;
  }

  #deliver(view: View, sections: number[], progress: Progress): Promise<SyncResult> {
    return this.parts.initiator.deliver(
      view,
      sections,
      (section) => view.placement(partitionOfSection(section)).nodes,
      progress,
    );
  }

  /** The strays are noted first and delivered second, so that whatever is erased had been there to deliver. */
  async #handBack(view: View, lot: Lot, progress: Progress): Promise<SyncResult> {
    const delivery = await this.#deliver(view, [...lot.keys()], progress);
    for (const [section, strays] of lot) {
      if (!strays) delivery.missing.set(section, []);
      if (!strays || delivery.missing.has(section)) continue;
      this.parts.initiator.requireUnchanged(view);
      const isReplica = view.places(partitionOfSection(section), this.parts.localNode.storeId);
      invariant(!isReplica, 'a node erases as strays only records that it is no replica of');
      for (const { key, head } of strays) void this.parts.records.erase(key, head);
      await this.parts.scheduler.pace(strays.length * 100);
    }
    return delivery;
  }

  async *#lots(view: View): AsyncGenerator<Lot> {
    let lot: Lot = new Map();
    let size = 0;
    for (const section of this.strays()) {
      if (!this.parts.initiator.canReach(view.placement(partitionOfSection(section)).nodes)) {
        lot.set(section, undefined);
        continue;
      }
      for (let from: Buffer | undefined = keyInSection(section); from;) {
        const rest = this.parts.records.scans.heads(from, keyInSection(section + 1));
        from = undefined;
        for await (const { entries, damaged, bytes, last } of rest) {
          // A section in quarantine is not delivered. So a damaged record goes only once repair has given up on it.
          const found = [...entries.map(({ key, head }) => ({ key, head })), ...damaged.map((key) => ({ key }))];
          lot.set(section, [...(lot.get(section) ?? []), ...found]);
          await this.parts.scheduler.pace(bytes);
          if ((size += found.length) < STRAYS_AT_ONCE) continue;
          from = keyAfter(last);
          break;
        }
        if (size < STRAYS_AT_ONCE) continue;
        yield lot;
        lot = new Map();
        size = 0;
      }
    }
    if (lot.size > 0) yield lot;
  }
}

import type { Layout } from '../../membership/view/layout.js';
import type { Liveness } from '../../membership/state/liveness.js';
import { quorumOf } from '../../membership/view/quorum.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { ViewStore } from '../../membership/state/view-store.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { KEYSPACES } from '../../ring/keyspace.js';
import { messageOf } from '../../runtime/errors.js';
import type { Progress, Worker } from '../../runtime/scheduler.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import { partitionOfSection, sectionOf } from '../../storage/index/stored-key.js';
import { SECTIONS_AT_ONCE } from '../sync/rpc.js';
import type { SyncPuller } from '../sync/puller.js';

const SOURCES_AT_ONCE = 4;
const PARTITIONS_AT_ONCE = Math.floor(SECTIONS_AT_ONCE / KEYSPACES.length);

/**
 * Refilling is the last step of a join. A layout settles once a quorum of its replicas has the data, and that quorum
 * need not include the joiner. So the joiner compares each of its partitions with another replica, and takes what it
 * lacks. One replica is enough: an acknowledged write that the joiner lacks is on both of the others.
 */
export class Refill implements Worker {
  readonly name = 'refill';
  readonly intervalMs = 60_000;
  /** The partitions that have been compared since the join with this counter. */
  #filled = { counter: -1, partitions: new Set<number>() };

  constructor(
    private readonly localNode: LocalNode<'storeId' | 'entry' | 'canVote' | 'isMember'>,
    private readonly viewStore: ViewStore,
    private readonly liveness: Liveness,
    private readonly puller: SyncPuller,
  ) {}

  /** How many of its partitions this node is not yet known to hold. */
  get owed(): number {
    return this.viewStore.needsRefill && this.localNode.isMember ? this.#owedIn(this.localNode.view.log).length : 0;
  }

  async run(progress: Progress): Promise<void> {
    const { view, storeId, canVote, isMember, self } = this.localNode;
    const layout = view.layouts.find((active) => active.settled && active.layout.names(storeId))?.layout;
    if (!this.viewStore.needsRefill || !canVote || !isMember || !layout) return;

    const owed = this.#owedIn(layout);
    const filled = this.#filled.partitions;
    const sourcesOf = (partition: number): AccessPoint[] =>
      quorumOf(layout.replicas(partition), view.lost).replicas.flatMap(({ node }) => (node === self ? [] : [node]));
    let untried = owed.map((partition) => ({ partition, sources: sourcesOf(partition) }));
    for (const { partition, sources } of untried) if (sources.length === 0) filled.add(partition);
    progress.total = owed.length;

    let reason = '';
    while (
      (untried = untried.filter(({ partition, sources }) => sources.length > 0 && !filled.has(partition))).length
    ) {
      const shares = new Map<AccessPoint, number[]>();
      for (const { partition, sources } of untried) {
        const source = sources.shift()!;
        if (!shares.has(source)) shares.set(source, []);
        shares.get(source)!.push(partition);
      }
      await forEachConcurrent(shares, SOURCES_AT_ONCE, async ([source, share]) => {
        const failure = await this.#takeFrom(source, share, view.fence, filled, progress).catch(messageOf);
        reason = failure || reason;
      });
    }
    if (!owed.every((partition) => filled.has(partition)))
      throw new Error(`${this.localNode.address} still lacks data: ${reason}`);
    if (filled === this.#filled.partitions && this.localNode.storeId === storeId) await this.viewStore.noteRefilled();
  }

  /** Adds to `filled` the partitions that arrived whole, and resolves to the reason if some did not. */
  async #takeFrom(
    source: AccessPoint,
    share: number[],
    fence: number,
    filled: Set<number>,
    progress: Progress,
  ): Promise<string> {
    let reason = '';
    for (let at = 0; at < share.length; at += PARTITIONS_AT_ONCE) {
      if (!this.liveness.isUp(source)) return `${source} is down`;
      const partitions = share.slice(at, at + PARTITIONS_AT_ONCE);
      const sections = KEYSPACES.flatMap((keyspace) => partitions.map((partition) => sectionOf(keyspace, partition)));
      const result = await this.puller.catchUpWith(source, fence, sections);
      const failed = new Set(result.failed.map(partitionOfSection));
      for (const partition of partitions) if (!failed.has(partition)) filled.add(partition);
      progress.done += partitions.length - failed.size;
      if (failed.size > 0) reason = result.reason;
    }
    return reason;
  }

  #owedIn(layout: Layout): number[] {
    const { self, entry } = this.localNode;
    if (this.#filled.counter !== entry!.counter) this.#filled = { counter: entry!.counter, partitions: new Set() };
    return layout.ring.partitionsOf(self).filter((partition) => !this.#filled.partitions.has(partition));
  }
}

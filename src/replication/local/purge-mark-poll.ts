import type { FailureDetector } from '../../membership/gossip/failure-detector.js';
import type { Gossip } from '../../membership/gossip/gossip.js';
import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { Liveness } from '../../membership/state/liveness.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { isMet } from '../../membership/view/quorum.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { StoreError } from '../../runtime/errors.js';

export interface PurgeMarkPollParts {
  localNode: LocalNode<'storeId'>;
  liveness: Liveness;
  heartbeats: Heartbeats;
  failureDetector: Pick<FailureDetector, 'probe'>;
  gossip: Gossip;
}

/**
 * Makes sure that this node's view and purge mark are fit to judge old records by. That the sender has the same fence
 * does not show it: the two may share a view that the cluster left long ago. A quorum in every active layout does. It
 * includes a node that would know of any later layout, and one that has the mark or the tombstone of any purged key.
 */
export class PurgeMarkPoll {
  constructor(private readonly parts: PurgeMarkPollParts) {}

  /**
   * A former member may have slept through a purge. A newcomer cannot tell who is one, as its view may come from that
   * very source. Nothing is purged without a store that the settled layouts name, so any other store is a newcomer.
   */
  isNeededForSync(fromFormer: boolean): boolean {
    const { view, storeId } = this.parts.localNode;
    return fromFormer || view.layouts.some(({ layout, settled }) => settled && !layout.names(storeId));
  }

  /** Whether such a quorum of the partition's replicas has told this node its marks under the present fence. */
  isDone(partition: number): boolean {
    return this.parts.localNode.view
      .placement(partition)
      .quorums.every((quorum) => isMet(quorum, ({ storeId }) => this.#hasHeard(storeId)));
  }

  /** Asks the replicas that are up, and resolves as soon as enough have answered. */
  async run(partition: number): Promise<void> {
    if (this.isDone(partition)) return;
    const { localNode, liveness } = this.parts;
    const replicas = localNode.view.placement(partition).quorums.flatMap((quorum) => quorum.replicas);
    const unheard = replicas.filter(({ node, storeId }) => liveness.isUp(node) && !this.#hasHeard(storeId));
    const answers = unheard.map(async ({ node, storeId }) => {
      await this.#ask(node, storeId);
      if (!this.isDone(partition)) throw new Error('no quorum yet');
    });
    await Promise.any(answers).catch(() => {
      throw new StoreError('UNAVAILABLE', `${localNode.address} reaches too few replicas to learn what was purged`);
    });
  }

  #hasHeard(storeId: string): boolean {
    return storeId === this.parts.localNode.storeId || this.parts.heartbeats.hasMarksOf(storeId);
  }

  async #ask(node: AccessPoint, storeId: string): Promise<void> {
    const { failureDetector, gossip } = this.parts;
    if (!(await failureDetector.probe(node)) || this.#hasHeard(storeId)) return;
    await gossip.swap(node);
    await failureDetector.probe(node);
  }
}

import type { AccessPoint } from '../../protocol/access-point.js';
import type { Clock } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/logger.js';
import { listNodes } from '../../runtime/text.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { Release, Releases } from '../state/releases.js';
import { LOWEST_LEVEL, type View } from '../view/view.js';

/** A node that has not been met again for this long is taken to be gone. */
const REMEMBERED_MS = 30_000;
/** The log tells of refusals at most this often, since a refused node tries again every second. */
const WARN_EVERY_MS = 60_000;

/** The other side of a swap of views. */
export interface Peer {
  /** Its address. */
  node: AccessPoint;
  release: Release;
}

/** Refuses any swap of views that would leave a node in a cluster above its level, and says which node that is. */
export class LevelGuard {
  #keptApart: { reason: string; at: number; fence: number } | undefined;
  #warnedAt = -Infinity;

  constructor(
    private readonly localNode: LocalNode,
    private readonly releases: Releases,
    private readonly clock: Clock,
    private readonly logger: Logger,
  ) {}

  /** Why this node's cluster does not merge with another that it has met. */
  get problem(): string | undefined {
    const apart = this.#keptApart;
    const isCurrent = apart?.fence === this.localNode.view.fence && this.clock.now() - apart.at < REMEMBERED_MS;
    return isCurrent ? apart.reason : undefined;
  }

  /** Throws unless the peer may be shown this node's view. */
  requireReadableBy(peer: Peer): void {
    const { address: self, view } = this.localNode;
    if (peer.release.level >= view.level) return;
    const reason = tooOld(peer, self, view.level);
    // A node of this cluster that is too old may never broadcast, so its calls are all that shows it.
    if (view.addresses.nameAt(peer.node)) this.#keptApart = { reason, at: this.clock.now(), fence: view.fence };
    throw this.#refusal(reason);
  }

  /** Throws unless every node that the merged view would count on supports the level of that view. */
  requireMergeable(ours: View, theirs: View, peer: Peer): void {
    const reason = this.#obstacle(ours, theirs, peer);
    if (!reason) return;
    if (theirs.layouts.length > 0) this.#keptApart = { reason, at: this.clock.now(), fence: ours.fence };
    throw this.#refusal(reason);
  }

  #obstacle(ours: View, theirs: View, peer: Peer): string | undefined {
    const { address: self } = this.localNode;
    if (ours.level === theirs.level) return undefined;
    const [higher, holder] = ours.level > theirs.level ? [ours, self] : [theirs, peer.node];
    const { level } = higher;
    const sides = [peer, { node: self, release: this.releases.own }];
    const oldSide = sides.find(({ release }) => release.level < level);
    if (oldSide) return tooOld(oldSide, holder, level);

    // Every store that the higher view names supports its level. An earlier store at the address of either side is gone.
    const supported = new Set(higher.namedEntries().map(({ storeId }) => storeId));
    const behind = ours
      .merge(theirs)
      .namedEntries()
      .filter(({ storeId }) => !supported.has(storeId) && this.releases.levelOf(storeId) < level)
      .map((entry) => higher.addresses.addressOfEntry(entry))
      .filter((node) => node !== self && node !== peer.node);
    if (behind.length === 0) return undefined;
    const other = holder === self ? peer.node : self;
    return `${self} and ${peer.node} stay apart: the cluster of ${holder} is at level ${level}, and that of ${other} has members that are not known to support it. Upgrade ringstore on ${listNodes(behind)}.`;
  }

  #refusal(reason: string): StoreError {
    if (this.clock.now() - this.#warnedAt >= WARN_EVERY_MS) {
      this.#warnedAt = this.clock.now();
      this.logger.warn({ reason }, 'a node is too old for the level of the cluster');
    }
    return new StoreError('NOT_ALLOWED', reason);
  }
}

function tooOld({ node, release }: Peer, holder: AccessPoint, level: number): string {
  if (release.level < LOWEST_LEVEL) {
    return `${node} runs ringstore ${release.version}, which cannot work beside this version. Stop every node that runs it, and start them on this version.`;
  }
  return `${node} runs ringstore ${release.version}, which supports level ${release.level}, and the cluster of ${holder} is at level ${level}. Upgrade ringstore on ${node}.`;
}

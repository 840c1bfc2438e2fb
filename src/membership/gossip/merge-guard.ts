import { z } from 'zod';
import type { AccessPoint } from '../../protocol/access-point.js';
import { whoeverIsAt } from '../../protocol/node-name.js';
import type { Clock } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { StoreError } from '../../runtime/errors.js';
import type { Calls, Method } from '../../transport/method.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { View } from '../view/view.js';
import type { Reachability } from './reachability.js';

const USE_TIMEOUT_MS = 3000;
/** Nodes that start together may each found a cluster, and take writes before they meet. They meet within this time. */
const NEW_MS = 30_000;
/** A cluster that stays apart may be heard every second, and all members are asked about it only this often. */
const ASK_AGAIN_MS = 5000;

const useShape = z.object({ isEmpty: z.boolean(), isNew: z.boolean() });
type Use = z.infer<typeof useShape>;

/** Asks whether the callee holds nothing, and whether it has only just entered its cluster. */
const USE: Method<null, Use> = { name: 'use', lane: 'quick', request: z.null(), response: useShape };

/** Says that the caller's cluster stays apart from the callee's, which may have no other way to hear of it. */
const APART: Method<null, null> = { name: 'apart', lane: 'quick', request: z.null(), response: z.null() };

/**
 * Keeps two clusters of one name apart if both are in use. A merge gives each key the higher of two unrelated versions,
 * and each cluster's users the data of the other, and it cannot be undone.
 */
export class MergeGuard {
  /** Each says whether this node holds something of its cluster. */
  readonly holdings: (() => boolean)[] = [];
  /** Announces the address of a node that has refused to merge with this one. */
  readonly turnedDown = new Emitter<AccessPoint>();
  #enteredAt = -Infinity;
  #refused: { peer: AccessPoint; log: string; reason: string; at: number; isFinal: boolean } | undefined;
  #allowed: AccessPoint | undefined;

  constructor(
    private readonly localNode: LocalNode<'coordinates' | 'changes'>,
    private readonly reachability: Pick<Reachability, 'problem' | 'keepApart'>,
    private readonly calls: Calls,
    private readonly clock: Clock,
  ) {
    let wasIn = localNode.view.layouts.some(({ layout }) => layout.entries.has(localNode.self));
    localNode.changes.listen(() => {
      if (localNode.coordinates && !wasIn) this.#enteredAt = clock.now();
      wasIn ||= localNode.coordinates;
    });
    calls.serve(USE, () => this.#ownUse());
    calls.serve(APART, (_, from) => (this.turnedDown.announce(localNode.view.addresses.addressOf(from)), null));
  }

  async requireHarmless(theirs: View, peer: AccessPoint): Promise<void> {
    if (peer === this.#allowed) return;
    const refused = this.#refused;
    if (refused?.log === theirs.log.id && this.clock.now() - refused.at < ASK_AGAIN_MS) {
      this.reachability.keepApart(refused.reason);
    }
    const [here, there] = await Promise.all([this.#useOf(this.localNode.view), this.#useOf(theirs)]);
    const twin = twinIn(this.localNode.view, theirs);
    if (here && there && (here.isEmpty || there.isEmpty || (here.isNew && there.isNew && !twin))) return;
    const cause = here && there ? 'both have keys or users' : 'half the members of one do not answer';
    const advice = twin
      ? `They cannot merge, as each has had a store of its own at ${twin}. Export what you need from the one that was founded by mistake, move its folders away, join its nodes again, and import with --if-absent.`
      : `Correct --seed, or rename one cluster. To unite their users, and let the newer value of each key win, run "testclient ${this.localNode.address} join --force".`;
    const reason = `This node stays apart from another cluster of its name, that of ${peer}, since ${cause}. ${advice}`;
    this.#refused = { peer, log: theirs.log.id, reason, at: this.clock.now(), isFinal: twin !== undefined };
    this.calls.call(whoeverIsAt(peer), APART, null, USE_TIMEOUT_MS).catch(() => {});
    this.reachability.keepApart(reason);
  }

  /** Runs `swap` with the cluster that is being kept apart, and lets it merge. Resolves to false if there is none. */
  async overrule(swap: (peer: AccessPoint) => Promise<void>): Promise<boolean> {
    const refused = this.#refused;
    if (!refused || this.reachability.problem !== refused.reason) return false;
    if (refused.isFinal) throw new StoreError('NOT_ALLOWED', refused.reason);
    this.#allowed = refused.peer;
    await swap(refused.peer).finally(() => (this.#allowed = undefined));
    return true;
  }

  #ownUse(): Use {
    return { isEmpty: !this.holdings.some((holds) => holds()), isNew: this.clock.now() - this.#enteredAt < NEW_MS };
  }

  /** A member that is silent may hold anything. Without a majority, a node may have been carried off from its cluster. */
  async #useOf(view: View): Promise<Use | undefined> {
    const addresses = view.participants().map((node) => view.addresses.addressOf(node));
    const ask = async (address: AccessPoint): Promise<Use | undefined> =>
      address === this.localNode.address
        ? this.#ownUse()
        : this.calls.call(whoeverIsAt(address), USE, null, USE_TIMEOUT_MS).catch(() => undefined);
    const uses = await Promise.all(addresses.map(ask));
    if (uses.filter(Boolean).length * 2 <= uses.length) return undefined;
    return { isEmpty: uses.every((use) => use?.isEmpty), isNew: uses.every((use) => use?.isNew) };
  }
}

/** A member's name that both logs have. The merged log would keep one of the two stores, and the other's data would be left behind. */
function twinIn(ours: View, theirs: View): string | undefined {
  const members = [...ours.log.members, ...theirs.log.members];
  return members.find(({ node }) => ours.log.entries.has(node) && theirs.log.entries.has(node))?.node;
}

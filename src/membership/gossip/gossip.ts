import { z } from 'zod';
import type { AccessPoint } from '../../protocol/access-point.js';
import { isIn, type LogEntry } from '../../protocol/membership-log.js';
import { whoeverIsAt, type NodeName } from '../../protocol/node-name.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { sample, type Random } from '../../runtime/random.js';
import type { Calls, Method } from '../../transport/method.js';
import { areUnrelated, type Affiliation } from '../state/affiliation.js';
import type { Liveness } from '../state/liveness.js';
import type { LevelGuard, Peer } from './level-guard.js';
import type { MergeGuard } from './merge-guard.js';
import type { Reachability } from './reachability.js';
import type { LocalNode } from '../state/local-node-state.js';
import { fromPlainView, toPlainView, viewShape } from '../view/view-format.js';
import { releaseListShape, senderReleaseShape, type Releases } from '../state/releases.js';
import type { ViewStore } from '../state/view-store.js';
import { View } from '../view/view.js';

const SWAP_TIMEOUT_MS = 10_000;
/**
 * After a change, news goes to a few random nodes at this pace. A faster pace settles sooner, and costs more disk
 * syncs.
 */
const SPREAD_MS_PER_NODE = 8;
const [FASTEST_SPREAD_MS, SLOWEST_SPREAD_MS] = [40, 250];
const FANOUT = 2;

/** The sender's own release, and those that it knows of. */
const releaseFields = { release: senderReleaseShape, releases: releaseListShape.optional() };
const swapShape = z.object({ digest: z.number(), view: viewShape.nullable(), ...releaseFields });
const answerShape = viewShape.extend({ ...releaseFields, onlyRemembered: z.boolean().optional() });
type Answer = z.infer<typeof answerShape>;

/** The answer is the callee's view after merging, or null if it equals the caller's. */
const SWAP: Method<z.infer<typeof swapShape>, Answer | null> = {
  name: 'swap',
  lane: 'quick',
  request: swapShape,
  response: answerShape.nullable(),
};

export interface GossipParts {
  localNode: LocalNode<'belongsTo' | 'noteMistake'>;
  viewStore: ViewStore;
  affiliation: Affiliation;
  liveness: Liveness;
  releases: Releases;
  levelGuard: LevelGuard;
  mergeGuard: MergeGuard;
  reachability: Reachability;
  calls: Calls;
  clock: Clock;
  random: Random;
}

/** Swaps whole views: on demand, and with random nodes for a few rounds after each change. */
export class Gossip {
  /**
   * These fetch what this node must have before it serves the data of another cluster, from the node that brings that
   * cluster's view. What they throw puts the merge off.
   */
  readonly preparations: ((from: AccessPoint, theirs: View) => Promise<void>)[] = [];
  readonly #swaps = new Map<NodeName, Promise<void>>();
  #roundsLeft = 0;
  #timer: Timer | undefined;
  #stopped = false;

  constructor(private readonly parts: GossipParts) {
    const { localNode, viewStore, affiliation, releases, levelGuard, reachability, calls, clock } = parts;
    calls.serve(SWAP, async ({ digest, view, release, releases: known = [] }, from) => {
      if (localNode.belongsTo) throw new StoreError('NOT_MEMBER', `${localNode.address} holds another node's data`);
      const peer = { node: viewStore.view.addresses.addressOf(from), release };
      if (!view && viewStore.view.log.entries.size > 0) reachability.requireInScope(peer.node);
      releases.hearOf(known);
      if (view) await this.#take(fromPlainView(view), peer);
      levelGuard.requireReadableBy(peer);
      if (viewStore.view.digest === digest) return null;
      const remark = affiliation.onlyRemembers && { onlyRemembered: true };
      return { ...toPlainView(viewStore.view), release: releases.own, releases: releases.share(), ...remark };
    });
    parts.mergeGuard.turnedDown.listen((address) => this.swapSoon(whoeverIsAt(address)));
    viewStore.changes.listen(() => {
      this.#roundsLeft = Math.ceil(Math.log2(viewStore.view.log.entries.size + 1)) + 1;
      if (!this.#stopped) this.#timer ??= clock.after(0, () => this.#spread());
    });
  }

  /** Resolves once both have merged. Callers who ask at the same time share one swap. */
  swap(node: NodeName): Promise<void> {
    let swap = this.#swaps.get(node);
    if (!swap) this.#swaps.set(node, (swap = this.#swap(node).finally(() => this.#swaps.delete(node))));
    return swap;
  }

  /** Begins a swap and ignores its failure, since the next probe reveals the difference again. */
  swapSoon(node: NodeName): void {
    if (node !== this.parts.localNode.self) this.swap(node).catch(() => {});
  }

  /** Merges with the cluster that stays apart only because it is in use. Resolves to false if there is none. */
  mergeByForce(): Promise<boolean> {
    return this.parts.mergeGuard.overrule((peer) => this.#swap(whoeverIsAt(peer)));
  }

  /** Whom to call at an address. A name has a connection open already, and is good while that node is up. */
  contactAt(address: AccessPoint): NodeName {
    const { self, view } = this.parts.localNode;
    const name = view.addresses.nameAt(address);
    return name && name !== self && view.participants().includes(name) && this.parts.liveness.isUp(name)
      ? name
      : whoeverIsAt(address);
  }

  stop(): void {
    this.#stopped = true;
    this.#timer?.cancel();
  }

  async #swap(node: NodeName): Promise<void> {
    const { localNode, viewStore, affiliation, levelGuard, mergeGuard, reachability } = this.parts;
    if (localNode.belongsTo) return;
    const first = await this.#ask(node, { withView: false });
    if (!first) return;
    if (affiliation.onlyRemembers && areUnrelated(viewStore.view, first.view)) {
      levelGuard.requireMergeable(View.EMPTY, first.view, first.peer);
      return affiliation.startOver(first.view);
    }
    if (formedApart(viewStore.view, first.view)) {
      if (isLoneImpostor(localNode, first.view)) localNode.noteMistake(first.peer.node);
      // The levels come first, since a node that is too old may fail the other checks for no other reason.
      levelGuard.requireMergeable(viewStore.view, first.view, first.peer);
      for (const other of first.view.participants()) reachability.requireInScope(first.view.addresses.addressOf(other));
      reachability.requireDistinctNames(first.view);
      await reachability.requireReachedBy(first.peer.node);
      if (areUnrelated(viewStore.view, first.view)) await mergeGuard.requireHarmless(first.view, first.peer.node);
    }
    await this.#merge(first.view, first.peer);
    if (viewStore.view.digest === first.view.digest) return;
    // The level may have risen while the merged view was being saved.
    levelGuard.requireReadableBy(first.peer);
    const second = await this.#ask(node, { withView: true });
    if (second) await this.#merge(second.view, second.peer);
  }

  /** Resolves to the other node's view, unless it equals this node's or is a mere memory of another cluster. */
  async #ask(node: NodeName, { withView }: { withView: boolean }): Promise<{ view: View; peer: Peer } | undefined> {
    const { localNode, releases, calls } = this.parts;
    const { view } = localNode;
    const content = withView ? { view: toPlainView(view), releases: releases.share() } : { view: null };
    const request = { digest: view.digest, release: releases.own, ...content };
    const answer = await calls.call(node, SWAP, request, SWAP_TIMEOUT_MS);
    // The node may have gone to another cluster since it asked.
    if (!answer || areUnrelated(view, localNode.view)) return undefined;
    const theirs = fromPlainView(answer);
    if (answer.onlyRemembered && areUnrelated(view, theirs)) return undefined;
    releases.hearOf(answer.releases ?? []);
    return {
      view: theirs,
      peer: { node: view.addresses.addressOf(node), release: answer.release },
    };
  }

  /** A node that neither view has heard of takes nothing, since it may merely be somebody's seed. */
  async #take(theirs: View, peer: Peer): Promise<void> {
    const { localNode, affiliation, reachability } = this.parts;
    const { self, address, view: own } = localNode;
    if (affiliation.onlyRemembers && areUnrelated(own, theirs)) return;
    if (![theirs, own].some(({ log, addresses }) => log.entries.has(self) || addresses.nameAt(address))) return;
    const news = own.log.news(theirs.addresses.entriesAt(peer.node));
    if (news.some(({ node, storeId }) => storeId !== own.log.entries.get(node)?.storeId)) {
      // The caller brings a new store in, and all that its call shows is that it can connect outwards.
      if (own.log.entries.size > 0) reachability.requireInScope(peer.node);
      await reachability.requireReaches(peer.node);
    }
    await this.#merge(theirs, peer);
  }

  #merge(theirs: View, peer: Peer): Promise<void> {
    const { viewStore, levelGuard } = this.parts;
    const merge = (): Promise<void> =>
      viewStore.update((ours) => {
        levelGuard.requireMergeable(ours, theirs, peer);
        return ours.merge(theirs);
      });
    if (!bringsAnotherCluster(viewStore.view, theirs)) return merge();
    // Nothing is fetched from a cluster that stays apart.
    levelGuard.requireMergeable(viewStore.view, theirs, peer);
    return Promise.all(this.preparations.map((prepare) => prepare(peer.node, theirs))).then(merge);
  }

  #spread(): void {
    const { self, view } = this.parts.localNode;
    const partners = view.participants().filter((node) => node !== self && this.parts.liveness.isUp(node));
    for (const node of sample(this.parts.random, partners, FANOUT)) this.swapSoon(node);
    const pauseMs = Math.min(Math.max(SPREAD_MS_PER_NODE * partners.length, FASTEST_SPREAD_MS), SLOWEST_SPREAD_MS);
    this.#timer = --this.#roundsLeft > 0 ? this.parts.clock.after(pauseMs, () => this.#spread()) : undefined;
  }
}

/** Both views are of a cluster, and they have no store in common. */
function formedApart(ours: View, theirs: View): boolean {
  if (ours.layouts.length === 0 || theirs.layouts.length === 0) return false;
  return ![...ours.log.entries.values()].some(({ node, storeId }) => theirs.log.entries.get(node)?.storeId === storeId);
}

/**
 * Only a cluster of one gives way, since a larger one is no slip of one command. A node that has moved has its name from
 * before the other took that address.
 */
const isLoneImpostor = ({ address, view }: LocalNode, theirs: View): boolean =>
  view.log.members.length === 1 && view.log.members[0]!.node === address && isIn(theirs.log.entries.get(address));

/** Unlike `formedApart`, this also holds for the view of a fellow member that has merged with the other cluster already. */
function bringsAnotherCluster(ours: View, theirs: View): boolean {
  if (ours.layouts.length === 0) return false;
  const isOurs = ({ storeId }: LogEntry): boolean => ours.names(storeId) || ours.log.names(storeId);
  return theirs.layouts.some(({ layout }) => !layout.members.some(isOurs));
}

import { z } from 'zod';
import { isIn, isStoreId } from '../../protocol/membership-log.js';
import { whoeverIsAt, type NodeName } from '../../protocol/node-name.js';
import { every, sleep, type Clock, type Timer } from '../../runtime/clock.js';
import { pick, sample, type Random } from '../../runtime/random.js';
import { isRefusal, type Method } from '../../transport/method.js';
import type { Peers } from '../../transport/peers.js';
import type { Gossip } from './gossip.js';
import type { View } from '../view/view.js';
import type { Liveness } from '../state/liveness.js';
import { heartbeatsShape, type Heartbeats } from '../state/heartbeats.js';
import type { LocalNode } from '../state/local-node-state.js';
import { senderReleaseShape, type Releases } from '../state/releases.js';
import { vitalsShape, type Vitals } from '../state/vitals.js';

const PROBE_EVERY_MS = 1000;
const PROBE_TIMEOUT_MS = 5000;
/** A probe names at most this many nodes that seem down. Its receiver checks them for itself. */
const RUMOURS = 8;
/** After the first member has answered a restarted node, the others get this long to report a later heartbeat of it. */
const WITNESS_WAIT_MS = 300;
/** A node that stops gives its peers this long to take note. One that is frozen must not hold up the stop. */
const FAREWELL_MS = 500;

const probeShape = z.object({
  storeId: z.string(),
  /** This is false for a node that answers but has nothing to serve, as after losing its disk, or whose disk has failed, or that is stopping. */
  serving: z.boolean(),
  view: z.number(),
  fence: z.number(),
  pulses: heartbeatsShape,
  down: z.array(z.string()).max(RUMOURS),
  release: senderReleaseShape,
  /** The number of the last move that the sender knows of the receiver's store, if it has moved. */
  moved: z.number().optional(),
  /** The sender's round trip to its peers, in milliseconds. */
  distance: z.number().nonnegative().optional(),
  /** Only answers have these, since a clock can be compared only within a round trip. */
  vitals: vitalsShape.optional(),
});
type Probe = z.infer<typeof probeShape>;
const PROBE: Method<Probe, Probe> = { name: 'probe', lane: 'quick', request: probeShape, response: probeShape };

export interface FailureDetectorParts {
  localNode: LocalNode<
    | 'storeId'
    | 'freshness'
    | 'isReplica'
    | 'coordinates'
    | 'belongsTo'
    | 'ownsEntry'
    | 'diskFailure'
    | 'changes'
    | 'confirmCurrent'
  >;
  liveness: Liveness;
  heartbeats: Heartbeats;
  releases: Releases;
  vitals: Vitals;
  gossip: Gossip;
  peers: Peers;
  clock: Clock;
  random: Random;
}

/** Each second, probes one node that is up and one that is down. Probes carry heartbeats and reveal differing views. */
export class FailureDetector {
  readonly #probes = new Map<NodeName, Promise<boolean>>();
  /** The round trip of the latest probe of each node that is up, and the distance that it reported. */
  readonly #measured = new Map<NodeName, { roundTripMs: number; distanceMs: number | undefined }>();
  #stopping = false;
  #others = new Set<NodeName>();
  #view: View;
  #turns: NodeName[] = [];
  #ticker: Timer | undefined;
  #checking: Promise<void> | undefined;

  constructor(private readonly parts: FailureDetectorParts) {
    const { localNode, liveness, peers, random } = parts;
    this.#view = localNode.view;
    peers.serve(PROBE, (probe, from) => {
      // The answer is made first, since it has to show what was remembered of the caller before this probe.
      const answer = { ...this.#describe(probe.storeId), vitals: parts.vitals.share() };
      this.#hear(probe);
      // A node below the cluster's level can do nothing with this one, so each counts the other as down.
      if (probe.release.level < localNode.view.level) return { ...answer, serving: false };
      if (probe.serving && (!liveness.isUp(from) || localNode.freshness === 'unchecked')) this.#lookAgainAt(from);
      return answer;
    });
    peers.lost.listen((node) => this.#others.has(node) && liveness.set(node, false));
    localNode.changes.listen(() => this.#followView());
    // Nodes that were lost together, as in a split, tend to come back together.
    liveness.changes.listen(
      ({ up }) => up && sample(random, liveness.down(), 2).forEach((node) => void this.probe(node)),
    );
    this.#followView();
  }

  /** Resolves once the node has checked its freshness, or found nobody to check it with for now. */
  start(): Promise<void> {
    this.#ticker = every(this.parts.clock, PROBE_EVERY_MS, () => this.#tick());
    return this.#checkFreshness();
  }

  stop(): void {
    this.#ticker?.cancel();
  }

  get isStopping(): boolean {
    return this.#stopping;
  }

  /**
   * Has the peers route around this node, which still votes if they ask. Its probes name it as down from now on, so that
   * each peer checks at once and finds that it does not serve. Nodes of version 1.1.0 do the same.
   */
  async announceStop(): Promise<void> {
    const { liveness, clock } = this.parts;
    this.#stopping = true;
    const told = [...this.#others].filter((node) => liveness.isUp(node)).map((node) => this.#probe(node));
    await Promise.race([Promise.all(told), sleep(clock, FAREWELL_MS)]);
  }

  /** How far a node is from its peers. A quorum needs only the nearer replicas, so this is the lower median of its round trips. */
  distanceMsOf(node: NodeName): number | undefined {
    if (node !== this.parts.localNode.self) return this.#measured.get(node)?.distanceMs;
    const trips = [...this.#measured.values()].map(({ roundTripMs }) => Math.round(roundTripMs)).sort((a, b) => a - b);
    return trips[(trips.length - 1) >> 1];
  }

  /** Resolves to whether the node is up, and never rejects. */
  probe(node: NodeName): Promise<boolean> {
    let probe = this.#probes.get(node);
    if (!probe) this.#probes.set(node, (probe = this.#probe(node).finally(() => this.#probes.delete(node))));
    return probe;
  }

  async #probe(node: NodeName): Promise<boolean> {
    const { localNode, peers, gossip, clock } = this.parts;
    const began = clock.now();
    const request = this.#describe(localNode.view.log.entries.get(node)?.storeId);
    const answer = await peers.call(node, PROBE, request, PROBE_TIMEOUT_MS).catch((error: unknown) => {
      // Another store is at that address. It may be a member that has moved there, or one that has lost its disk.
      if (isRefusal(error)) gossip.swapSoon(whoeverIsAt(localNode.view.addresses.addressOf(node)));
    });
    if (answer) this.#hear(answer);
    if (!answer?.serving || !this.#others.has(node)) this.#forgetMeasurements(node);
    else {
      this.#measured.set(node, { roundTripMs: clock.now() - began, distanceMs: answer.distance });
      this.parts.vitals.hear(node, answer.vitals, began);
    }
    // A copy of this store may have taken its place, and this node must learn that before the answer lets it vote.
    const missedMove = (): boolean => (answer?.moved ?? 0) > localNode.view.addresses.numberOf(localNode.storeId);
    if (missedMove()) await gossip.swap(node).catch(() => {});
    if (missedMove()) return false;
    if (answer && answer.view !== localNode.view.digest) gossip.swapSoon(node);
    const up = !!answer && answer.serving && answer.release.level >= localNode.view.level;
    if (this.#others.has(node)) this.parts.liveness.set(node, up);
    return up;
  }

  #forgetMeasurements(node: NodeName): void {
    this.#measured.delete(node);
    this.parts.vitals.forget(node);
  }

  #describe(peerStoreId: string | undefined): Probe {
    const { self, storeId, view, isReplica, coordinates, diskFailure } = this.parts.localNode;
    const distance = this.distanceMsOf(self);
    const moved = view.addresses.numberOf(peerStoreId ?? '');
    return {
      storeId,
      serving: (isReplica || coordinates) && !this.#stopping && !diskFailure,
      view: view.digest,
      fence: view.fence,
      pulses: this.parts.heartbeats.share(peerStoreId),
      down: this.#stopping ? [self] : sample(this.parts.random, this.parts.liveness.down(), RUMOURS),
      release: this.parts.releases.own,
      ...(moved > 0 && { moved }),
      ...(distance !== undefined && { distance }),
    };
  }

  #hear({ storeId, serving, release, pulses, fence, down }: Probe): void {
    // This folder is a copy, or was moved here by mistake. The original's heartbeats must not mark it as rolled back.
    if (this.parts.localNode.belongsTo) return;
    this.parts.heartbeats.hear(pulses, fence, serving ? storeId : undefined);
    if (isStoreId(storeId)) this.parts.releases.hearFrom(storeId, release);
    for (const node of down) if (this.#others.has(node) && this.parts.liveness.isUp(node)) void this.probe(node);
  }

  #lookAgainAt(node: NodeName): void {
    if (!this.#others.has(node)) return;
    // A probe that is already under way may be the one that is about to fail.
    void (this.#probes.get(node) ?? Promise.resolve(false)).then(async (up) => {
      if (up || (await this.probe(node))) await this.#checkFreshness();
    });
  }

  #tick(): void {
    const { localNode, liveness } = this.parts;
    if (!localNode.isReplica && !localNode.coordinates) return;
    if (localNode.freshness === 'unchecked') return void this.#checkFreshness();
    const isDue = (node: NodeName): boolean => this.#others.has(node) && liveness.isUp(node);
    this.#turns = this.#turns.filter(isDue);
    if (this.#turns.length === 0) this.#turns = sample(this.parts.random, [...this.#others].filter(isDue));
    for (const node of [this.#turns.pop(), pick(this.parts.random, liveness.down())]) if (node) void this.probe(node);
  }

  /** Probes every member. They learn that this node is back, and it learns whether they remember a later heartbeat. */
  #checkFreshness(): Promise<void> {
    if (this.parts.localNode.freshness !== 'unchecked' || this.parts.localNode.belongsTo) return Promise.resolve();
    return (this.#checking ??= this.#greet().finally(() => (this.#checking = undefined)));
  }

  async #greet(): Promise<void> {
    const greetings = [...this.#others].map((node) => this.probe(node));
    const answered = greetings.map(async (greeting) => ((await greeting) ? true : Promise.reject(new Error('down'))));
    const witnessed = await Promise.any(answered).catch(() => false);
    if (witnessed) await Promise.race([Promise.all(greetings), sleep(this.parts.clock, WITNESS_WAIT_MS)]);
    const { self, view, ownsEntry } = this.parts.localNode;
    const alone = ownsEntry && view.log.members.every(({ node }) => node === self);
    if (witnessed || alone) this.parts.localNode.confirmCurrent();
  }

  #followView(): void {
    const { self, view } = this.parts.localNode;
    this.#others = new Set(view.participants().filter((node) => node !== self));
    for (const node of this.#measured.keys()) if (!this.#others.has(node)) this.#forgetMeasurements(node);
    const previous = this.#view;
    this.#view = view;
    for (const node of this.parts.liveness.down()) {
      const entry = view.log.entries.get(node);
      if (!this.#others.has(node)) this.parts.liveness.forget(node);
      // It was the replaced store that was down. A drain would pass over the new store if that counted as down too.
      else if (isIn(entry) && entry!.storeId !== previous.log.entries.get(node)?.storeId)
        this.parts.liveness.set(node, true);
    }
    for (const node of this.#others) {
      const hasMoved =
        previous.log.entries.has(node) && previous.addresses.addressOf(node) !== view.addresses.addressOf(node);
      if (hasMoved) this.#lookAgainAt(node);
    }
  }
}

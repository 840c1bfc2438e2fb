import type { Quorum } from '../../membership/view/quorum.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { invariant } from '../../runtime/invariant.js';
import { FanOut, NOT_ASKED, NOT_READY, VOTED, WAITING, type Asking, type FanOutParts } from './fan-out.js';
import { QuorumError } from './quorum-error.js';
import { firstUnmet, hasQuorum, voteOf, type Outcome, type Vote } from './vote-count.js';

/** A round that has waited one to two of these asks the replicas that it had spared. */
const TICK_MS = 25;
/** A replica that could not vote yet, being just restarted or under repair, is asked again this often. */
const ASK_AGAIN_TICKS = 4;
/** A query that needs replicas believed down gives them this long, so that its client soon tries the other side of a split. */
const DOWN_TICKS = 12;
/** A round that takes longer has met a fault, and counts as this long. */
const LONGEST_ROUND_TRIP_MS = 1000;

/** One request to the replicas of a partition. */
export interface Round<V extends Vote> extends Asking<V> {
  readonly partition: number;
  /** Whether every replica must answer, rather than a majority. */
  readonly all: boolean;
  /** A query goes to as few replicas as will do, a write to all that are up. */
  readonly thrifty: boolean;
  readonly timeoutMs: number;
  /** Its duration then says nothing about the round trip. */
  readonly copiesFile?: boolean;
  /** While the votes that it accepts make no quorum, but those still to come may, the round goes on for up to `withinMs`. */
  readonly prefers?: { readonly accepts: (vote: V) => boolean; readonly withinMs: number };
}

interface OpenCall {
  place: number;
  tick(): void;
}

/** Runs each round until a quorum in every active layout has answered. */
export class QuorumCalls {
  /** A moving average of the time that a round takes, syncs included. */
  roundTripMs = 0;
  /** This is no Set, since under this much churn a Set's discarded tables keep finished rounds in memory. */
  readonly #open: OpenCall[] = [];
  #ticking = false;

  constructor(private readonly parts: FanOutParts) {}

  /** Rejects with a QuorumError. */
  run<V extends Vote>(round: Round<V>): Promise<Outcome<V>> {
    return new Promise((resolve, reject) => {
      const call = new QuorumCall(this, this.parts, round, resolve, reject);
      call.place = this.#open.push(call) - 1;
      if (!this.#ticking) this.#tickLater();
      call.start();
    });
  }

  noteRoundTrip(ms: number): void {
    this.roundTripMs += (Math.min(ms, LONGEST_ROUND_TRIP_MS) - this.roundTripMs) / 4;
  }

  close({ place }: OpenCall): void {
    const last = this.#open.pop()!;
    if (last.place !== place) this.#open[(last.place = place)] = last;
  }

  /** All rounds share one timer, which runs only while a round is open. */
  #tickLater(): void {
    this.#ticking = true;
    this.parts.clock.after(TICK_MS, () => {
      for (const call of [...this.#open]) call.tick();
      this.#ticking = false;
      if (this.#open.length > 0) this.#tickLater();
    });
  }
}

class QuorumCall<V extends Vote> implements Outcome<V> {
  place = 0;
  quorums: readonly Quorum[] = [];
  nodes: readonly AccessPoint[] = [];
  votes: (V | undefined)[] = [];
  #fanOut: FanOut<V> | undefined;
  #ticks = 0;
  #startedAt = 0;

  constructor(
    private readonly quorumCalls: QuorumCalls,
    private readonly parts: FanOutParts,
    private readonly round: Round<V>,
    private readonly resolve: (outcome: Outcome<V>) => void,
    private readonly reject: (quorumError: QuorumError) => void,
  ) {}

  /** Also starts again under a new view. Votes from under the old fence are dropped with their fan-out. */
  start(): void {
    const { round, parts } = this;
    this.#startedAt = parts.clock.now();
    const { view, self } = parts.localNode;
    const { quorums, nodes } = view.placement(round.partition);
    this.#fanOut?.close();
    const fanOut = (this.#fanOut = new FanOut(parts, round, nodes, view.fence));
    fanOut.onAnswer = (at) => this.#onAnswer(fanOut, at);
    this.quorums = quorums;
    this.nodes = nodes;
    this.votes = fanOut.answers;

    // Each node turns to the same peers first, which makes for fuller batches. The next node turns to others.
    const first = Math.max(0, nodes.indexOf(self));
    const chosen: number[] = [];
    for (let step = 0; step < nodes.length; step++) {
      const at = (first + step) % nodes.length;
      if (!parts.liveness.isUp(nodes[at]!)) round.missed?.(nodes[at]!);
      else if (!round.thrifty || round.all || this.#isNeeded(fanOut, nodes[at]!)) {
        fanOut.progress[at] = WAITING;
        chosen.push(at);
      }
    }
    for (const at of chosen) fanOut.ask(at);
    if (!this.#canSucceed(fanOut, false)) this.#askTheRest(fanOut);
    this.#decide(fanOut);
  }

  tick(): void {
    const fanOut = this.#fanOut!;
    if (!fanOut.isOpen) return;
    if (++this.#ticks * TICK_MS > this.round.timeoutMs) return this.#fail(fanOut);
    if (this.#ticks === 1) return;
    if (this.round.thrifty && this.#ticks > DOWN_TICKS && this.#needsTheDown(fanOut)) return this.#fail(fanOut);
    if (fanOut.isOutdated && fanOut.progress.includes(NOT_READY)) return this.start();
    this.#askTheRest(fanOut, this.#ticks % ASK_AGAIN_TICKS === 0);
    if (this.round.prefers) this.#decide(fanOut);
  }

  #onAnswer(fanOut: FanOut<V>, at: number): void {
    const vote = this.votes[at];
    if (vote && !this.parts.localNode.view.names(vote.storeId)) this.votes[at] = undefined;
    if (fanOut.progress[at] === NOT_READY && fanOut.isOutdated) return this.start();
    if (fanOut.progress[at] !== VOTED) this.#askTheRest(fanOut);
    this.#decide(fanOut);
  }

  #needsTheDown({ progress }: FanOut<V>): boolean {
    const { liveness } = this.parts;
    const mayVote = (node: AccessPoint): boolean => progress[this.nodes.indexOf(node)] === VOTED || liveness.isUp(node);
    return firstUnmet(this.quorums, this.round.all, ({ node }) => mayVote(node)) !== undefined;
  }

  /** Whether some quorum that this node is part of is still short of replicas that were asked. */
  #isNeeded({ progress }: FanOut<V>, node: AccessPoint): boolean {
    for (const { replicas, needed } of this.quorums) {
      let asked = 0;
      let among = false;
      for (const replica of replicas) {
        if (replica.node === node) among = true;
        else if (progress[this.nodes.indexOf(replica.node)] !== NOT_ASKED) asked++;
      }
      if (among && asked < needed) return true;
    }
    return false;
  }

  /** The belief that a replica is down may be out of date, so it is asked too when the others cannot make a quorum. */
  #askTheRest(fanOut: FanOut<V>, again = false): void {
    const { progress, nodes } = fanOut;
    const { liveness } = this.parts;
    for (let at = 0; at < nodes.length && fanOut.isOpen; at++) {
      if (progress[at] === NOT_ASKED ? liveness.isUp(nodes[at]!) : again && progress[at] === NOT_READY) fanOut.ask(at);
    }
    if (!fanOut.isOpen || (this.#canSucceed(fanOut, false) && this.#ticks < ASK_AGAIN_TICKS)) return;
    for (let at = 0; at < nodes.length && fanOut.isOpen; at++) if (progress[at] === NOT_ASKED) fanOut.ask(at);
  }

  #decide(fanOut: FanOut<V>): void {
    if (!fanOut.isOpen) return;
    if (hasQuorum(this, this.round.all) && this.nodes.length > 0) {
      if (this.#awaitsBetterVotes(fanOut)) return;
      this.#finish(fanOut);
      if (!this.round.copiesFile) this.quorumCalls.noteRoundTrip(this.parts.clock.now() - this.#startedAt);
      this.resolve(this);
    } else if (!fanOut.progress.includes(WAITING)) {
      this.#askTheRest(fanOut);
      if (!fanOut.isOpen || this.#canSucceed(fanOut, true)) return;
      if (fanOut.isOutdated) this.start();
      else this.#fail(fanOut);
    }
  }

  #awaitsBetterVotes({ progress }: FanOut<V>): boolean {
    const { prefers, all } = this.round;
    if (!prefers || hasQuorum(this, all, prefers.accepts) || this.#ticks * TICK_MS >= prefers.withinMs) return false;
    return !firstUnmet(this.quorums, all, (replica) => {
      const vote = voteOf(this, replica);
      return vote ? prefers.accepts(vote) : progress[this.nodes.indexOf(replica.node)] === WAITING;
    });
  }

  /** Whether a quorum is possible from the replicas that have voted or still may. `patient` counts those not ready. */
  #canSucceed({ progress }: FanOut<V>, patient: boolean): boolean {
    const unmet = firstUnmet(this.quorums, this.round.all, (replica) => {
      const own = progress[this.nodes.indexOf(replica.node)];
      return own === WAITING || (patient && own === NOT_READY) || voteOf(this, replica) !== undefined;
    });
    return !unmet && this.nodes.length > 0;
  }

  #finish(fanOut: FanOut<V>): void {
    invariant(fanOut === this.#fanOut && fanOut.isOpen, 'a round ends once, on the votes of one fence');
    fanOut.close();
    this.quorumCalls.close(this);
  }

  #fail(fanOut: FanOut<V>): void {
    this.#finish(fanOut);
    const troubles = this.nodes.map((name, at) => {
      const node = this.parts.localNode.view.addresses.addressOf(name);
      const progress = fanOut.progress[at];
      if (typeof progress === 'object') return progress;
      if (progress === VOTED) return `${node} has another store than the one expected there`;
      return progress === NOT_READY ? `${node} is not ready to vote` : `${node} timed out`;
    });
    this.reject(new QuorumError(this, this.round.all, troubles));
  }
}

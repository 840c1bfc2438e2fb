import type { Liveness } from '../../membership/state/liveness.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { Clock } from '../../runtime/clock.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import type { Calls } from '../../transport/method.js';
import { preferredReplicas } from '../local/preferred-replicas.js';
import { RecentKeys } from './recent-keys.js';
import { ASK_TURN, GIVE_TURN } from './turn-rpc.js';
import type { Waits } from './waits.js';
import type { WatchedCalls } from './watched-calls.js';

/** Call it once, when you are done with the key. */
export type EndTurn = () => void;
type Taker = (end: EndTurn) => void;

/** One turn of this node, from when it is asked for. */
interface Turn {
  readonly takers: Taker[];
  /** Its giver has fallen silent, so the next one may give a rival a turn at the same time. */
  isOrphaned: boolean;
}

export interface TurnsParts {
  readonly localNode: LocalNode;
  readonly liveness: Pick<Liveness, 'isUp'>;
  readonly calls: Pick<Calls, 'serve'>;
  readonly watched: WatchedCalls;
  readonly waits: Waits;
  readonly clock: Clock;
}

/** Rule 12, at a coordinator: asks for turns on a key, so that rivals do not undo each other's rounds. */
export class Turns {
  /** The keys on which this node has lately met a rival. */
  readonly contended: RecentKeys;
  /** All who wait on this node for one key share its next turn. */
  readonly #next = new Map<string, Turn>();
  readonly #held = new WeakMap<EndTurn, Turn>();

  constructor(private readonly parts: TurnsParts) {
    this.contended = new RecentKeys(parts.clock, () => parts.waits.contendedMs);
    parts.calls.serve(GIVE_TURN, (key) => this.#begin(key.toString('latin1')));
  }

  /** A turn is advice and no lock: this also resolves if no replica gives one in time. It never rejects. */
  take(key: Buffer): Promise<EndTurn> {
    return new Promise((taker) => {
      const name = key.toString('latin1');
      const turn = this.#next.get(name);
      if (turn) turn.takers.push(taker);
      else void this.#ask(key, name, { takers: [taker], isOrphaned: false });
    });
  }

  isOrphaned(end: EndTurn): boolean {
    return this.#held.get(end)?.isOrphaned === true;
  }

  /** The call stays open for as long as the turn lasts. */
  async #ask(key: Buffer, name: string, turn: Turn): Promise<void> {
    const { localNode, liveness, watched, waits, clock } = this.parts;
    this.#next.set(name, turn);
    const isWaiting = (): boolean => this.#next.get(name) === turn;
    const until = clock.now() + waits.lineMs;
    for (const giver of preferredReplicas(localNode.view, partitionOfKey(key))) {
      if (!liveness.isUp(giver)) continue;
      const wasShared = await watched.call(giver, ASK_TURN, key, until - clock.now());
      if (wasShared) this.contended.add(key);
      turn.isOrphaned = wasShared === undefined && !isWaiting() && clock.now() < until;
      if (wasShared !== undefined || !isWaiting() || clock.now() >= until) break;
    }
    if (isWaiting()) void this.#begin(name);
  }

  /** Resolves when every taker has ended its turn. */
  async #begin(name: string): Promise<null> {
    const turn = this.#next.get(name);
    if (!turn) return null;
    this.#next.delete(name);
    const hold = (taker: Taker): Promise<void> =>
      new Promise((end) => {
        this.#held.set(end, turn);
        taker(end);
      });
    await Promise.all(turn.takers.map(hold));
    return null;
  }
}

import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { NodeName } from '../../protocol/node-name.js';
import type { Stamp } from '../../protocol/record.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Calls } from '../../transport/method.js';
import { MOST_PER_CALL, POLL_HINTS, POLL_MS, SUBSCRIBE, type Hint, type Subscription } from './hint-rpc.js';
import { Ranges, type KeyName } from './ranges.js';
import { Sieve } from './sieve.js';

/** A node that has not polled for this long has gone. */
const ABANDONED_MS = 3 * POLL_MS;
/** A node that leaves more keys than this uncollected loses its session, and catches up by a listing. */
const MOST_WAITING_HINTS = 20_000;

interface Session {
  readonly id: number;
  readonly ranges: Ranges<true>;
  readonly hints: Map<KeyName, Hint>;
  timer?: Timer;
  /** Answers the poll that is waiting. */
  wake?: () => void;
}

export interface HintServerParts {
  readonly localNode: LocalNode<'storeId'>;
  readonly calls: Pick<Calls, 'serve'>;
  readonly clock: Clock;
  readonly onChange: (listener: (key: Buffer, stamp: Stamp) => void) => () => void;
}

/** A replica's side of watches. It listens to its commits only while some node subscribes, and never holds one up. */
export class HintServer {
  readonly #sessions = new Map<NodeName, Session>();
  /** It has the ranges of all sessions. */
  readonly #sieve = new Sieve();
  #stopListening: (() => void) | undefined;

  constructor(private readonly parts: HintServerParts) {
    parts.calls.serve(SUBSCRIBE, (subscription, from) => this.#subscribe(subscription, from));
    parts.calls.serve(POLL_HINTS, (id, from) => this.#poll(id, from));
  }

  /** For when records may have appeared without a hint. */
  endSessions(): void {
    for (const node of this.#sessions.keys()) this.#end(node);
  }

  #subscribe({ session: id, isNew, add, remove }: Subscription, from: NodeName): string {
    if (isNew) {
      this.#end(from);
      this.#sessions.set(from, { id, ranges: new Ranges(), hints: new Map() });
      this.#stopListening ??= this.parts.onChange((key, stamp) => {
        if (this.#sieve.mayHold(key)) this.#note(key.toString('latin1'), stamp);
      });
      this.#expectPoll(id, from);
    }
    const { ranges } = this.#session(id, from);
    for (const range of remove) if (ranges.delete(range)) this.#sieve.delete(range);
    for (const range of add) if (ranges.set(range, true)) this.#sieve.add(range);
    if (ranges.size === 0 || ranges.size > LIMITS.watchers + MOST_PER_CALL) this.#end(from);
    return this.parts.localNode.storeId;
  }

  async #poll(id: number, from: NodeName): Promise<Hint[]> {
    const session = this.#session(id, from);
    if (session.hints.size === 0) {
      session.timer?.cancel();
      await new Promise<void>((resolve) => {
        session.wake = resolve;
        session.timer = this.parts.clock.after(POLL_MS, resolve);
      });
    }
    this.#expectPoll(id, from);
    const hints: Hint[] = [];
    for (const [key, hint] of session.hints) {
      session.hints.delete(key);
      if (hints.push(hint) === MOST_PER_CALL) break;
    }
    return hints;
  }

  #note(key: KeyName, { time, writer, kind }: Stamp): void {
    for (const [node, session] of this.#sessions) {
      if (session.ranges.around(key).length === 0) continue;
      session.hints.set(key, [key, time, writer, kind]);
      if (session.hints.size > MOST_WAITING_HINTS) this.#end(node);
      else session.wake?.();
    }
  }

  #expectPoll(id: number, node: NodeName): void {
    const session = this.#session(id, node);
    session.wake = undefined;
    session.timer?.cancel();
    session.timer = this.parts.clock.after(ABANDONED_MS, () => this.#end(node));
  }

  #session(id: number, node: NodeName): Session {
    const session = this.#sessions.get(node);
    if (session?.id === id) return session;
    throw new StoreError('UNAVAILABLE', `${this.parts.localNode.address} has ended the subscription`);
  }

  #end(node: NodeName): void {
    const session = this.#sessions.get(node);
    this.#sessions.delete(node);
    for (const range of session?.ranges.names() ?? []) this.#sieve.delete(range);
    session?.timer?.cancel();
    session?.wake?.();
    if (this.#sessions.size > 0) return;
    this.#stopListening?.();
    this.#stopListening = undefined;
  }
}

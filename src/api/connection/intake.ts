import { CLOSING } from '../../protocol/reply.js';
import type { Clock } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { StoreError } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/logger.js';
import { StandstillDetector } from '../../runtime/standstill.js';

/** One client's connection, as the intake steers it. */
export interface Visitor {
  /** Refuses every further request with `reason`, and closes once those that have begun are answered. */
  dismiss(reason: StoreError): void;
  /** Whether more of what the client sent during a standstill may still be unread. */
  isBehind(): boolean;
}

/** These operations change nothing, so it does no harm if they run late. */
const READS = new Set([
  'get',
  'list',
  'locate',
  'watch',
  'rewatch',
  'more',
  'unwatch',
  'ring',
  'state',
  'movement',
  'backups',
  'restore',
  'users',
]);
/** A turn of the event loop accepts one waiting connection, the next reads it, and TLS takes one more. */
const CATCH_UP_TURNS = 3;
/** No more connections than this can have waited at a port. */
const MOST_CATCH_UP_TURNS = 4096 + CATCH_UP_TURNS;

const STOOD_STILL = 'stood still while requests waited, and their clients may have given up. Nothing changed.';
const closing = (why: string): StoreError => new StoreError('UNAVAILABLE', `${CLOSING} ${why}`);

/**
 * Decides for all ports whether the node begins requests. It begins none once it is stopping. After a standstill it
 * begins no write that waited for it, because that could undo what its client has since done at another node.
 */
export class Intake {
  /** Counts the standstills so far. */
  standstills = 0;
  readonly #visitors = new Set<Visitor>();
  readonly #departures = new Emitter<Visitor>();
  #stopping: StoreError | undefined;
  #detector: StandstillDetector | undefined;
  /** Above 0 while the node reads what has piled up during a standstill. */
  #turnsLeft = 0;

  constructor(
    private readonly clock: Clock,
    private readonly logger: Logger,
  ) {}

  get isCatchingUp(): boolean {
    return this.#turnsLeft > 0;
  }

  /** Begins to look out for standstills. */
  watch(busyMs: () => number): void {
    this.#detector = new StandstillDetector(this.clock, busyMs, (stoodMs) => {
      this.logger.warn({ stoodMs: Math.round(stoodMs) }, 'stood still, and refuses the writes that waited');
      this.standstills++;
      if (!this.isCatchingUp) this.#catchUp(MOST_CATCH_UP_TURNS);
      this.#turnsLeft = CATCH_UP_TURNS;
    });
  }

  /** Brings `standstills` and `isCatchingUp` up to date. */
  check(): void {
    this.#detector?.check();
  }

  /** For a write that begins now. What it returns throws once the node has stood still. */
  watchForStandstill(): () => void {
    const { standstills } = this;
    return () => {
      this.check();
      if (this.standstills !== standstills) throw waitedTooLong();
    };
  }

  /** Notes a new connection, which may have waited in the system's queue. */
  accepted(): void {
    this.check();
    if (this.isCatchingUp) this.#turnsLeft = CATCH_UP_TURNS;
  }

  add(visitor: Visitor): void {
    this.#visitors.add(visitor);
    if (this.#stopping) visitor.dismiss(this.#stopping);
  }

  remove(visitor: Visitor): void {
    if (this.#visitors.delete(visitor)) this.#departures.announce(visitor);
  }

  /** Why a request that is read now may not begin. */
  refusalOf(operation: string): StoreError | undefined {
    return this.isCatchingUp && !READS.has(operation) ? waitedTooLong() : undefined;
  }

  /** Resolves once the present clients have their replies and are gone, or after `withinMs`. Later ones begin nothing. */
  async stop(withinMs: number): Promise<void> {
    this.#stopping = closing('the node is stopping, and has not begun this request. Ask another node.');
    const present = new Set(this.#visitors);
    for (const visitor of present) visitor.dismiss(this.#stopping);
    this.#departures.listen((visitor) => present.delete(visitor));
    if (!(await this.#departures.until(this.clock, withinMs, () => present.size === 0))) {
      this.logger.warn({ connections: present.size }, 'cuts off the requests that have not finished in time');
    }
    this.#detector?.stop();
  }

  #catchUp(mostTurns: number): void {
    this.clock.soon(() => {
      if (--this.#turnsLeft > 0 && mostTurns > 0) return this.#catchUp(mostTurns - 1);
      this.#turnsLeft = 0;
      // Nothing shows where the old input of such a client ends, so it has to connect again.
      const reason = closing(`the node ${STOOD_STILL} Connect again.`);
      for (const visitor of this.#visitors) if (visitor.isBehind()) visitor.dismiss(reason);
    });
  }
}

export function waitedTooLong(): StoreError {
  return new StoreError('UNAVAILABLE', `The node ${STOOD_STILL} Try again.`);
}

import type { Random } from '../../runtime/random.js';

const MOST_BACK_OFFS = 8;

/** How long rivals on a key wait for each other. Each wait grows with the time that this node's quorum rounds take. */
export class Waits {
  constructor(
    private readonly rounds: { readonly roundTripMs: number },
    private readonly random: Random,
  ) {}

  /** About what a prepare and its attempt take. */
  get batchMs(): number {
    return this.#wait(0, 2);
  }

  /** After a read-modify-write, the key's gets and puts join its queue for this long. */
  get hotMs(): number {
    return this.#wait(100, 2);
  }

  /** After it has met a rival on a key, a node takes turns for this long. */
  get contendedMs(): number {
    return this.#wait(3000, 16);
  }

  /** For this long a contested get or put tries the plain way, before it joins the queue. */
  get patienceMs(): number {
    return this.#wait(100, 3);
  }

  /** A node whose attempt or vote has not come after this long is taken for dead or frozen. */
  get overdueMs(): number {
    return this.#wait(500, 3);
  }

  /** A call that has waited this long behind this node's own batches is refused, since the key is overloaded. */
  get queueMs(): number {
    return this.#wait(5000, 16);
  }

  /** Where nodes take turns, a call waits for the batches of all. After this long its client is about to give up. */
  get lineMs(): number {
    return this.#wait(10_000, 16);
  }

  /** No try of a batch begins later than this after the first, or after the turn that follows its first loss. */
  get retriesMs(): number {
    return this.#wait(4000, 8);
  }

  /** How far a batch leaps past a higher record, so that a stream of puts cannot starve it. */
  leapMicroseconds(failedTries: number): number {
    return Math.ceil(this.#wait(2, 1) * 1000 * Math.min(failedTries, MOST_BACK_OFFS));
  }

  /** It is random, so that rivals who take no turns fall out of step. */
  backOffMs(failedTries: number): number {
    return this.random.float() * this.#wait(4, 0.5) * Math.min(failedTries, MOST_BACK_OFFS);
  }

  #wait(leastMs: number, roundTrips: number): number {
    return leastMs + roundTrips * this.rounds.roundTripMs;
  }
}

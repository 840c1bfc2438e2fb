import { sleep, type Clock } from '../../runtime/clock.js';

/**
 * Spaces out sends, first come first served. The quiet comes before a send, because that is when a slow receiver makes
 * room for it, and time that was missed is never caught up on, because that would be a burst.
 */
export class Pacer {
  #queue = Promise.resolve();
  #sentAt = -Infinity;

  constructor(private readonly clock: Clock) {}

  /** Resolves to false, having used up no time, if the send is no longer `wanted` when its turn comes. */
  inTurn(quietMs: number, wanted: () => boolean, send: () => void): Promise<boolean> {
    const turn = this.#queue.then(async () => {
      const waitMs = this.#sentAt + quietMs - this.clock.now();
      if (waitMs > 0 && wanted()) await sleep(this.clock, Math.ceil(waitMs));
      if (!wanted()) return false;
      send();
      this.#sentAt = this.clock.now();
      return true;
    });
    const next = (): void => {};
    this.#queue = turn.then(next, next);
    return turn;
  }
}

import { sleep, type Clock } from '../../runtime/clock.js';

/** Spaces out sends, first come first served. The quiet comes before a send: that is when a receiver makes room for it. */
export class Pacer {
  #queue = Promise.resolve();
  #sentAt = -Infinity;

  /** Up to `catchUpMs` that were idle, or lost to a late timer, are made up for with a burst. */
  constructor(
    private readonly clock: Clock,
    private readonly catchUpMs = 0,
  ) {}

  /** Resolves to false, having used up no time, if the send is no longer `wanted` when its turn comes. */
  inTurn(quietMs: number, wanted: () => boolean, send: () => void): Promise<boolean> {
    const turn = this.#queue.then(async () => {
      const waitMs = this.#sentAt + quietMs - this.clock.now();
      if (waitMs > 0 && wanted()) await sleep(this.clock, Math.ceil(waitMs));
      if (!wanted()) return false;
      send();
      this.#sentAt = Math.max(this.#sentAt + quietMs, this.clock.now() - this.catchUpMs);
      return true;
    });
    const next = (): void => {};
    this.#queue = turn.then(next, next);
    return turn;
  }
}

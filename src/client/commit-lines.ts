// Of the transactions that change one key from the same version, only one can commit. If all the others ran again at once,
// the work would grow with the square of their number. So those of one client take turns. This has no bearing on safety.
import { untilAborted } from '../runtime/abort.js';
import type { Clock } from '../runtime/clock.js';
import { KeyLocks } from '../runtime/key-locks.js';

/** A function that runs for longer loses its turn. It may be waiting for a transaction that is behind it. */
const LONGEST_RUN_MS = 1000;

export class CommitLines {
  readonly #locks = new KeyLocks();
  readonly #places = new Set<Place>();

  constructor(private readonly clock: Clock) {}

  join(names: readonly string[]): Place {
    const { ready, unlock } = this.#locks.lock(names);
    const place: Place = new Place(this.clock, ready, () => {
      this.#places.delete(place);
      unlock();
    });
    this.#places.add(place);
    return place;
  }

  /** While the cluster fails requests, they should all fail at once, and not one timeout after the other. */
  dissolve(): void {
    for (const place of this.#places) place.leave();
  }
}

/** One transaction's place in the lines of its keys. It keeps its turn from one run to the next. */
export class Place {
  hasLeft = false;

  constructor(
    private readonly clock: Clock,
    private readonly ready: Promise<unknown> | undefined,
    private readonly onLeave: () => void,
  ) {}

  /** Resolves to whether others were ahead. */
  async turn(signal: AbortSignal | undefined): Promise<boolean> {
    await untilAborted(signal, this.ready);
    return this.ready !== undefined;
  }

  async during<T>(run: Promise<T>): Promise<T> {
    const timer = this.clock.after(LONGEST_RUN_MS, () => this.leave());
    return run.finally(() => timer.cancel());
  }

  leave(): void {
    this.hasLeft = true;
    this.onLeave();
  }
}

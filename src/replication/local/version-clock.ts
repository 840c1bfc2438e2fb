import type { Clock } from '../../runtime/clock.js';
import { invariant } from '../../runtime/invariant.js';
import type { Random } from '../../runtime/random.js';

/** This is about the year 2200. A clock set later than that would leave no room to count on from it. */
const LATEST_WALL_MS = 7e12;
/**
 * A version clock that is ahead of real time advances at half speed. Purging then goes on, and real time still catches
 * up.
 */
const TICKS_PER_MS_AHEAD = 500;

/** The writes that began between two readings of the floor. */
export interface Epoch {
  readonly since: number;
  open: number;
}

/** A hybrid logical clock: it follows the wall clock, and never falls behind anything that it has given out or seen. */
export class VersionClock {
  /** This random number is part of every version that this process makes, so no two processes make the same one. It is even: the odd number after it is for the release of an intent. */
  readonly writer: number;
  #last = 0;
  /** What the highest time seen so far would have been when the monotonic clock read zero. */
  #origin = -Infinity;
  #epochs: Epoch[] = [{ since: 0, open: 0 }];

  constructor(
    private readonly clock: Clock,
    random: Random,
  ) {
    this.writer = Math.floor(random.bytes(6).readUIntBE(0, 6) / 2) * 2;
  }

  observe(time: number): void {
    if (time <= this.#last) return;
    this.#last = time;
    this.#origin = Math.max(this.#origin, time - this.#ticks());
  }

  reading(): number {
    this.observe(Math.floor(Math.min(this.clock.wall(), LATEST_WALL_MS) * 1000));
    return Math.max(this.#last, this.#origin + this.#ticks());
  }

  next(): number {
    const time = this.reading() + 1;
    invariant(time > this.#last, 'a new version is above all that this clock has given out or seen');
    return (this.#last = time);
  }

  /** A write calls this before it chooses a version, and lowers `open` again when it is over. */
  begin(): Epoch {
    const epoch = this.#epochs.at(-1)!;
    epoch.open++;
    return epoch;
  }

  /** Returns a version that no write under way here, and none to come, is below. */
  floor(): number {
    this.#epochs = [...this.#epochs.filter(({ open }) => open > 0), { since: this.next(), open: 0 }];
    return this.#epochs[0]!.since;
  }

  #ticks(): number {
    return Math.floor(this.clock.now() * TICKS_PER_MS_AHEAD);
  }
}

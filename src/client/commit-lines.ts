// Of the updates and transactions that change a key from the same version, only one can win. If all the others ran again at
// once, the work would grow with the square of their number. So those of one client take turns. This has no bearing on safety.
import { untilAborted } from '../runtime/abort.js';
import type { Clock } from '../runtime/clock.js';
import { codeOf } from '../runtime/errors.js';
import { KeyLocks } from '../runtime/key-locks.js';

/** A function that runs for longer loses its turn. It may be waiting for a call that is behind it. */
const LONGEST_RUN_MS = 1000;

/** One call's place in the lines of its keys. It keeps its turn from one run to the next. */
export interface Place {
  /** Waits for the turn, unless it has it. Resolves to whether others were ahead. */
  take(names: readonly string[]): Promise<boolean>;
  /** Awaits what the caller's function has returned. */
  during<T>(run: T | Promise<T>): Promise<T>;
}

export class CommitLines {
  readonly #locks = new KeyLocks();
  /** What takes each call out of its lines. */
  readonly #leavers = new Set<() => void>();

  constructor(private readonly clock: Clock) {}

  async withPlace<T>(signal: AbortSignal | undefined, call: (place: Place) => Promise<T>): Promise<T> {
    let unlock: (() => void) | undefined;
    const leave = (): void => {
      this.#leavers.delete(leave);
      unlock?.();
      unlock = undefined;
    };
    try {
      return await call({
        take: async (names) => {
          if (unlock) return false;
          const lock = this.#locks.lock(names);
          unlock = lock.unlock;
          this.#leavers.add(leave);
          await untilAborted(signal, lock.ready);
          return lock.ready !== undefined;
        },
        during: (run) => {
          const timer = unlock && this.clock.after(LONGEST_RUN_MS, leave);
          return Promise.resolve(untilAborted(signal, run)).finally(() => timer?.cancel());
        },
      });
    } catch (error) {
      // While the cluster fails requests, those in line should fail side by side, and not one timeout after the other.
      if (codeOf(error) === 'UNAVAILABLE' || codeOf(error) === 'OUTCOME_UNKNOWN')
        for (const other of this.#leavers) other();
      throw error;
    } finally {
      leave();
    }
  }
}

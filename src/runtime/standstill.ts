import { readFileSync } from 'node:fs';
import { every, type Clock, type Timer } from './clock.js';

const TICK_MS = 250;
/** A gap this long holds at least 750 ms of standstill, which is when the library gives up on a silent node. */
const GAP_MS = 1000;

/** Notices that the process has stood still, as under SIGSTOP or while its machine was suspended. */
export class StandstillDetector {
  readonly #ticker: Timer;
  #now = 0;
  #wall = 0;
  #busy = 0;

  /** `busyMs` counts the time in which the process was at work. A busy node is slow, but has not stood still. */
  constructor(
    private readonly clock: Clock,
    private readonly busyMs: () => number,
    private readonly onWake: (stoodMs: number) => void,
  ) {
    this.#sample();
    this.#ticker = every(clock, TICK_MS, () => this.#sample(true));
  }

  /** Input may be handled before the timer fires, so whoever is about to act on input calls this first. */
  check(): void {
    if (this.#gapMs() > GAP_MS) this.#sample(true);
  }

  stop(): void {
    this.#ticker.cancel();
  }

  /** The monotonic clock stops with a suspended machine, and only the wall clock shows that gap. */
  #gapMs(): number {
    return Math.max(this.clock.now() - this.#now, this.clock.wall() - this.#wall);
  }

  #sample(judge = false): void {
    const busy = this.busyMs();
    const stoodMs = this.#gapMs() - (busy - this.#busy);
    [this.#now, this.#wall, this.#busy] = [this.clock.now(), this.clock.wall(), busy];
    if (judge && stoodMs > GAP_MS) this.onWake(stoodMs);
  }
}

/** The time for which the main thread has run or waited for a processor. Only Linux tells of the waiting. */
export function systemBusyMs(): () => number {
  const scheduled = (): number => {
    const [ranNs, waitedNs] = readFileSync('/proc/self/schedstat', 'latin1').split(' ');
    return (Number(ranNs) + Number(waitedNs)) / 1e6;
  };
  let latest = 0;
  return () => {
    try {
      return (latest = scheduled());
    } catch {
      // A node that has run out of descriptors keeps its last reading.
      if (latest > 0) return latest;
      const { user, system } = process.cpuUsage();
      return (user + system) / 1000;
    }
  };
}

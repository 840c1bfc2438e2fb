import type { Clock } from '../../runtime/clock.js';

/** The wall clock without its leaps. It follows a step back at once, and a step ahead only once that has lasted. */
export class SteadyWall {
  /** How far the wall clock is trusted to be ahead of the monotonic one. */
  #lead: number;
  /** Since when it has been further ahead than that, and by how much at least. */
  #ahead: { since: number; lead: number } | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly patienceMs: number,
    start = clock.wall(),
  ) {
    this.#lead = start - clock.now();
  }

  read(): number {
    const now = this.clock.now();
    const lead = this.clock.wall() - now;
    const ahead = { since: this.#ahead?.since ?? now, lead: Math.min(lead, this.#ahead?.lead ?? lead) };
    const isTrusted = lead <= this.#lead || now - ahead.since >= this.patienceMs;
    if (isTrusted) this.#lead = ahead.lead;
    this.#ahead = isTrusted ? undefined : ahead;
    return now + this.#lead;
  }
}

import type { Clock } from '../../runtime/clock.js';

/** A set that forgets a key after one to two periods. */
export class RecentKeys {
  #recent = new Set<string>();
  #older = new Set<string>();
  #isAging = false;

  constructor(
    private readonly clock: Clock,
    private readonly periodMs: () => number,
  ) {}

  /** Every plain get and put asks this, so it costs nothing while the set is empty. */
  has(key: Buffer): boolean {
    if (!this.#isAging) return false;
    const name = key.toString('latin1');
    return this.#recent.has(name) || this.#older.has(name);
  }

  add(key: Buffer): void {
    this.#recent.add(key.toString('latin1'));
    if (!this.#isAging) this.#ageLater();
  }

  #ageLater(): void {
    this.#isAging = true;
    this.clock.after(this.periodMs(), () => {
      [this.#older, this.#recent] = [this.#recent, new Set()];
      this.#isAging = false;
      if (this.#older.size > 0) this.#ageLater();
    });
  }
}

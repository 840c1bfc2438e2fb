const IN_USE = 200;
const REPLACED_EACH_ROUND = 40;

/**
 * Keys that are seldom written, so that no later write covers up a loss, and listings can be checked against them.
 * The oldest give way to new names in each round, so whatever a node keeps for a deleted key adds up.
 */
export class QuietKeys {
  static readonly PREFIX = 'quiet/';
  /** The keys that clients may write. */
  readonly inUse: string[] = [];
  /** Whether each key has a value. A key that is in use is missing here if it may have changed since it was read. */
  readonly #present = new Map<string, boolean>();
  #named = 0;

  constructor() {
    this.#fill();
  }

  /** Takes the oldest keys out of use, and returns them. The caller must delete them before the next listing. */
  retire(): string[] {
    const retired = this.inUse.splice(0, REPLACED_EACH_ROUND);
    for (const key of retired) this.#present.delete(key);
    this.#fill();
    return retired;
  }

  /** No write of the key, and no listing, may be under way. */
  found(key: string, present: boolean): void {
    if (this.inUse.includes(key)) this.#present.set(key, present);
  }

  mayChange(key: string): void {
    this.#present.delete(key);
  }

  /** What is wrong with a listing that has just ended, if anything. */
  faultIn(listing: readonly string[]): string | undefined {
    const shown = new Set(listing);
    if (shown.size < listing.length) return 'shows a key twice';
    const extra = listing.find((key) => this.#present.get(key) === false || !this.inUse.includes(key));
    if (extra !== undefined) return `shows ${JSON.stringify(extra)}, which has no value`;
    const missing = this.inUse.find((key) => this.#present.get(key) && !shown.has(key));
    return missing && `lacks ${JSON.stringify(missing)}, which has had a value throughout`;
  }

  #fill(): void {
    while (this.inUse.length < IN_USE) {
      const key = `${QuietKeys.PREFIX}${this.#named++}`;
      this.inUse.push(key);
      this.#present.set(key, false);
    }
  }
}

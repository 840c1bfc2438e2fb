/** V8 keeps a number of this many bits without a box. */
const WORD_BITS = 30;

/** A set of small whole numbers, at one bit each. */
export class SlotSet {
  readonly #words = [0];

  has(slot: number): boolean {
    return ((this.#words[wordOf(slot)] ?? 0) & bitOf(slot)) !== 0;
  }

  add(slot: number): void {
    while (this.#words.length <= wordOf(slot)) this.#words.push(0);
    this.#words[wordOf(slot)]! |= bitOf(slot);
  }

  delete(slot: number): boolean {
    if (!this.has(slot)) return false;
    this.#words[wordOf(slot)]! ^= bitOf(slot);
    return true;
  }
}

const wordOf = (slot: number): number => Math.floor(slot / WORD_BITS);
const bitOf = (slot: number): number => 1 << (slot % WORD_BITS);

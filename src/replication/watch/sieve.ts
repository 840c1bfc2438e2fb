import { rangeOfName, type RangeName } from './ranges.js';

const EMPTY_HASH = 0;
/** A step of FNV-1a, cut to the 30 bits that V8 keeps without a box. */
const hashOn = (hash: number, byte: number): number => Math.imul(hash ^ byte ^ 0x100, 0x01000193) & 0x3fffffff;

/**
 * Rules out nearly every key that is in none of some ranges, in one pass over its bytes and with no garbage. So writes
 * that nobody watches cost next to nothing more. A range may be in it several times.
 */
export class Sieve {
  /** How many prefixes have each hash, and how many have each length. */
  readonly #prefixes = new Map<number, number>();
  readonly #lengths = new Map<number, number>();
  /** The same for single keys, whose hashes need no length. */
  readonly #keys = new Map<number, number>();
  #sortedLengths: number[] = [];

  add(range: RangeName): void {
    this.#count(range, 1);
  }

  delete(range: RangeName): void {
    this.#count(range, -1);
  }

  mayHold(key: Buffer): boolean {
    let hash = EMPTY_HASH;
    let at = 0;
    for (const length of this.#sortedLengths) {
      if (length > key.length) break;
      while (at < length) hash = hashOn(hash, key[at++]!);
      if (this.#prefixes.has(hash)) return true;
    }
    if (this.#keys.size === 0) return false;
    while (at < key.length) hash = hashOn(hash, key[at++]!);
    return this.#keys.has(hash);
  }

  #count(range: RangeName, change: number): void {
    const { key, isPrefix } = rangeOfName(range);
    count(isPrefix ? this.#prefixes : this.#keys, key.reduce(hashOn, EMPTY_HASH), change);
    if (!isPrefix) return;
    count(this.#lengths, key.length, change);
    if (this.#lengths.size === this.#sortedLengths.length) return;
    this.#sortedLengths = [...this.#lengths.keys()].sort((a, b) => a - b);
  }
}

function count(counts: Map<number, number>, of: number, change: number): void {
  const sum = (counts.get(of) ?? 0) + change;
  if (sum > 0) counts.set(of, sum);
  else counts.delete(of);
}

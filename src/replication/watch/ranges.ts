import type { WatchedRange } from '../../protocol/watch.js';

/** A key as a string with one character for each byte, which a Map can hold. */
export type KeyName = string;
/** A letter that tells a key from a prefix, and then its name. */
export type RangeName = string;

const [KEY, PREFIX] = ['k', 'p'];

export const nameOfRange = ({ key, isPrefix }: WatchedRange): RangeName =>
  (isPrefix ? PREFIX : KEY) + key.toString('latin1');

const isPrefixName = (range: RangeName): boolean => range.startsWith(PREFIX);

export const rangeOfName = (range: RangeName): WatchedRange => ({
  key: Buffer.from(range.slice(PREFIX.length), 'latin1'),
  isPrefix: isPrefixName(range),
});

/** Finds the watched ranges that a key is in, at one look-up for each length of prefix in use. */
export class Ranges<T> {
  readonly #all = new Map<RangeName, T>();
  /** How many prefixes have each length. */
  readonly #lengths = new Map<number, number>();

  get size(): number {
    return this.#all.size;
  }

  names(): IterableIterator<RangeName> {
    return this.#all.keys();
  }

  values(): IterableIterator<T> {
    return this.#all.values();
  }

  get(range: RangeName): T | undefined {
    return this.#all.get(range);
  }

  /** Returns whether the range is new. */
  set(range: RangeName, value: T): boolean {
    const isNew = !this.#all.has(range);
    if (isNew) this.#count(range, 1);
    this.#all.set(range, value);
    return isNew;
  }

  delete(range: RangeName): boolean {
    const wasThere = this.#all.delete(range);
    if (wasThere) this.#count(range, -1);
    return wasThere;
  }

  around(key: KeyName): T[] {
    const own = this.#all.get(KEY + key);
    const found: T[] = own === undefined ? [] : [own];
    for (const length of this.#lengths.keys()) {
      const value = length <= key.length ? this.#all.get(PREFIX + key.slice(0, length)) : undefined;
      if (value !== undefined) found.push(value);
    }
    return found;
  }

  #count(range: RangeName, change: number): void {
    if (!isPrefixName(range)) return;
    const length = range.length - PREFIX.length;
    const count = (this.#lengths.get(length) ?? 0) + change;
    if (count > 0) this.#lengths.set(length, count);
    else this.#lengths.delete(length);
  }
}

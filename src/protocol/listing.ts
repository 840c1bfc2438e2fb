// Listing in byte order: the range that a listing covers, and how to sort without an index in bounded memory.
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';

/** A page of a sorted listing. */
export interface ListPage {
  /** The keys are in byte order. A page may be short, or even empty, without being the last. */
  keys: Buffer[];
  /** The next page is the one after this key, which need not exist. The last page has none. */
  next?: Buffer;
}

/** What it costs to hold a key in memory, apart from its bytes. */
const OVERHEAD_BYTES = 48;

/** Checks a `prefix` or an `after`. Unlike a key, it may be empty. */
export function checkBound(bound: Uint8Array | undefined, what: string): void {
  if (bound === undefined || bound.length <= LIMITS.keyBytes) return;
  throw new StoreError(
    'TOO_LARGE',
    `${what} may have ${LIMITS.keyBytes} bytes at most, like a key. This has ${bound.length}.`,
  );
}

/** Returns a bound that is above every key with this prefix, and below every later key. */
export function endOfPrefix(prefix: Buffer): Buffer {
  return Buffer.concat([prefix, Buffer.alloc(LIMITS.keyBytes + 1 - prefix.length, 0xff)]);
}

/** Returns the place after which a listing begins with this key. No key lies between the two. */
export function placeBefore(key: Buffer): Buffer {
  const [start, last] = [key.subarray(0, -1), key.at(-1)];
  if (!last) return start;
  return Buffer.concat([start, Buffer.of(last - 1), Buffer.alloc(LIMITS.keyBytes - key.length, 0xff)]);
}

export function sharedStart(first: Buffer, last: Buffer): Buffer {
  let length = 0;
  while (length < first.length && first[length] === last[length]) length++;
  return first.subarray(0, length);
}

/** Picks the first page of a sorted listing out of keys that come in any order, each of them once. */
export class SmallestKeys {
  /** Each key is a string with one character a byte. Such strings sort as the bytes do, and keep no Buffer alive. */
  readonly #kept: string[] = [];
  readonly #after: string;
  #bytes = 0;
  /** The smallest key that was dropped for lack of room. Keeping a later one would leave a gap in the page. */
  #firstDropped: string | undefined;

  /** It holds at most twice `limit` keys and twice `bytes` at any time. */
  constructor(private readonly page: { after: Buffer | undefined; limit: number; bytes: number }) {
    this.#after = page.after?.toString('latin1') ?? '';
  }

  add(key: Buffer): void {
    const name = key.toString('latin1');
    if (name <= this.#after || (this.#firstDropped !== undefined && name >= this.#firstDropped)) return;
    this.#kept.push(name);
    this.#bytes += name.length + OVERHEAD_BYTES;
    if (this.#kept.length >= 2 * this.page.limit || this.#bytes >= 2 * this.page.bytes) this.#trim();
  }

  /** Call it after the last key has been added. */
  toPage(): ListPage {
    this.#trim();
    const keys = this.#kept.map((name) => Buffer.from(name, 'latin1'));
    return this.#firstDropped === undefined ? { keys } : { keys, next: keys.at(-1)! };
  }

  #trim(): void {
    const kept = this.#kept.sort();
    const most = Math.min(kept.length, this.page.limit);
    let count = 0;
    for (this.#bytes = 0; count < most && this.#bytes < this.page.bytes; count++) {
      this.#bytes += kept[count]!.length + OVERHEAD_BYTES;
    }
    this.#firstDropped = kept[count] ?? this.#firstDropped;
    kept.length = count;
  }
}

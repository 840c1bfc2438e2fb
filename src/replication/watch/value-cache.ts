import { LRUCache } from 'lru-cache';
import type { KeyState } from './picture.js';

const CACHE_BYTES = 32 * 1024 * 1024;
const ENTRY_BYTES = 256;
/** A shorter Buffer is a slice of Node's pool, and would keep all that lies around it in memory. */
const SHORTEST_BUFFER = Buffer.poolSize / 2;

/** The values that were read lately, for all watches of a node. A watcher that needs an older one has it read again. */
export class ValueCache {
  /** `false` stands for a value that events do not carry. */
  readonly #values = new LRUCache<KeyState, Buffer | string | false>({
    maxSize: CACHE_BYTES,
    sizeCalculation: (value) => ENTRY_BYTES + (value ? value.length : 0),
  });

  /** Gives `null` if events do not carry the value. */
  get(state: KeyState): Buffer | null | undefined {
    const value = this.#values.get(state);
    if (value === false) return null;
    return typeof value === 'string' ? Buffer.from(value, 'latin1') : value;
  }

  /** It keeps a copy, which lets go of the frame in which the value came. */
  set(state: KeyState, bytes: Buffer | undefined): void {
    if (!bytes) this.#values.set(state, false);
    else this.#values.set(state, bytes.length < SHORTEST_BUFFER ? bytes.toString('latin1') : Buffer.from(bytes));
  }

  delete(state: KeyState): void {
    this.#values.delete(state);
  }
}

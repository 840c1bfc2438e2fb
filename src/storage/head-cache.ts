import type { Head } from '../protocol/record.js';

/** Per generation. About 100,000 short keys, which saves a replica a LevelDB look-up in most rounds. */
const GENERATION_BYTES = 16 * 1024 * 1024;
const ENTRY_BYTES = 150;

/** The heads of recently used keys; null for a key known to be absent. Two generations approximate LRU cheaply. */
export class HeadCache {
  #young = new Map<string, Head | null>();
  #old = new Map<string, Head | null>();
  #youngBytes = 0;

  get(name: string): Head | null | undefined {
    const young = this.#young.get(name);
    return young === undefined ? this.#old.get(name) : young;
  }

  set(name: string, head: Head | null): void {
    const size = this.#young.size;
    if (this.#young.set(name, head).size === size) return;
    this.#youngBytes += name.length + ENTRY_BYTES;
    if (this.#youngBytes < GENERATION_BYTES) return;
    this.#old = this.#young;
    this.#young = new Map();
    this.#youngBytes = 0;
  }

  clear(): void {
    this.#young.clear();
    this.#old.clear();
    this.#youngBytes = 0;
  }
}

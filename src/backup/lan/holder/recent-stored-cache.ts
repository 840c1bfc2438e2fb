import { LRUCache } from 'lru-cache';
import { chunkKey, type ChunkName, type Received } from '../../../protocol/lan-message.js';
import type { Clock } from '../../../runtime/clock.js';
import type { Channels } from '../wire/channels.js';
import { MOST_HOLDERS } from '../db/chunk-table.js';

/**
 * A STORED is remembered through a sender's first two repeats, so that a repeat does not create a surplus copy. It is
 * forgotten before the later repeats, so that they find a new holder if the one that answered has died.
 */
const FRESH_MS = 3000;
const MOST_CHUNKS = 8192;

/** Remembers who has lately said STORED for chunks that this peer does not hold yet, even before their PUTCHUNK. */
export class RecentStoredCache {
  readonly #chunks: LRUCache<string, Set<number>>;

  constructor(channels: Channels, clock: Clock) {
    this.#chunks = new LRUCache({ max: MOST_CHUNKS, ttl: FRESH_MS, ttlResolution: 0, perf: clock });
    channels.on('STORED', (message) => this.#note(message));
    channels.on('REMOVED', (message) => void this.#chunks.get(chunkKey(message))?.delete(message.sender));
    channels.on('DELETE', ({ fileId }) => {
      const id = fileId.toLowerCase();
      for (const key of [...this.#chunks.keys()]) if (key.startsWith(id)) this.#chunks.delete(key);
    });
  }

  holdersOf(name: ChunkName): number[] {
    return [...(this.#chunks.get(chunkKey(name)) ?? [])];
  }

  #note(message: Received<'STORED'>): void {
    const holders = [...this.holdersOf(message), message.sender].slice(0, MOST_HOLDERS);
    this.#chunks.set(chunkKey(message), new Set(holders));
  }
}

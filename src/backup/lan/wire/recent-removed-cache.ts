import { LRUCache } from 'lru-cache';
import { chunkKey, type ChunkName } from '../../../protocol/lan-message.js';
import type { Clock } from '../../../runtime/clock.js';
import type { Channels } from './channels.js';
import { MOST_HOLDERS } from '../db/chunk-table.js';

/** This outlasts the PUTCHUNKs that follow a REMOVED. */
const REMEMBER_MS = 60_000;
const MOST_CHUNKS = 16_384;

/**
 * Remembers who has lately said REMOVED. A peer that sends PUTCHUNK for another's chunk holds a copy, unless it is one
 * of these: then it is handing its copy over before it drops it.
 */
export class RecentRemovedCache {
  readonly #chunks: LRUCache<string, number[]>;

  constructor(channels: Channels, clock: Clock) {
    this.#chunks = new LRUCache({ max: MOST_CHUNKS, ttl: REMEMBER_MS, ttlResolution: 0, perf: clock });
    channels.on('REMOVED', (message) => {
      this.#chunks.set(chunkKey(message), [...new Set([message.sender, ...this.of(message)])].slice(0, MOST_HOLDERS));
    });
  }

  of(name: ChunkName): number[] {
    return this.#chunks.get(chunkKey(name)) ?? [];
  }
}

import { LRUCache } from 'lru-cache';
import { codeOf, StoreError } from '../../../runtime/errors.js';

/** Long enough for a few commands in a cluster that is in trouble. */
const GUARDED_MS = 10_000;
const MOST_KEYS = 16_384;
/** These say that the request is wrong. Any other failure is the cluster's. */
const CALLERS_FAULTS: unknown[] = ['MALFORMED', 'NOT_ALLOWED', 'TOO_LARGE'];

/**
 * Some libraries take any error of a script for a fault of the script, and do its work by GET and SET instead. After a
 * failure of the cluster that would lose the updates of others, or repeat one that took effect. No error word can stop
 * them, since every word that they pass on makes other libraries send the script again. So that SET is refused. It may
 * come on any connection of a pool, so the guard is the node's.
 */
export class FallbackGuard {
  readonly #keys = new LRUCache<string, { wasRead: boolean }>({ max: MOST_KEYS, ttl: GUARDED_MS, ttlAutopurge: true });

  noteFailedScript(key: Buffer, error: unknown): void {
    if (!CALLERS_FAULTS.includes(codeOf(error)))
      this.#keys.set(key.toString('latin1'), this.#of(key) ?? { wasRead: false });
  }

  guards(key: Buffer): boolean {
    return this.#of(key) !== undefined;
  }

  noteGet(key: Buffer): void {
    const guarded = this.#of(key);
    if (guarded) guarded.wasRead = true;
  }

  checkPut(key: Buffer): void {
    if (!this.#of(key)?.wasRead) return;
    const reason = 'a script on this key has just failed, and a GET and SET in its place could lose updates';
    throw new StoreError('UNAVAILABLE', `Nothing was written: ${reason}. Use WATCH, or wait ${GUARDED_MS / 1000} s.`);
  }

  #of(key: Buffer): { wasRead: boolean } | undefined {
    return this.#keys.size > 0 ? this.#keys.get(key.toString('latin1')) : undefined;
  }
}

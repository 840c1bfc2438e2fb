import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';

/** So many records of the largest inline size fit the queue toward a peer twice over. */
const KEYS_AT_ONCE = 256;

/** Works on a transaction's keys side by side. It throws only once no work is under way any more. */
export async function forEachKey<T>(items: readonly T[], work: (item: T) => Promise<void>): Promise<void> {
  if (items.length > KEYS_AT_ONCE) return forEachConcurrent(items, KEYS_AT_ONCE, work);
  for (const outcome of await Promise.allSettled(items.map(work))) if ('reason' in outcome) throw outcome.reason;
}

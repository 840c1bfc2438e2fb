// Work on several keys, each of which is read or written by itself.
import { codeOf, messageOf, StoreError } from '../../runtime/errors.js';

/** Keys of one command that are worked on side by side. */
export const KEYS_AT_ONCE = 64;

export function* batches<T>(items: T[], size = KEYS_AT_ONCE): Generator<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}

/** Each key is written by itself, so a failure may claim that nothing changed only if that is so for all of them. */
export async function writeEach<T, Result>(
  items: T[],
  write: (item: T) => Promise<Result>,
  atOnce?: number,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const batch of batches(items, atOnce)) {
    const errors: unknown[] = [];
    for (const outcome of await Promise.allSettled(batch.map(write))) {
      if (outcome.status === 'fulfilled') results.push(outcome.value);
      else errors.push(outcome.reason);
    }
    if (errors.length === 0) continue;
    const cause = errors.find((error) => codeOf(error) === 'OUTCOME_UNKNOWN') ?? errors[0];
    if (results.length === 0) throw cause;
    const extent = `${results.length} of ${items.length} keys were written, as the command is not atomic`;
    throw new StoreError('OUTCOME_UNKNOWN', `${extent}. For another: ${messageOf(cause)}`, { cause });
  }
  return results;
}

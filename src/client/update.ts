// The compare-and-set loop behind `update`.
import { untilAborted } from '../runtime/abort.js';
import { sleep } from '../runtime/clock.js';
import { codeOf, StoreError } from '../runtime/errors.js';
import type { ClientEnvironment } from './connection/environment.js';

const DEFAULT_ATTEMPTS = 100;
/** About the time of one write. A shorter pause would only meet the same rival again. */
const FIRST_PAUSE_MS = 4;
const LONGEST_PAUSE_MS = 500;

/** What `attempt` gives if another write came between its read and its write. */
export const LOST = Symbol('lost');

export function lostIfConflict(error: unknown): typeof LOST {
  if (codeOf(error) === 'CONFLICT') return LOST;
  throw error;
}

/** Repeats `attempt` while it loses, with exponential back-off and full jitter. Any error ends the loop. */
export async function untilWon<T>(
  { clock, random }: Pick<ClientEnvironment, 'clock' | 'random'>,
  attempt: () => Promise<T | typeof LOST>,
  { attempts = DEFAULT_ATTEMPTS, signal }: { attempts?: number | undefined; signal?: AbortSignal | undefined },
): Promise<T> {
  if (!Number.isSafeInteger(attempts) || attempts < 1) {
    throw new StoreError('MALFORMED', 'attempts must be a whole number, 1 or more.');
  }
  for (let made = 1; ; made++) {
    signal?.throwIfAborted();
    const outcome = await attempt();
    if (outcome !== LOST) return outcome;
    if (made === attempts) break;
    const pauseMs = random.float() * Math.min(FIRST_PAUSE_MS * 2 ** (made - 1), LONGEST_PAUSE_MS);
    await untilAborted(signal, sleep(clock, pauseMs));
  }
  throw new StoreError(
    'CONFLICT',
    `Nothing changed: another write came first in each of ${attempts} attempts. Check that the function writes through nothing else. Then allow more attempts, or use increment for a counter.`,
  );
}

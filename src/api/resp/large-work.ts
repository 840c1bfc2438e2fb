import { setImmediate, setTimeout } from 'node:timers/promises';
import PQueue from 'p-queue';

/** Work on fewer bytes takes less time than a turn of the event loop. */
export const LARGE_BYTES = 32 * 1024;
/** After this much large work comes a rest, which is shorter by this factor. */
const STRETCH_MS = 8;
const REST_SHARE = 1 / 4;

/** There is one thread, so the process has one queue. */
const turns = new PQueue({ concurrency: 1 });
/** The time that large work has had since the last rest. */
let spentMs = 0;

/**
 * Runs work on a large value or reply, one at a time and with rests. A small command needs several turns of the event
 * loop, and would otherwise wait for one such work in each. Work that holds a key `isUrgent`, and goes first.
 */
export function inItsTurn<T>(work: () => T, isUrgent = false): Promise<T> {
  return turns.add(
    async () => {
      if (spentMs >= STRETCH_MS) {
        await setTimeout(spentMs * REST_SHARE);
        spentMs = 0;
      } else await setImmediate();
      const began = performance.now();
      try {
        return work();
      } finally {
        spentMs += performance.now() - began;
      }
    },
    { priority: Number(isUrgent) },
  );
}

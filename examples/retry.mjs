import { setTimeout as sleep } from 'node:timers/promises';
import { StoreError } from 'ringstore';

/**
 * Repeats `work` while the cluster fails it. A try of unknown outcome may have taken effect, so `work` must find that out.
 * @template T
 * @param {() => Promise<T>} work
 */
export async function retry(work) {
  let unknown;
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      const code = error instanceof StoreError && error.code;
      if (code === 'OUTCOME_UNKNOWN') unknown = error;
      // That a later try was refused says nothing about the earlier one.
      if ((code !== 'UNAVAILABLE' && code !== 'OUTCOME_UNKNOWN') || tries === 10) throw unknown ?? error;
      await sleep(100 * tries);
    }
  }
}

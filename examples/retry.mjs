import { setTimeout as sleep } from 'node:timers/promises';
import { StoreError } from 'ringstore';

/**
 * Repeats `work` while the cluster fails it. A try of unknown outcome may have taken effect, so `work` must find that out.
 * @template T
 * @param {() => Promise<T>} work
 */
export async function retry(work) {
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      const mayPass = error instanceof StoreError && ['UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(error.code);
      if (!mayPass || tries === 10) throw error;
      await sleep(100 * tries);
    }
  }
}

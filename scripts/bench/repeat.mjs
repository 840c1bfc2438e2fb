// A load of any one operation, where driver.mjs makes plain puts and gets.
import { messageOf } from '../../dist/runtime/errors.js';
import { IN_FLIGHT, isUnanswered } from './driver.mjs';

/** @import { Load } from './types.js' */

/** @typedef {(lane: number) => Promise<unknown>} Operation */

/**
 * Repeats an operation in each lane until `end` settles. One that resolves to `false` lost a race, and is not counted.
 * @param {Operation} operation
 * @param {Promise<unknown>} end
 * @returns {Promise<Load>}
 */
export async function repeat(operation, end, inFlight = IN_FLIGHT) {
  /** @type {Load} */
  const load = { operations: 0, ms: 0, latencies: { put: [], get: [] }, failures: [] };
  let running = true;
  /** @param {number} number */
  async function lane(number) {
    for (let began = performance.now(); running;) {
      try {
        if ((await operation(number)) === false) continue;
        load.operations++;
      } catch (error) {
        if (!isUnanswered(error)) throw error;
        load.failures.push(messageOf(error));
      }
      load.latencies.put.push(performance.now() - began);
      began = performance.now();
    }
  }
  const began = performance.now();
  const stop = () => (running = false);
  await Promise.all([...Array.from({ length: inFlight }, (_, i) => lane(i)), end.then(stop)]).finally(stop);
  return { ...load, ms: performance.now() - began };
}

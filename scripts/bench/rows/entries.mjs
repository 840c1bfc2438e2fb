// Reading a prefix with `entries`, against getting the same keys with 64 in flight.
import { keyOf } from '../dataset.mjs';
import { IN_FLIGHT } from '../driver.mjs';
import { atLeast } from '../findings.mjs';
import { describeRun, paceOf, ratios, RUN_COLUMNS, takeTurns } from '../rounds.mjs';
import { sharedRingstore } from '../systems/ringstore.mjs';

/** @import { Bench, Result } from '../types.js' */
/** @import { Ringstore } from '../systems/ringstore.mjs' */

/** @param {Ringstore} system */
async function byEntries({ store, dataset }) {
  let index = 0;
  for await (const { key, value } of store.entries('key-', { limit: dataset.size })) {
    if (key !== keyOf(index)) throw new Error(`wrong data: ${key} is listed in the place of ${keyOf(index)}`);
    await dataset.read(index++, async () => value);
  }
  if (index < dataset.size) throw new Error(`wrong data: ${index} of ${dataset.size} keys are listed`);
}

/** @param {Ringstore} system */
async function byGets({ client, dataset }) {
  let next = 0;
  const lane = async () => {
    while (next < dataset.size) await dataset.read(next++, client.get);
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, lane));
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function run(bench) {
  const system = await sharedRingstore(bench);
  /** @type {(way: string, readAll: typeof byGets) => Parameters<typeof takeTurns>[0][number]} */
  const entrant = (way, readAll) => ({
    system,
    way,
    async load() {
      const started = performance.now();
      await readAll(system);
      const ms = performance.now() - started;
      return { operations: system.dataset.size, ms, latencies: { put: [], get: [ms] }, failures: [] };
    },
  });
  const [entries, gets] = await takeTurns(
    [entrant('entries', byEntries), entrant('gets', byGets)],
    paceOf(bench.quick),
  );
  return {
    findings: [atLeast('keys a second against gets', ratios(entries, gets, 'perSecond'), 1, '×')],
    table: [RUN_COLUMNS, describeRun(entries), describeRun(gets)],
  };
}

export const entriesRow = { name: 'entries', title: 'Reading all keys with entries, against gets', run };

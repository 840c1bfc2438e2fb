// Uses whose cost must follow the job: values of middle size, many deletes, one busy value, and values that expire.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { forEachConcurrent } from '../../../dist/runtime/for-each-concurrent.js';
import { keyOf } from '../dataset.mjs';
import { IN_FLIGHT, judgeFailures } from '../driver.mjs';
import { atLeast, atMost, figure, noted, spread } from '../findings.mjs';
import { repeat } from '../repeat.mjs';
import { describeRun, paceOf, ratios, RUN_COLUMNS, takeTurns } from '../rounds.mjs';
import { startRingstore, untilRested } from '../systems/ringstore.mjs';
import { diskBytes } from '../usage.mjs';

/** @import { Bench, Result } from '../types.js' */
/** @import { Entrant } from '../rounds.mjs' */
/** @import { NodeProcess } from '../../../dist/drill/node-process.js' */

const MB = 1e6;
const SIZES_IN_KB = [30, 64, 256];
const SIZES_IN_FLIGHT = 16;
const SAMPLE_MS = 250;
const TTL_MS = 10_000;
const LONGEST_WAIT_FOR_ROOM_MS = 90_000;
/** The room counts as back once no more than this share of the values' bytes is held. */
const SHARE_LEFT = 0.2;

/** @param {Bench} bench */
const emptyStore = (bench) => startRingstore(bench.scope, bench, { keys: 0 });

/** @param {NodeProcess[]} nodes */
const fullestDisk = (nodes) => Math.max(...nodes.map(({ folder }) => diskBytes(folder)));

/** @type {(count: number, work: (index: number) => Promise<unknown>) => Promise<void>} */
const times = (count, work) => forEachConcurrent(Array(count).keys(), IN_FLIGHT, async (i) => void (await work(i)));

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function valueSizes(bench) {
  const system = await emptyStore(bench);
  const pace = paceOf(bench.quick);
  const values = SIZES_IN_KB.map((kB) => randomBytes(kB * 1000));
  /** @type {Entrant[]} */
  const entrants = values.map((value) => ({
    system,
    way: 'the library',
    load: (end) => repeat((lane) => system.store.put(`${value.length}-${lane}`, value), end, SIZES_IN_FLIGHT),
  }));
  for (const { load } of entrants) await load(sleep(pace.burstMs));
  const runs = await takeTurns(entrants, pace);
  for (const value of values) {
    if (!(await system.store.get(`${value.length}-0`))?.equals(value)) throw new Error('wrong data: a value differs');
  }

  const findings = runs.flatMap((run, i) => {
    const kB = SIZES_IN_KB[i];
    const speeds = run.rounds.map(({ perSecond }) => (perSecond * values[i].length) / MB);
    const against = ratios(run, runs[0], 'perSecond').map((ratio) => (ratio * kB) / SIZES_IN_KB[0]);
    return [
      ...(i > 0 ? [atLeast(`bytes a second at ${kB} kB against ${SIZES_IN_KB[0]} kB`, against, 1, '×')] : []),
      noted(`${kB} kB`, spread(speeds, ' MB/s')),
      ...judgeFailures(run.rounds),
    ];
  });
  return { findings, table: [RUN_COLUMNS, ...runs.map((run, i) => describeRun(run, `${SIZES_IN_KB[i]} kB`))] };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function firstKey(bench) {
  const system = await emptyStore(bench);
  const { store } = system;
  const deletes = bench.quick ? 200 : 200_000;
  await times(deletes, (i) => store.put(`used/${keyOf(i)}`, 'job').then(() => store.delete(`used/${keyOf(i)}`)));
  const prefixes = ['used/', 'fresh/'];
  for (const prefix of prefixes) await store.put(prefix + keyOf(deletes), 'job');
  await untilRested(bench, system.nodes);

  /** @param {string} prefix */
  async function find(prefix) {
    const found = [];
    for await (const key of store.list(prefix, { limit: 1 })) found.push(key);
    if (found.join() !== prefix + keyOf(deletes)) throw new Error(`wrong data: ${prefix} lists "${found.join()}"`);
  }
  /** @type {Entrant[]} */
  const entrants = prefixes.map((prefix) => ({
    system,
    way: 'the library',
    load: (end) => repeat(() => find(prefix), end, 1),
  }));
  const pace = paceOf(bench.quick);
  const [used, fresh] = await takeTurns(entrants, { ...pace, roundMs: pace.burstMs });
  return {
    findings: [
      atMost('time against a prefix with no deletes', ratios(fresh, used, 'perSecond'), 3, '×'),
      ...judgeFailures([...used.rounds, ...fresh.rounds]),
    ],
    table: [RUN_COLUMNS, describeRun(used, 'after the deletes'), describeRun(fresh, 'with none')],
  };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function busyValue(bench) {
  const { store, nodes } = await emptyStore(bench);
  const value = randomBytes(MB);
  await store.put('busy', value, { consistency: 'all' });
  await untilRested(bench, nodes);
  const atRest = fullestDisk(nodes);
  let peak = atRest;
  for (let write = 1; write <= (bench.quick ? 5 : 1000); write++) {
    value.writeUInt32BE(write);
    await store.put('busy', value);
    peak = Math.max(peak, fullestDisk(nodes));
  }
  if (!(await store.get('busy'))?.equals(value)) throw new Error('wrong data: the value is not the last one put');
  return { findings: [atMost('most disk that a node uses beyond that at rest', (peak - atRest) / MB, 150, ' MB')] };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function expiredRoom(bench) {
  const { store, nodes } = await emptyStore(bench);
  const [down, ...up] = nodes;
  await down.stop();
  await store.put('kept', 'for good');
  const atRest = fullestDisk(up);
  const [count, ttlMs, patienceMs] = bench.quick ? [20, 1000, 0] : [20_000, TTL_MS, LONGEST_WAIT_FOR_ROOM_MS];
  const value = randomBytes(20_000);
  await times(count, (i) => store.put(keyOf(i), value, { ttlMs }));
  const expired = performance.now() + ttlMs;

  const held = () => fullestDisk(up) - atRest;
  const isBack = () => held() <= SHARE_LEFT * count * value.length;
  const peak = held();
  await sleep(ttlMs);
  while (!isBack() && performance.now() - expired < patienceMs) await sleep(SAMPLE_MS);
  const seconds = Math.max(0, performance.now() - expired) / 1000;
  if (String(await store.get('kept')) !== 'for good') throw new Error('wrong data: a key without a ttl is gone');
  const finding = atMost('from the last expiry until four fifths of the room are back', seconds, 60, ' s');
  return {
    findings: [
      isBack() ? finding : { ...finding, measured: `not after ${figure(seconds)} s`, met: false },
      noted('held by a node', `${figure(peak / MB)} MB after the puts, ${figure(held() / MB)} MB at the end`),
    ],
  };
}

export const storageCostRows = [
  { name: 'value-sizes', title: 'Puts of 30, 64 and 256 kB, 16 in flight', run: valueSizes },
  { name: 'first-key', title: 'The first key of a prefix after 200,000 deletes there', run: firstKey },
  { name: 'busy-value', title: 'Overwriting one 1 MB value 1,000 times', run: busyValue },
  { name: 'expired-room', title: '400 MB of values expire while a member is down', run: expiredRoom },
];

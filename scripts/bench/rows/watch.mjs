// Watches: how soon an event follows its put, beside etcd, what watchers cost the writers, and their memory.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../../dist/index.js';
import { until } from '../../../dist/drill/until.js';
import { BUSY, drive, judgeFailures } from '../driver.mjs';
import { atLeast, atMost, noted, spread } from '../findings.mjs';
import { describeRun, paceOf, percentiles, ratios, RUN_COLUMNS, takeTurns } from '../rounds.mjs';
import { startEtcd } from '../systems/etcd.mjs';
import { sharedRingstore, startRingstore, untilRested } from '../systems/ringstore.mjs';
import { watchMemory } from '../usage.mjs';

/** @import { Bench, Result, Row } from '../types.js' */
/** @import { WatchEvent } from '../../../dist/index.js' */
/** @import { Ringstore } from '../systems/ringstore.mjs' */

const KEY = 'watched';
const MB = 1e6;

/**
 * Opens a watch for each name through a client of its own, and resolves once all have their mark. The result ends them,
 * and throws if one has failed.
 * @param {Ringstore} ringstore
 * @param {string[]} names
 * @param {boolean} prefix
 * @param {(event: WatchEvent) => void} onEvent
 */
async function watching({ nodes }, names, prefix, onEvent = () => {}) {
  const store = await connect(nodes.map(({ accessPoint }) => accessPoint));
  let marks = 0;
  const ended = Promise.all(
    names.map(async (name) => {
      for await (const event of store.watch(name, { prefix })) {
        if (event.type === 'synced') marks++;
        else onEvent(event);
      }
    }),
  );
  const end = () => store.close().then(() => ended);
  await Promise.race([ended, until('every watch has its mark', () => marks === names.length)]).catch(async (error) => {
    await store.close();
    throw error;
  });
  return end;
}

/** @type {(count: number) => string[]} */
const idleNames = (count) => Array.from({ length: count }, (_, i) => `idle/${i}/`);

/** Times one put after another, from its start and from its answer to its event. */
class Stopwatch {
  /** @type {(value: string) => void} */
  onValue = () => {};
  #puts = 0;

  /** @param {(value: string) => Promise<unknown>} put */
  constructor(put) {
    this.put = put;
  }

  /** @param {number} count */
  async round(count) {
    /** @type {Record<'fromStart' | 'fromAnswer', number[]>} */
    const times = { fromStart: [], fromAnswer: [] };
    while (times.fromStart.length < count) {
      const value = String(++this.#puts);
      /** @type {Promise<number>} */
      const event = new Promise((resolve) => (this.onValue = (seen) => seen === value && resolve(performance.now())));
      const began = performance.now();
      await this.put(value);
      const answered = performance.now();
      times.fromStart.push((await event) - began);
      // An event may overtake the answer.
      times.fromAnswer.push(Math.max(0, (await event) - answered));
    }
    return { fromStart: percentiles(times.fromStart), fromAnswer: percentiles(times.fromAnswer) };
  }
}

/** @param {Bench} bench */
async function etcdStopwatch({ scope }) {
  const { leader } = await startEtcd(scope, 0);
  const stopwatch = new Stopwatch((value) => leader.kv.put({ key: Buffer.from(KEY), value: Buffer.from(value) }));
  const stream = /** @type {import('node:stream').Duplex} */ (
    /** @type {unknown} */ (await leader.watchClient.watch())
  );
  // The client's own handler throws when the stream ends with its server.
  stream.removeAllListeners('error').on('error', () => {});
  stream.write({ create_request: { key: Buffer.from(KEY) } });
  await once(stream, 'data');
  stream.on('data', ({ events }) => {
    for (const { kv } of events) stopwatch.onValue(String(kv.value));
  });
  return stopwatch;
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function delay(bench) {
  const ringstore = await sharedRingstore(bench);
  const ours = new Stopwatch((value) => ringstore.store.put(KEY, value));
  const end = await watching(
    ringstore,
    [KEY],
    false,
    (event) => event.type === 'put' && ours.onValue(`${event.value}`),
  );
  bench.scope.defer(end);
  const stopwatches = bench.hasPeer('etcd') ? [ours, await etcdStopwatch(bench)] : [ours];
  const puts = bench.quick ? 20 : 3000;
  for (const stopwatch of stopwatches) await stopwatch.round(puts);
  /** @type {Awaited<ReturnType<Stopwatch['round']>>[][]} */
  const [own, etcd] = [[], []];
  while (own.length < paceOf(bench.quick).rounds) {
    for (const [at, stopwatch] of stopwatches.entries()) [own, etcd][at].push(await stopwatch.round(puts));
  }
  const spans = /** @type {const} */ ([
    ['fromAnswer', "a put's answer"],
    ['fromStart', "a put's start"],
  ]);
  const findings = spans.flatMap(([span, from]) =>
    /** @type {const} */ (['p50', 'p99']).flatMap((rank) => {
      const what = `${rank} from ${from} to its event`;
      const [mine, theirs] = [own, etcd].map((rounds) => rounds.map((round) => round[span][rank]));
      const times = noted(what, `${spread(mine, ' ms')}${etcd.length > 0 ? `; etcd ${spread(theirs, ' ms')}` : ''}`);
      if (etcd.length === 0) return [times];
      const against = mine.map((ms, at) => (ms === 0 ? 0 : ms / theirs[at]));
      // No ratio says anything where etcd's event came before its answer.
      const name = `${what}, against etcd`;
      return [times, span === 'fromAnswer' ? atMost(name, against, 3, '×') : noted(name, spread(against, '×'))];
    }),
  );
  return { findings };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function writers(bench) {
  const ringstore = await startRingstore(bench.scope, bench, { keys: bench.quick ? 500 : 50_000 });
  const pace = paceOf(bench.quick);
  let events = 0;
  /** @type {[way: string, names: string[]][]} */
  const ways = [
    ['no watcher', []],
    ['idle watchers', idleNames(bench.quick ? 20 : 1000)],
    ['one watcher of all keys', ['key-']],
  ];
  const entrants = ways.map(([way, names]) => ({
    system: ringstore,
    way,
    // What it costs to begin and end the watches is no cost of the puts, in this turn or the next.
    async setUp() {
      const end = await watching(ringstore, names, true, () => events++);
      await untilRested(bench, ringstore.nodes);
      return () => end().then(() => untilRested(bench, ringstore.nodes));
    },
    /** @param {Promise<unknown>} end */
    async load(end) {
      events = 0;
      const load = await drive(ringstore.client, BUSY.put, end);
      if (names[0] === 'key-') await until('the watcher has events', () => events > 0);
      if (names[0] === 'key-') shares.push(events / load.operations);
      return load;
    },
  }));
  /** @type {number[]} */
  const shares = [];
  await drive(ringstore.client, BUSY.put, sleep(pace.burstMs));
  const runs = await takeTurns(entrants, pace);
  return {
    findings: [
      atLeast('puts with 1,000 idle watchers, against none', ratios(runs[1], runs[0], 'perSecond'), 0.95, '×'),
      atLeast('puts with one watcher of them all, against none', ratios(runs[2], runs[0], 'perSecond'), 0.6, '×'),
      noted('events for each put, by the end of the round', spread(shares)),
      ...judgeFailures(runs.flatMap(({ rounds }) => rounds)),
    ],
    table: [RUN_COLUMNS, ...runs.map((run) => describeRun(run))],
  };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function memory(bench) {
  const ringstore = await startRingstore(bench.scope, bench, { keys: 0 });
  const names = idleNames(bench.quick ? 50 : 10_000);
  const resident = () =>
    ringstore.pids.reduce((/** @type {number} */ sum, pid) => sum + watchMemory([pid])().resident, 0);
  // The heap of a node that has served nothing yet would grow with any load.
  for (let at = 0; at < names.length; at += 50) {
    await Promise.all(names.slice(at, at + 50).map((name) => ringstore.store.put(`${name}key`, 'value')));
  }
  await untilRested(bench, ringstore.nodes);
  const before = resident();
  const end = await watching(ringstore, names, true);
  await untilRested(bench, ringstore.nodes);
  const grown = resident() - before;
  await end();
  return { findings: [atMost('what the three nodes grow by, together', grown / MB, 100, ' MB')] };
}

/** @type {Row[]} */
export const watchRows = [
  { name: 'watch-delay', title: 'From a put to its event, one put at a time', run: delay },
  { name: 'watch-puts', title: 'Puts, 64 in flight, beside watchers', run: writers },
  { name: 'watch-memory', title: '10,000 watchers, each of a prefix of its own', run: memory },
];

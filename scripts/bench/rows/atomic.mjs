// Atomic operations: compare-and-set and increments over many keys, and one hot counter.
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../../../dist/runtime/errors.js';
import { forEachConcurrent } from '../../../dist/runtime/for-each-concurrent.js';
import { keyOf, valueOf } from '../dataset.mjs';
import { THIS_BUILD } from '../builds.mjs';
import { IN_FLIGHT, judgeFailures } from '../driver.mjs';
import { compared } from '../findings.mjs';
import { repeat } from '../repeat.mjs';
import { describeRun, paceOf, ratios, RUN_COLUMNS, takeTurns } from '../rounds.mjs';
import { startEtcd } from '../systems/etcd.mjs';
import { connect, corked, replicated, startRedis } from '../systems/redis.mjs';
import { pidsOf, sharedRingstore, startCluster, usualKeys } from '../systems/ringstore.mjs';

/** @import { Etcd3 } from 'etcd3' */
/** @import { Bench, Build, Pace, Result, Row } from '../types.js' */
/** @import { Operation } from '../repeat.mjs' */
/** @import { Entrant } from '../rounds.mjs' */
/** @import { Ringstore } from '../systems/ringstore.mjs' */

/**
 * `swap` replaces the given version, or creates the key if given none. It resolves to the new version, or to
 * `undefined` if its condition failed.
 * @typedef {object} Versioned
 * @property {(key: string) => Promise<{ value: Buffer, version: string } | undefined>} read
 * @property {(key: string, value: Buffer, version?: string) => Promise<string | undefined>} swap
 */

const COUNTER = 'counter';

/** @type {(bench: Bench, target: number) => Record<string, number>} */
const againstBaseline = ({ baseline }, target) => (baseline ? { [baseline.name]: target } : {});

/** @param {Bench} bench */
export const sharedEtcd = (bench) => bench.shared('etcd', (scope) => startEtcd(scope, usualKeys(bench)));
/** @param {Bench} bench */
const sharedRedis = (bench) => bench.shared('Redis', (scope) => startRedis(scope, usualKeys(bench)));

/**
 * @param {Ringstore['store']} store
 * @returns {Versioned}
 */
function versionedRingstore(store) {
  return {
    read: (key) => store.getEntry(key),
    async swap(key, value, version) {
      try {
        return (await store.put(key, value, version === undefined ? { ifAbsent: true } : { ifVersion: version }))
          .version;
      } catch (error) {
        if (codeOf(error) === 'CONFLICT') return undefined;
        throw error;
      }
    },
  };
}

/**
 * @param {Etcd3} client
 * @returns {Versioned}
 */
function versionedEtcd({ kv }) {
  return {
    async read(key) {
      const [entry] = (await kv.range({ key: Buffer.from(key) })).kvs;
      return entry && { value: entry.value, version: entry.mod_revision };
    },
    async swap(name, value, version = '0') {
      const key = Buffer.from(name);
      const { succeeded, header } = await kv.txn({
        compare: [{ key, target: 'Mod', result: 'Equal', mod_revision: version }],
        success: [{ request_put: { key, value } }],
      });
      return succeeded ? header.revision : undefined;
    },
  };
}

/**
 * Each lane has keys of its own and remembers their versions, so that an operation is one request and must succeed.
 * @param {Versioned} system
 * @param {number} keys
 */
function swapper({ read, swap }, keys) {
  /** @type {Map<number, { version: string, write: number }>} */
  const known = new Map();
  /** @type {Set<number>} */
  const inDoubt = new Set();
  /** @param {number} index */
  const nameOf = (index) => `cas-${keyOf(index)}`;
  return {
    /** @param {number} lane */
    async operation(lane) {
      const index = lane + IN_FLIGHT * Math.floor(Math.random() * Math.floor(keys / IN_FLIGHT));
      if (inDoubt.has(index)) return sleep(1, false);
      const last = known.get(index);
      const write = (last?.write ?? 0) + 1;
      // A write that goes unanswered may take effect at any time, so its key stays in doubt and is not used again.
      inDoubt.add(index);
      const version = await swap(nameOf(index), valueOf(index, write), last?.version);
      if (version === undefined) throw new Error(`wrong data: ${nameOf(index)} refused its current version`);
      inDoubt.delete(index);
      known.set(index, { version, write });
      return true;
    },
    /** Throws unless a sample of the keys hold their last values, and refuse a condition that does not hold. */
    async check() {
      for (const [index, { write }] of [...known].filter(([index]) => !inDoubt.has(index)).slice(0, 100)) {
        const name = nameOf(index);
        if (await swap(name, valueOf(index, 0))) throw new Error(`wrong data: ${name} was created twice`);
        if (!(await read(name))?.value.equals(valueOf(index, write))) throw new Error(`wrong data: ${name} differs`);
      }
    },
  };
}

/**
 * @param {Entrant['system']} system
 * @param {string} way
 * @param {Operation} operation
 * @returns {Entrant}
 */
export const entrant = (system, way, operation, inFlight = IN_FLIGHT) => ({
  system,
  way,
  load: (end) => repeat(operation, end, inFlight),
});

/**
 * @param {Entrant[]} entrants
 * @param {Pace} pace
 * @param {Record<string, number>} targets
 */
export async function compare(entrants, pace, targets) {
  const warmUps = [];
  for (const { load } of entrants) warmUps.push(await load(sleep(pace.burstMs)));
  const runs = await takeTurns(entrants, pace);
  const [ours, ...theirs] = runs;
  const findings = theirs.map((run) =>
    compared(`throughput against ${run.system.name}`, ratios(ours, run, 'perSecond'), targets[run.system.name]),
  );
  findings.push(...judgeFailures([warmUps[0], ...ours.rounds]));
  return { findings, table: [RUN_COLUMNS, ...runs.map((run) => describeRun(run))] };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function compareAndSet(bench) {
  const [ours, etcd] = await Promise.all([sharedRingstore(bench), bench.hasPeer('etcd') && sharedEtcd(bench)]);
  // Few enough keys that most operations replace a value, and do not create one.
  const keys = Math.max(IN_FLIGHT, usualKeys(bench) / 10);
  const sides = [
    { system: ours, way: 'the library', ...swapper(versionedRingstore(ours.store), keys) },
    ...(etcd ? [{ system: etcd, way: 'a transaction', ...swapper(versionedEtcd(etcd.leader), keys) }] : []),
  ];
  const entrants = sides.map(({ system, way, operation }) => entrant(system, way, operation));
  const result = await compare(entrants, paceOf(bench.quick), { etcd: 2 });
  for (const { check } of sides) await check();
  return result;
}

/**
 * An entrant that counts its increments. `check` throws unless the counter has every acknowledged one, and no extra.
 * @param {Entrant['system']} system
 * @param {string} way
 * @param {Operation} increment
 * @param {() => Promise<unknown>} read
 */
function counting(system, way, increment, read, inFlight = IN_FLIGHT) {
  let [least, most] = [0, 0];
  /** @type {Operation} */
  async function operation(lane) {
    most++;
    const won = (await increment(lane)) !== false;
    if (won) least++;
    else most--;
    return won;
  }
  async function check() {
    const count = Number(String(await read()));
    if (count >= least && count <= most) return;
    throw new Error(`wrong data: ${system.name} counts ${count} after ${least} to ${most} increments`);
  }
  return { ...entrant(system, way, operation, inFlight), check };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function counter(bench) {
  const [ours, etcd, redis] = await Promise.all([
    sharedRingstore(bench),
    bench.hasPeer('etcd') && sharedEtcd(bench),
    bench.hasPeer('Redis') && sharedRedis(bench),
  ]);
  const builds = bench.baseline ? [ours, await sharedRingstore(bench, bench.baseline)] : [ours];
  const entrants = builds.map((system) =>
    counting(
      system,
      'the library',
      () => system.store.increment(COUNTER, 1),
      () => system.store.get(COUNTER),
    ),
  );
  if (etcd) {
    const { read, swap } = versionedEtcd(etcd.leader);
    const attempt = async () => {
      const entry = await read(COUNTER);
      const next = Buffer.from(String(Number(entry?.value.toString() ?? 0) + 1));
      return (await swap(COUNTER, next, entry?.version)) !== undefined;
    };
    entrants.push(counting(etcd, 'a compare-and-set loop', attempt, async () => (await read(COUNTER))?.value));
  }
  if (redis) {
    /** @type {Operation} */
    const increment = (lane) => {
      const connection = corked(redis.pool[lane]);
      return Promise.all([connection.incr(COUNTER), replicated(connection)]);
    };
    entrants.push(counting(redis, 'INCR and WAIT, a connection each', increment, () => redis.pool[0].get(COUNTER)));
  }
  const result = await compare(entrants, paceOf(bench.quick), { etcd: 5, ...againstBaseline(bench, 0.9) });
  for (const { check } of entrants) await check();
  return result;
}

/**
 * @param {Bench} bench
 * @param {number} inFlight
 * @param {number} againstRelease
 * @returns {Promise<Result>}
 */
async function increments(bench, inFlight, againstRelease) {
  const { baseline } = bench;
  const builds = baseline ? [THIS_BUILD, baseline] : [THIS_BUILD];
  const keys = Array.from({ length: usualKeys(bench) / 10 }, (_, index) => `count-${inFlight}-${keyOf(index)}`);
  const entrants = (await Promise.all(builds.map((build) => sharedRingstore(bench, build)))).map((system) => {
    const increment = () => system.store.increment(keys[Math.floor(Math.random() * keys.length)], 1);
    async function total() {
      let sum = 0;
      await forEachConcurrent(keys, IN_FLIGHT, async (key) => {
        const count = Number(String((await system.store.get(key)) ?? 0));
        sum += count;
      });
      return sum;
    }
    return counting(system, 'the library', increment, total, inFlight);
  });
  const targets = baseline?.isLastRelease ? againstBaseline(bench, againstRelease) : {};
  const result = await compare(entrants, paceOf(bench.quick), targets);
  for (const { check } of entrants) await check();
  return result;
}

/**
 * The connections are spread over the Redis ports of three nodes, which must take turns on the key.
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function spreadCounter(bench) {
  const { scope, baseline } = bench;
  /** @param {Build} build */
  async function entrantOf(build) {
    const { nodes, respPorts } = await startCluster(scope, bench, { resp: true, build });
    const pool = await Promise.all(
      Array.from({ length: IN_FLIGHT }, (_, lane) => connect(scope, respPorts[lane % respPorts.length])),
    );
    return counting(
      { name: build.name, pids: pidsOf(nodes) },
      'INCR, a connection each',
      (lane) => pool[lane].incr(COUNTER),
      () => pool[0].get(COUNTER),
    );
  }
  const entrants = await Promise.all((baseline ? [THIS_BUILD, baseline] : [THIS_BUILD]).map(entrantOf));
  const result = await compare(entrants, paceOf(bench.quick), againstBaseline(bench, 0.6));
  for (const { check } of entrants) await check();
  return result;
}

/** @type {Row[]} */
export const atomicRows = [
  { name: 'cas', title: 'Compare-and-set over 10,000 keys, 64 in flight', run: compareAndSet },
  {
    name: 'increment',
    title: 'Increments over 10,000 keys, 64 in flight',
    run: (bench) => increments(bench, IN_FLIGHT, 1.6),
  },
  {
    name: 'increment-one',
    title: 'Increments over 10,000 keys, one at a time',
    run: (bench) => increments(bench, 1, 1.3),
  },
  { name: 'counter', title: 'Increments of one key, 64 in flight', run: counter },
  { name: 'counter-ports', title: 'Increments of one key through three Redis ports, 64 in flight', run: spreadCounter },
];

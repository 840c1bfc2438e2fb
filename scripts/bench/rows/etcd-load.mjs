// etcd under its own load generator, which costs it less than a JavaScript client does, and ringstore under the same load.
import { randomFillSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { judgeFailures } from '../driver.mjs';
import { atLeast, figure, noted } from '../findings.mjs';
import { repeat } from '../repeat.mjs';
import { describeRun, measure, paceOf, RUN_COLUMNS } from '../rounds.mjs';
import { startEtcd } from '../systems/etcd.mjs';
import { startRingstore } from '../systems/ringstore.mjs';

/** @import { Bench, Result } from '../types.js' */
/** @import { Scope } from '../scope.mjs' */

// What `etcdctl check perf --load xl` does. None of it can be set.
const WRITERS = 1000;
const SECONDS = 60;
const MOST_PER_SECOND = 15_000;
const PREFIX = Buffer.from('/etcdctl-check-perf/');
const [KEY_BYTES, RANDOM_BYTES] = [256, 9];
const VALUE = Buffer.alloc(1024);

function newKey() {
  const key = Buffer.concat([PREFIX], PREFIX.length + KEY_BYTES);
  return randomFillSync(key, PREFIX.length, RANDOM_BYTES);
}

/**
 * @param {Scope} scope
 * @param {Bench} bench
 */
async function loadRingstore(scope, bench) {
  const system = await startRingstore(scope, bench, { keys: 0 });
  const { roundMs, quietMs } = paceOf(bench.quick);
  /** @type {Buffer[]} */
  const lastKeys = [];
  /** @param {number} lane */
  async function put(lane) {
    const key = newKey();
    await system.store.put(key, VALUE);
    lastKeys[lane] = key;
  }
  const load = () => repeat(put, sleep(bench.quick ? roundMs : SECONDS * 1000), WRITERS);
  const round = await measure(system.pids, load, quietMs);
  const values = await Promise.all(lastKeys.flatMap((key) => system.store.get(key)));
  if (!values.every((value) => value?.equals(VALUE))) throw new Error('wrong data: a key that was put differs');
  return { system, way: 'the library', rounds: [round] };
}

/**
 * Resolves to the puts a second that etcdctl reports. It exits with 1 below a rate of its own, which is no fault here.
 * @param {Scope} scope
 */
async function loadEtcd(scope) {
  const { urls } = await startEtcd(scope, 0);
  const args = ['check', 'perf', '--load', 'xl', '--endpoints', urls.join(',')];
  const { output, ended } = scope.spawn('etcdctl', args, { env: { ETCDCTL_API: '3' } });
  await ended;
  const rate = /Throughput\D+(\d+) writes\/s/.exec(output.stdout)?.[1];
  if (!rate) throw new Error(`etcdctl reported no throughput: ${(output.stdout + output.stderr).slice(-500)}`);
  return Number(rate);
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function run(bench) {
  const ours = await bench.scope.within((scope) => loadRingstore(scope, bench));
  const findings = judgeFailures(ours.rounds);
  // etcdctl has no run that is shorter than a minute.
  if (!bench.quick && bench.hasPeer('etcd') && bench.hasPeer('etcdctl')) {
    const theirs = await bench.scope.within(loadEtcd);
    const isLimited = theirs > 0.9 * MOST_PER_SECOND;
    findings.unshift(
      atLeast('throughput against etcd', isLimited ? NaN : ours.rounds[0].perSecond / theirs, 3, '×'),
      noted('etcd', `${figure(theirs)} puts/s${isLimited ? ', near the most that etcdctl sends' : ''}`),
    );
  }
  return { findings, table: [RUN_COLUMNS, describeRun(ours)] };
}

export const etcdLoadRow = {
  name: 'etcd-load',
  title: 'The load of `etcdctl check perf --load xl`: 1,000 writers, 256-byte keys',
  run,
};

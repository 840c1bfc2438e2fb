// Small values: ringstore against etcd, Redis and another build of itself, and with TLS against without.
import { BUSY, IN_FLIGHT, judgeFailures, only } from '../driver.mjs';
import { atLeast, atMost, compared } from '../findings.mjs';
import { alternate, barsOf, describeRun, paceOf, ratios, RUN_COLUMNS } from '../rounds.mjs';
import { peersOf } from '../systems/peers.mjs';
import { CONNECTION_EACH } from '../systems/redis.mjs';
import { sharedRingstore, startRingstore, usualKeys } from '../systems/ringstore.mjs';

/** @import { Bench, Result, Row, System, Workload } from '../types.js' */

/** The share of another build's throughput that still counts as the same speed. */
const WITHIN_NOISE = 0.95;
/** These rows give the headline figures, and on a shared host the median of three rounds can be a third off. */
const HEADLINE_ROUNDS = 5;

/**
 * `targets` gives, by system, how many times its throughput ringstore is to reach. `release` is the last release.
 * @param {string} name
 * @param {string} title
 * @param {Workload} workload
 * @param {Record<string, number>} targets
 * @returns {Row}
 */
function sideBySide(name, title, workload, targets) {
  /** @param {Bench} bench */
  async function run(bench) {
    const baseline = workload.zipfian ? undefined : bench.baseline;
    /** @type {System[]} */
    const systems = await Promise.all([
      sharedRingstore(bench),
      ...peersOf(bench).map((peer) => bench.shared(peer.name, (scope) => peer.start(scope, usualKeys(bench)))),
    ]);
    const extras = systems.flatMap(({ variants }) => variants?.[name] ?? []);
    if (baseline) extras.push(await sharedRingstore(bench, baseline));
    const againstBaseline = (baseline?.isLastRelease && targets.release) || WITHIN_NOISE;
    /** @param {{ name: string }} system */
    const targetOf = (system) => (system.name === baseline?.name ? againstBaseline : targets[system.name]);
    // A variant that is only shown, and not judged, is not worth the time of every round.
    const once = extras.filter((system) => !targetOf(system));
    const pace = { ...paceOf(bench.quick), ...(!bench.quick && !workload.zipfian && { rounds: HEADLINE_ROUNDS }) };
    const runs = await alternate([...systems, ...extras], workload, pace, once);

    const [ours, ...theirs] = runs;
    const findings = theirs.map((other) =>
      compared(`throughput against ${other.system.name}`, ratios(ours, other, 'perSecond'), targetOf(other.system)),
    );
    const etcd = theirs.find(({ system }) => system.name === 'etcd');
    if (etcd && !workload.zipfian) findings.push(atMost('p99 against etcd', ratios(ours, etcd, 'p99'), 1, '×'));
    return {
      findings: [...findings, ...judgeFailures(ours.rounds)],
      table: [RUN_COLUMNS, ...runs.map((run) => describeRun(run))],
      bars: barsOf(runs.slice(0, systems.length)),
    };
  }
  return { name, title, run };
}

/** @param {number} readShare */
const mix = (readShare) => ({ inFlight: IN_FLIGHT, readShare, zipfian: true });

export const sideBySideRows = [
  sideBySide('put', 'Put, 64 in flight', BUSY.put, { etcd: 3, Redis: 1, release: 1.3 }),
  sideBySide('get', 'Get, 64 in flight', BUSY.get, { etcd: 8, [CONNECTION_EACH]: 1, release: 1.4 }),
  sideBySide('put-one', 'Put, one at a time', only('put', 1), { etcd: 1.5, release: 1.15 }),
  sideBySide('get-one', 'Get, one at a time', only('get', 1), { etcd: 3 }),
  sideBySide('ycsb-a', 'YCSB-like A: 50% gets, Zipfian keys', mix(0.5), { etcd: 3 }),
  sideBySide('ycsb-b', 'YCSB-like B: 95% gets, Zipfian keys', mix(0.95), { etcd: 3 }),
];

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function tls(bench) {
  const keys = usualKeys(bench) / 4;
  const clusters = await Promise.all([
    startRingstore(bench.scope, bench, { keys, tls: true, name: 'TLS' }),
    startRingstore(bench.scope, bench, { keys, name: 'plain TCP' }),
  ]);
  const findings = [];
  const table = [RUN_COLUMNS];
  for (const [verb, workload] of Object.entries(BUSY)) {
    const [secure, plain] = await alternate(clusters, workload, paceOf(bench.quick));
    findings.push(atLeast(`${verb} throughput against plain TCP`, ratios(secure, plain, 'perSecond'), 0.75, '×'));
    findings.push(...judgeFailures([...secure.rounds, ...plain.rounds]));
    table.push(...[secure, plain].map((run) => describeRun(run, `${verb}, ${run.system.name}`)));
  }
  return { findings, table };
}

export const tlsRow = { name: 'tls', title: 'Mutual TLS, 64 in flight', run: tls };

// Small values: ringstore against etcd and Redis, and with TLS against without.
import { alternate, describeRun, judgeFailures, only, paceOf, rateOf, ratios, RUN_COLUMNS } from '../driver.mjs';
import { atLeast, atMost, noted, spread } from '../findings.mjs';
import { startEtcd } from '../systems/etcd.mjs';
import { startRedis } from '../systems/redis.mjs';
import { sharedRingstore, startRingstore, usualKeys } from '../systems/ringstore.mjs';

export const BUSY = { put: only('put', 64), get: only('get', 64) };
const PEERS = { etcd: startEtcd, Redis: startRedis };

/** `targets` gives, by peer, how many times its throughput ringstore is to reach. */
function sideBySide(name, title, workload, targets) {
  async function run(bench) {
    const peers = Object.entries(PEERS)
      .filter(([peer]) => bench.hasPeer(peer))
      .map(([peer, start]) => bench.shared(peer, (scope) => start(scope, usualKeys(bench))));
    const systems = await Promise.all([sharedRingstore(bench), ...peers]);
    const extras = systems.flatMap(({ variants }) => variants?.[name] ?? []);
    const runs = await alternate([...systems, ...extras], workload, paceOf(bench.quick));

    const [ours, ...theirs] = runs;
    const findings = theirs.map((peer) => {
      const [what, speed] = [`throughput against ${peer.system.name}`, ratios(ours, peer, 'perSecond')];
      const target = targets[peer.system.name];
      return target ? atLeast(what, speed, target, '×') : noted(what, spread(speed, '×'));
    });
    const etcd = theirs.find(({ system }) => system.name === 'etcd');
    if (etcd && !workload.zipfian) findings.push(atMost('p99 against etcd', ratios(ours, etcd, 'p99'), 1, '×'));
    return {
      findings: [...findings, ...judgeFailures(ours.rounds)],
      table: [RUN_COLUMNS, ...runs.map((run) => describeRun(run))],
      bars: Object.fromEntries(runs.slice(0, systems.length).map((run) => [run.system.name, Math.round(rateOf(run))])),
    };
  }
  return { name, title, run };
}

const mix = (readShare) => ({ inFlight: 64, readShare, zipfian: true });

export const sideBySideRows = [
  sideBySide('put', 'Put, 64 in flight', BUSY.put, { etcd: 3, Redis: 1 }),
  sideBySide('get', 'Get, 64 in flight', BUSY.get, { etcd: 5, Redis: 1 }),
  sideBySide('put-one', 'Put, one at a time', only('put', 1), { etcd: 1.5 }),
  sideBySide('get-one', 'Get, one at a time', only('get', 1), { etcd: 3 }),
  sideBySide('ycsb-a', 'YCSB-like A: 50% gets, Zipfian keys', mix(0.5), { etcd: 3 }),
  sideBySide('ycsb-b', 'YCSB-like B: 95% gets, Zipfian keys', mix(0.95), { etcd: 3 }),
];

/** Busy puts and gets on two ringstore clusters, of which `variant` is to keep `share` of the other's throughput. */
export async function compareClusters(bench, variant, baseline, share) {
  const [findings, table] = [[], [RUN_COLUMNS]];
  for (const [verb, workload] of Object.entries(BUSY)) {
    const runs = await alternate([variant, baseline], workload, paceOf(bench.quick));
    findings.push(atLeast(`${verb} throughput against ${baseline.name}`, ratios(...runs, 'perSecond'), share, '×'));
    findings.push(...judgeFailures(runs.flatMap(({ rounds }) => rounds)));
    table.push(...runs.map((run) => describeRun(run, `${verb}, ${run.system.name}`)));
  }
  return { findings, table };
}

export const tlsRow = {
  name: 'tls',
  title: 'Mutual TLS, 64 in flight',
  async run(bench) {
    const start = (name, tls) => startRingstore(bench.scope, bench, { keys: usualKeys(bench) / 4, tls, name });
    const [secure, plain] = await Promise.all([start('TLS', true), start('plain TCP', false)]);
    return compareClusters(bench, secure, plain, 0.75);
  },
};

// Each story makes a condition on real nodes in the simulated world, and scrapes them before and after. Prometheus's own
// tool then evaluates deploy/alerts.yml over those figures.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { Metrics } from '../../src/api/http/metrics.js';
import { backUp, fileOf } from '../backup/sim-client.js';
import { scratchFolder } from '../security/certificates.js';
import { Client } from '../sim/client.js';
import { ALL, fillDisk, stage } from '../sim/faults/stage.js';
import { needsProgram } from '../support/needs.js';

const RULES = resolve('deploy/alerts.yml');
const MINUTE_MS = 60_000;
/** These go on growing as they did between two scrapes. All others stay as they are. */
const GROWING = /^ringstore_(request_errors_total|horizon_age_seconds)/;

const withCertificate =
  (leftMs) =>
  async ({ world, hosts: [host] }) => {
    const expiry = { expiresAt: world.clock.wall() + leftMs, renewAt: 0, isAuthority: false };
    await host.stop();
    host.machine.environment.certificate = { requireFor() {}, warnings: () => [], expiry: () => expiry };
    await host.start();
  };
const kill = (...hosts) => hosts.forEach((host) => host.kill());
const AWAY = ['MembersDown', 'NodeUnreachable', 'RepairStuck'];

/** What happens, the alerts that must fire and no others, and how many minutes that may take. */
const STORIES = [
  ['a node dies', ({ hosts }) => kill(hosts[2]), [...AWAY, 'PurgeStuck'], 1500],
  ['two nodes die', ({ hosts }) => kill(hosts[1], hosts[2]), [...AWAY, 'NoQuorum', 'RequestsFail']],
  [
    'a node starts alone',
    ({ hosts }) => {
      kill(...hosts);
      return hosts[0].start();
    },
    ['MembersDown', 'NodeUnreachable', 'NoQuorum', 'RequestsFail', 'NodeProblem'],
  ],
  [
    'a leave waits for a dead node',
    async ({ hosts }) => {
      kill(hosts[1], hosts[2]);
      await hosts[0].leave();
    },
    ['MembersDown', 'NodeUnreachable', 'NoQuorum', 'RequestsFail', 'MoveStuck'],
  ],
  ['a node waits for join', ({ cluster }) => cluster.start(1), ['NodeOutside']],
  ['a disk fills', ({ hosts }) => fillDisk(hosts[2]), ['DiskFull', 'DiskFilling']],
  ['two disks fill', ({ hosts }) => hosts.slice(1).forEach(fillDisk), ['DiskFull', 'DiskFilling', 'NoRoomForWrites']],
  ['a clock is wrong', ({ hosts }) => (hosts[1].machine.skewMs = 5000), ['ClocksDisagree']],
  ['a certificate nears its end', withCertificate(60 * MINUTE_MS), ['CertificateExpiring']],
  ['a certificate ends', withCertificate(1000), ['CertificateExpired']],
  [
    'a holder of a backup dies',
    async ({ hosts }) => {
      await backUp(hosts[0], fileOf('f', 1000, 2));
      kill(hosts[2]);
    },
    [...AWAY, 'BackupsBelowDegree'],
  ],
  [
    'all holders of a backup die',
    async ({ hosts }) => {
      await backUp(hosts[0], fileOf('f', 1000, 2));
      kill(hosts[1], hosts[2]);
    },
    [...AWAY, 'NoQuorum', 'RequestsFail', 'BackupsBelowDegree', 'BackupsUnrestorable'],
  ],
  [
    'damage cannot be repaired while a replica is away',
    async ({ hosts }) => {
      kill(hosts[2]);
      for (const host of hosts.slice(0, 2)) host.flipRecord('key');
    },
    [...AWAY, 'NoQuorum', 'RequestsFail', 'Damage'],
  ],
];

/** Returns a function that has a client read for a minute, and then resolves to every node's figures by series. */
async function monitor({ world, cluster, hosts }) {
  const client = await new Client(world, '10.0.1.1').connect([hosts[0]], { ring: false });
  const metrics = new WeakMap();
  return async () => {
    for (const { node } of cluster.hosts) {
      if (node && !metrics.has(node)) metrics.set(node, new Metrics(() => node.backups.figures(), node.admission));
    }
    const until = world.now + MINUTE_MS;
    await client.get('key').catch(() => {});
    await world.pass(until - world.now);
    const series = new Map();
    for (const { name, node, report } of cluster.hosts) {
      const target = `job="ringstore",instance="${name}"`;
      series.set(`up{${target}}`, node ? 1 : 0);
      const text = node ? await metrics.get(node).scrape(report) : '';
      for (const [, metric, labels, value] of text.matchAll(/^(ringstore_\w+)(?:\{(.*)\})? (.*)$/gm)) {
        if (!metric.includes('duration'))
          series.set(`${metric}{${labels ? `${labels},` : ''}${target}}`, Number(value));
      }
    }
    return series;
  };
}

function caseOf(earlier, later, alerts, minutes) {
  const stepOf = (series, value) => (GROWING.test(series) ? Math.max(0, value - (earlier.get(series) ?? 0)) : 0);
  return {
    interval: '1m',
    input_series: [...later].map(([series, value]) => ({
      series,
      values: `${value}+${stepOf(series, value)}x${minutes}`,
    })),
    promql_expr_test: [
      {
        expr: 'group by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: `${minutes}m`,
        exp_samples: alerts.map((alert) => ({ labels: `{alertname="Ringstore${alert}"}`, value: 1 })),
      },
    ],
  };
}

test.for(STORIES)('%s', async ([, harm, alerts, minutes = 70], context) => {
  needsProgram(context, 'promtool');
  const scene = await stage(3);
  await scene.hosts[0].put('key', 'value', ALL);
  const scrape = await monitor(scene);
  const before = caseOf(await scrape(), await scrape(), [], 70);
  await harm(scene);
  const after = caseOf(await scrape(), await scrape(), alerts, minutes);

  const file = join(scratchFolder(), 'story.json');
  fs.writeFileSync(file, JSON.stringify({ rule_files: [RULES], tests: [before, after] }));
  const { status, stdout, stderr } = spawnSync('promtool', ['test', 'rules', file], { encoding: 'utf8' });
  expect(status, stdout + stderr).toBe(0);
});

test('every rule has a story', () => {
  const rules = [...fs.readFileSync(RULES, 'utf8').matchAll(/alert: Ringstore(\w+)/g)].map(([, name]) => name);
  expect(new Set(STORIES.flatMap(([, , alerts]) => alerts))).toEqual(new Set(rules));
});

// The verdict of real nodes in the simulated world, held against what their requests do.
import { expect, test } from 'vitest';
import { checkedOperations } from '../../src/api/operations/checked-operations.js';
import { Grant, STRANGER } from '../../src/api/operations/grant.js';
import { stateOf } from '../../src/api/operations/state.js';
import { ALL, fill, fillDisk, stage, untilSeenDown } from '../sim/faults/stage.js';

const conditionsOf = (host) => host.report.health.findings.map(({ condition }) => condition);
const untilFinds = (host, ...conditions) =>
  host.world.until(() => String(conditionsOf(host)) === String(conditions), {
    everyMs: 100,
    what: `it finds ${conditions}`,
  });

async function shareThatFails(request) {
  const outcomes = await Promise.allSettled(Array.from({ length: 300 }, (_, i) => request(`key-${i}`)));
  return outcomes.filter(({ status }) => status === 'rejected').length / outcomes.length;
}

test('three nodes are healthy, degraded and failing in turn, and the log and the state say so', async () => {
  const lines = [];
  const { world, hosts } = await stage(3, { print: (line) => lines.push(line) });
  const [a, b, c] = hosts;
  await world.pass(3000);
  lines.length = 0;
  expect(a.report.health).toMatchObject({ status: 'healthy', failuresTolerated: 1, serving: true, findings: [] });

  b.kill();
  await world.pass(5000);
  expect(a.report.health).toMatchObject({ status: 'degraded', failuresTolerated: 0, serving: true });
  expect(a.report.health.findings[0].message).toContain(`${b.name} is down`);

  c.kill();
  await world.pass(60_000);
  expect(a.report.health).toMatchObject({ status: 'failing', unavailableShare: 1, serving: false });
  expect(await stateOf(a.node.operations.cluster, undefined)).toMatchObject({
    problem: expect.stringContaining('Too few replicas answer for all keys'),
    warnings: [expect.stringContaining(c.name)],
  });

  const logged = () =>
    lines.filter((line) => line.includes('"health"')).map((line) => /(info|warn|error): \w+/.exec(line)[0]);
  expect(logged()).toEqual(['warn: degraded', 'warn: degraded', 'error: failing']);
  await Promise.all([b.start(), c.start()]);
  await world.pass(10_000);
  expect(logged().slice(-3)).toEqual(Array(3).fill('info: healthy'));
});

test('the share of keys without a quorum is that of the requests that fail, and only the small side of a split stops serving', async () => {
  const { world, hosts, network } = await stage(5);
  const [large, small] = [hosts.slice(0, 3), hosts.slice(3)];
  network.split(
    large.map(({ ip }) => ip),
    small.map(({ ip }) => ip),
  );
  await world.pass(30_000);
  for (const [host, serving] of [
    [large[0], true],
    [small[0], false],
  ]) {
    const { health } = host.report;
    expect(health).toMatchObject({ status: 'failing', serving });
    expect(await shareThatFails((key) => host.get(key))).toBeCloseTo(health.unavailableShare, 1);
  }
});

test('a replica that waits to repair damage counts toward no quorum, in the verdict of every node', async () => {
  const { world, hosts } = await stage(4);
  const [sound, damaged, dead] = hosts;
  await fill(sound, 20);
  dead.kill();
  damaged.flipRecord([...damaged.stored().keys()].find((key) => key.startsWith('key')));
  damaged.kill();
  await damaged.start();
  await world.pass(10_000);
  const share = await shareThatFails((key) => sound.get(key));
  expect(share).toBeGreaterThan(0.2);
  for (const host of [sound, damaged]) {
    expect(conditionsOf(host)).toEqual(['no_quorum', 'members_down', 'damage']);
    expect(host.report.health.unavailableShare).toBeCloseTo(share, 1);
  }
  await dead.start();
  await untilFinds(sound);
});

test('full disks are known to every node, which all go on serving', async () => {
  const { hosts } = await stage(3);
  const [a, b, c] = hosts;
  fillDisk(b);
  await untilFinds(a, 'disk_full');
  expect(a.report.health).toMatchObject({ status: 'degraded', failuresTolerated: 0, unwritableShare: 0 });
  await a.put('key', 'v');
  fillDisk(c);
  await a.world.pass(10_000);
  for (const { report } of hosts) {
    expect(report.health).toMatchObject({ status: 'failing', summary: 'writes fail for all keys', serving: true });
  }
  await expect(a.put('key', 'w')).rejects.toThrow(/full disk/);
});

test('a wrong clock is told, and a slow link is not taken for one', async () => {
  const { world, hosts, network } = await stage(3);
  const [a, b, c] = hosts;
  network.lag(a.ip, c.ip, 2500);
  for (let second = 0; second < 20; second++) {
    await world.pass(1000);
    expect(hosts.flatMap(conditionsOf)).not.toContain('clocks_disagree');
  }
  network.heal();
  await untilFinds(a);
  b.machine.skewMs = -60_000;
  await untilFinds(a, 'clocks_disagree');
  expect(a.report.health.findings[0].message).toContain(`is 60 s ahead of that of ${b.name}`);
  b.machine.skewMs = 0;
  await untilFinds(a);
});

test('a certificate near its end is known to every node, and past it its node does not serve', async () => {
  const { world, hosts } = await stage(3);
  const [a, b] = hosts;
  const expiresAt = world.clock.wall() + 60_000;
  const expiry = () => ({ expiresAt, renewAt: expiresAt - 30_000, isAuthority: false });
  await b.stop();
  b.machine.environment.certificate = { requireFor() {}, warnings: () => [], expiry };
  await b.start();
  await untilFinds(a);
  await untilFinds(a, 'certificate_expiring');
  expect(b.report.health.serving).toBe(true);
  await untilFinds(a, 'certificate_expired');
  expect([a, b].map(({ report }) => report.health.serving)).toEqual([true, false]);
});

test('a node that waits for join says so, also after it has lost its disk', async () => {
  const { hosts } = await stage(3, { spares: 1 });
  const [, wiped, , spare] = hosts;
  wiped.crash();
  wiped.machine.drive.wipe(wiped.folder);
  await wiped.start();
  await wiped.world.until(() => wiped.report.problem, { everyMs: 100 });
  for (const { report, name } of [wiped, spare]) {
    const findings = [{ condition: 'outside', message: expect.stringContaining(`testclient ${name} join`) }];
    expect(report.health).toMatchObject({ status: 'failing', serving: false, findings });
  }
  // Such a cause may name folders and backups, which not everybody may know of.
  const seenBy = (grant) => checkedOperations(wiped.node.operations, grant);
  const confined = seenBy(new Grant('ada', 'read', [Buffer.from('ada/')]));
  expect(() => seenBy(new Grant('bob', 'read')).checkHealth()).toThrow(wiped.folder);
  for (const caller of [seenBy(STRANGER), confined]) expect(() => caller.checkHealth()).toThrow(/^Not a member/);
  expect(JSON.stringify(await stateOf(confined.cluster, undefined))).not.toContain(wiped.folder);

  await wiped.join();
  expect(conditionsOf(wiped)).toEqual(['rebuilding']);
  await untilFinds(wiped);
});

test('a node that stops does not serve', async () => {
  const [host] = (await stage(1)).hosts;
  await host.ask((node) => node.retire());
  expect(host.report.health).toMatchObject({ status: 'healthy', serving: false });
});

test('a partition to repair counts once, whatever keyspaces it has records in', async () => {
  const { world, hosts } = await stage(3);
  const [a, , away] = hosts;
  // An atomic operation leaves a promise beside the value.
  await a.put('key', 'v', { ...ALL, ifAbsent: true });
  away.kill();
  await untilSeenDown(a, away);
  await world.pass(30_000);
  expect(a.report.repairBacklog).toBe(1);
});

// Upgrades and the cluster's level, as stories in the simulator. test/upgrade/ runs the real releases.
import { expect, test } from 'vitest';
import { Upgrade } from '../../src/membership/changes/upgrade.js';
import { THIS_RELEASE } from '../../src/membership/state/releases.js';
import { Layout } from '../../src/membership/view/layout.js';
import { View } from '../../src/membership/view/view.js';
import { expectContents, fill, memberNames, namesOf, stage, untilSeenDown } from '../sim/faults/stage.js';

const OLD = { release: { version: '1.1.0', level: 2 } };
/** Long enough for every node to have probed every other several times. */
const A_WHILE_MS = 15_000;

const levelsOf = (hosts) => hosts.map(({ report }) => report.level.current);
const untilRaised = (hosts) =>
  hosts[0].world.until(() => levelsOf(hosts).every((level) => level === 3), { withinMs: 30_000, everyMs: 50 });

async function upgrade(...hosts) {
  for (const host of hosts) {
    await host.stop();
    host.settings.release = THIS_RELEASE;
    await host.start();
  }
}

const founder = { node: '10.0.0.1:9000', counter: 0, storeId: '0123456789abcdef', tokens: 128 };

test('a view has the fence and the digest that version 1.1.0 gives it, and levels merge by maximum', () => {
  const view = View.founded(founder, new Set(['fedcba9876543210']), 2);
  expect([view.fence, view.digest]).toEqual([183930142026954, 170802135054229]);
  expect(view.withLevel(3).fence).not.toBe(view.fence);
  expect([view.merge(view.withLevel(3)).level, view.withLevel(3).merge(view).level]).toEqual([3, 3]);
});

test('a feature is refused with the names of the nodes to upgrade, and allowed at its level', () => {
  const old = { ...founder, node: '10.0.0.2:9000', storeId: '1111111111111111' };
  const layout = Layout.of([founder, old]);
  const view = new View(layout, [{ layout, settled: true, drained: new Set() }], new Set());
  const changes = { listen: () => {} };
  const localNode = { self: founder.node, address: founder.node, view, coordinates: true, changes };
  const supported = { [founder.storeId]: 3, [old.storeId]: 2 };
  const levels = new Upgrade({ localNode, releases: { changes, levelOf: (storeId) => supported[storeId] } });
  const refusal = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });

  expect(() => levels.require('metadata')).toThrow(refusal('NOT_ALLOWED', 'Upgrade ringstore on 10.0.0.2:9000.'));
  supported[old.storeId] = 3;
  expect(() => levels.require('metadata')).toThrow(refusal('UNAVAILABLE', 'try again'));
  localNode.view = view.withLevel(3);
  expect([levels.allows('metadata'), levels.require('metadata')]).toEqual([true, undefined]);
});

test('a cluster that a new node founds is at level 3 from the start', async () => {
  const { hosts } = await stage(3);
  expect(hosts.map(({ report }) => report.level)).toEqual(Array(3).fill({ current: 3, supported: 3, waitingFor: [] }));
  expect(hosts[2].report.members.map(({ version }) => version)).toEqual(Array(3).fill(THIS_RELEASE.version));
});

test.each([1, 2, 3])('the level rises with the last upgrade, and no write is lost (seed %i)', async (seed) => {
  const { world, cluster, hosts } = await stage(4, { ...OLD, seed });
  const [first, , , last] = hosts;
  const contents = await fill(first, 20);
  await upgrade(...hosts.slice(0, 3));
  await world.pass(A_WHILE_MS);
  expect(first.report.level).toEqual({ current: 2, supported: 3, waitingFor: [last.name] });
  expect(first.report.members.at(-1).version).toBe('1.1.0');

  const upgraded = upgrade(last);
  // These writes run into the change of fence, and none of them may fail.
  for (let i = 0; i < 20 || !last.isUp || levelsOf(hosts).includes(2); i++) {
    await hosts[i % 3].put(`during-${i}`, (contents[`during-${i}`] = `value ${i}`));
  }
  await upgraded;
  await expectContents(cluster, contents);

  for (const host of hosts) host.crash();
  await first.start();
  expect(first.report.level.current).toBe(3);
});

test('an old member that is down holds the level back until it is evicted, and is then refused by name', async () => {
  const { world, cluster, hosts } = await stage(4, OLD);
  const [old, ...others] = hosts;
  const contents = await fill(old, 20);
  old.crash();
  await upgrade(...others);
  await world.pass(A_WHILE_MS);
  expect(others[0].report.level).toMatchObject({ current: 2, waitingFor: [old.name] });
  await others[0].evict(old);
  await untilRaised(others);

  await old.start();
  await expect(old.put('key-0', 'from an old node')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await world.until(() => others[0].report.problem?.includes(`Upgrade ringstore on ${old.name}.`), { everyMs: 100 });
  expect(levelsOf(hosts)).toEqual([2, 3, 3, 3]);

  await upgrade(old);
  await world.until(() => old.phase === 'outside', { everyMs: 100 });
  await old.join();
  await expectContents(cluster, contents);
  expect(levelsOf(hosts)).toEqual([3, 3, 3, 3]);
});

test('a member that was upgraded and is down does not hold the level back, even after the others restart', async () => {
  const { hosts } = await stage(3, OLD);
  const [a, b, away] = hosts;
  await upgrade(a, away);
  await a.world.pass(1000);
  away.crash();
  a.crash();
  await a.start();
  await upgrade(b);
  await untilRaised([a, b]);
  await away.start();
  await untilRaised(hosts);
});

test('the last old member can leave: the level waits until it has handed everything over', async () => {
  const { world, cluster, hosts } = await stage(4, OLD);
  const [old, ...others] = hosts;
  const contents = await fill(old, 20);
  await upgrade(...others);
  old.machine.drive.syncMs = 300;
  await old.leave();
  await world.until(() => old.phase === 'outside', { withinMs: 60_000, everyMs: 100 });
  await untilRaised(others);
  await expectContents(cluster, contents);
});

test.each([
  ['multicast', {}],
  ['seeds', { group: undefined }],
])('an old node that finds a cluster of level 3 by %s is refused by name', async (_, settings) => {
  const { cluster, hosts } = await stage(3, { spares: 1, ...settings });
  const old = hosts[3];
  await old.stop();
  await old.start(OLD);
  await expect(old.join()).rejects.toThrow(`Upgrade ringstore on ${old.name}.`);
  await cluster.settle();
  expect(memberNames(hosts[0])).toEqual(namesOf(hosts.slice(0, 3)));
});

test('a node does not start on the folder of a cluster above its level', async () => {
  const [host] = (await stage(1)).hosts;
  await host.stop();
  await expect(host.start(OLD)).rejects.toThrow('belongs to a cluster at level 3');
});

test('a new node that founded alone stays apart from an older cluster, says why, and can merge after the upgrade', async () => {
  const { world, cluster, hosts, network } = await stage(3, { ...OLD, spares: 1 });
  const [a, b, old, alone] = hosts;
  const contents = await fill(a, 10);
  await upgrade(a, b, alone);
  network.filter = (_, from, to) => from !== alone.ip && to !== alone.ip;
  await alone.join();
  Object.assign(contents, await fill(alone, 10, 'apart'));
  network.filter = () => true;

  await world.pass(A_WHILE_MS);
  expect([levelsOf(hosts), memberNames(a), memberNames(alone)]).toEqual([
    [2, 2, 2, 3],
    namesOf([a, b, old]),
    [alone.name],
  ]);
  for (const { report } of [a, alone]) expect(report.problem).toContain(`Upgrade ringstore on ${old.name}.`);
  await old.put('key-0', (contents['key-0'] = 'the old node still serves'));

  await upgrade(old);
  await world.until(() => alone.report.problem?.includes('both have keys'), { everyMs: 100 });
  await alone.join({ force: true });
  await expectContents(cluster, contents);
  expect([levelsOf(hosts), memberNames(a)]).toEqual([[3, 3, 3, 3], namesOf(hosts)]);
});

test('a new node joins a cluster of level 2, which stays at that level', async () => {
  const { world, cluster, hosts } = await stage(2, { ...OLD, spares: 1 });
  const [a, b, newcomer] = hosts;
  const contents = await fill(a, 10);
  await upgrade(newcomer);
  await newcomer.join();
  await expectContents(cluster, contents);
  b.crash();
  await untilSeenDown(newcomer, b);
  await world.pass(A_WHILE_MS);
  expect(newcomer.report.level).toEqual({ current: 2, supported: 3, waitingFor: namesOf([a, b]) });
});

// Nodes that change their addresses, as stories in the simulator.
import { expect, test } from 'vitest';
import { backUp, fileOf, holdersOf, remove, runFilesOf, stateOf } from '../backup/sim-client.js';
import { expectRestores, SIZE } from '../backup/sim-stage.js';
import { Client } from '../sim/client.js';
import {
  ALL,
  expectContents,
  fill,
  keyWhere,
  memberNames,
  namesOf,
  stage,
  untilSeenDown,
} from '../sim/faults/stage.js';

const A_WHILE_MS = 12_000;
const VALUE_BYTES = 100_000;
const stopAll = (hosts) => Promise.all(hosts.map((host) => host.stop()));
const startAll = (hosts, overrides?) => Promise.all(hosts.map((host) => host.start(overrides)));
const identityOf = ({ report: { storeId, counter }, entryName }) => ({ storeId, counter, entryName });
const outside = (problem) => ({ phase: 'outside', problem: expect.stringContaining(problem) });

async function move(cluster, hosts, ips?) {
  await stopAll(hosts);
  cluster.readdress(hosts, ips);
  await startAll(hosts);
  await cluster.settle(30_000);
}

/** For a host that has moved and then stopped. Each of the two made a checkpoint. */
const dropRecordOfMove = (host) => host.machine.drive.table(host.databasePath).dropBatch(1);

/** Gives the stopped spare a copy of the drive, or of an earlier snapshot of it. */
function copyDrive(from, spare, snapshot = from.machine.drive.snapshot()) {
  spare.machine.drive.restore(snapshot);
  spare.settings.movedFrom = from.name;
}

test.each([
  ['one node moves', (hosts) => [hosts.slice(0, 1)]],
  ['all nodes move', (hosts) => [hosts]],
  [
    'two nodes swap addresses',
    ([a, b]) => [
      [a, b],
      [b.ip, a.ip],
    ],
  ],
  ['each node takes the address of the next', (hosts) => [hosts, hosts.map((_, i) => hosts[(i + 1) % 5].ip)]],
])('%s, and no record is copied', async (_, plan) => {
  for (const group of [{}, { group: undefined }]) {
    const { world, cluster, hosts } = await stage(5, group);
    const contents = Object.fromEntries(Array.from({ length: 20 }, (_, i) => [`key-${i}`, `${i}`.padEnd(VALUE_BYTES)]));
    await Promise.all(Object.entries(contents).map(([key, value]) => hosts[0].put(key, value, ALL)));
    const describe = (host) => [identityOf(host), [...host.stored().keys()].sort()];
    const before = hosts.map(describe);
    const [movers, ips = movers.map(() => cluster.freshIp())] = plan(hosts);
    // Without multicast, one seed that all can reach is enough.
    const seeds = hosts[0].settings.group ? [] : [`${ips[0]}:9000`];
    for (const { settings } of hosts) settings.seeds = seeds;
    const ipsInUse = new Set([...hosts.map(({ ip }) => ip), ...ips]);
    const traffic = () => [...ipsInUse].reduce((sum, ip) => sum + world.network.trafficOf(ip).sent.bytes, 0);
    const sentBefore = traffic();
    await move(cluster, movers, ips);
    await world.pass(6000);

    // Each node holds about twelve values. What was sent is probes, views and digests.
    expect(traffic() - sentBefore).toBeLessThan(5 * VALUE_BYTES);
    expect(hosts.map(describe)).toEqual(before);
    for (const host of hosts) expect(memberNames(host).sort()).toEqual(namesOf(hosts).sort());
    await expectContents(cluster, { ...contents, ...(await fill(hosts[0], 10, 'later')) });
  }
});

test('the option can stay, or go, and a node can move on and back', async () => {
  const { cluster, hosts } = await stage(3);
  const [first, , host] = hosts;
  const contents = await fill(first, 10);
  const [identity, { ip, name }] = [identityOf(host), host];
  await host.stop();
  cluster.readdress([host]);
  for (const movedFrom of [name, name, 'auto', undefined]) {
    await host.start({ movedFrom });
    await cluster.settle();
    await host.stop();
  }
  await host.start();
  await move(cluster, [host]);
  await move(cluster, [host], [ip]);
  expect(host.report.name).toBeUndefined();
  expect(identityOf(host)).toEqual(identity);
  expect([...host.machine.drive.find('/data').entries.keys()]).toEqual([`${ip}_9000`]);
  expect(first.report.events.filter(({ event }) => event === 'changed address')).toHaveLength(3);
  await expectContents(cluster, contents);
});

test.each([false, true])('a start without the option names it, and does no harm (moved before: %s)', async (again) => {
  const { world, cluster, hosts } = await stage(1);
  const [host] = hosts;
  const contents = await fill(host, 5);
  if (again) await move(cluster, [host]);
  const old = host.name;
  await host.stop();
  cluster.readdress([host]);
  await host.start({ movedFrom: undefined, join: true });
  await world.pass(A_WHILE_MS);
  expect(host.report).toMatchObject(outside(`--moved-from ${old}`));
  await host.stop();
  await host.start();
  await expectContents(cluster, contents);
});

test('a folder at the new address that has lost its log is not taken for unused', async () => {
  const { cluster, hosts } = await stage(1);
  const [host] = hosts;
  await host.stop();
  cluster.readdress([host]);
  await host.start({ movedFrom: undefined });
  const { storeId } = host.report;
  await host.stop();
  const { drive } = host.machine;
  const segment = drive.files().find((file) => file.startsWith(`${host.current}/segments/`));
  drive.link([...drive.placeOf(segment), undefined]);
  await host.start();
  expect(host.report.storeId).toBe(storeId);
});

test('a power cut at any moment of a move loses nothing', async () => {
  const { world, cluster, hosts } = await stage(1);
  const [host] = hosts;
  const contents = await fill(host, 5);
  const identity = identityOf(host);
  for (let afterMs = 0, hasStarted = false; !hasStarted; afterMs += 2) {
    const { name } = host;
    await host.stop();
    cluster.readdress([host]);
    // A refusal comes at once, where silence would fill most of the start.
    world.network.powerOn(name.split(':')[0]);
    const started = host.start({ movedFrom: name }).catch(() => {});
    await world.pass(afterMs);
    hasStarted = host.node !== undefined;
    host.crash();
    await started;
    await host.start({ movedFrom: name });
    expect([identityOf(host), host.phase]).toEqual([identity, 'member']);
  }
  await expectContents(cluster, contents);
});

test.each(['before', 'after'])(
  'a newcomer that comes to a vacated address %s the move takes a fresh name',
  async (when) => {
    const { world, cluster, hosts } = await stage(3);
    const [first, , mover] = hosts;
    const contents = await fill(first, 30);
    const [identity, { ip, name }] = [identityOf(mover), mover];
    await mover.stop();
    cluster.readdress([mover]);
    if (when === 'after') await mover.start().then(() => cluster.settle());
    const newcomer = await cluster.startAt(ip, { join: true });
    await world.pass(A_WHILE_MS);
    if (when === 'before') expect(newcomer.phase).toBe('outside');
    await mover.start();
    await world.until(() => newcomer.phase === 'member', { withinMs: 30_000, everyMs: 100 });
    await expectContents(cluster, contents);
    expect(identityOf(mover)).toEqual(identity);
    expect(newcomer.report).toMatchObject({ node: name, name: `${name}~2`, counter: 0 });

    // Its name also serves where nodes name each other: in a large value, and after a move of its own.
    await newcomer.put('large', (contents.large = 'x'.repeat(100_000)), ALL);
    await move(cluster, [newcomer]);
    await expectContents(cluster, contents);
  },
);

test.each([1, 3])(
  'a cluster that was founded at an address that one of %i has vacated says why it stays apart',
  async (size) => {
    const { world, cluster, hosts, network } = await stage(size);
    const [first, mover] = [hosts[0], hosts.at(-1)];
    const contents = await fill(first, 10);
    const { ip, name } = mover;
    await move(cluster, [mover]);
    const others = [...hosts];
    network.split([ip], others);
    const founder = await cluster.startAt(ip, { seeds: [] });
    await founder.join();
    network.heal();
    await world.pass(A_WHILE_MS);
    expect(founder.report.problem).toContain(`${name} has founded a cluster of one`);
    expect(others.map(({ report }) => report.problem).join()).toContain(`both first joined as ${name}`);
    expect(memberNames(first)).toEqual(namesOf(others));
    expect(await mover.get('key-0')).toBe(contents['key-0']);
    await founder.stop();
    await expectContents(cluster, contents);
  },
);

test('a node that has moved can lose its disk, leave and be evicted, all by its present address', async () => {
  const { world, cluster, hosts } = await stage(4);
  const [first, , , host] = hosts;
  const contents = await fill(first, 30);
  const { name } = host;
  await move(cluster, [host]);

  host.crash();
  host.machine.drive.wipe();
  await host.start({ join: true });
  await world.pass(A_WHILE_MS);
  expect(host.report).toMatchObject(outside('lacks the data'));
  await host.join();
  await expectContents(cluster, contents);
  expect(host.report).toMatchObject({ name, counter: 2 });

  await host.leave();
  await expectContents(cluster, contents);
  await host.join();
  await cluster.settle();
  expect(host.report).toMatchObject({ name, counter: 4 });

  host.crash();
  await expect(first.evict({ name })).rejects.toThrow(`has moved to ${host.name}`);
  await first.evict(host);
  await expectContents(cluster, contents);
});

test('a node can move to the address of a dead member, which is then the one to be evicted', async () => {
  const { world, cluster, hosts } = await stage(4);
  const [first, , mover, dead] = hosts;
  const contents = await fill(first, 30);
  const { ip } = dead;
  await stopAll([mover, dead]);
  cluster.readdress([mover, dead], [ip, cluster.freshIp()]);
  await mover.start();
  await world.pass(A_WHILE_MS);
  const there = ({ members }) => members.filter(({ node }) => node === mover.name).map(({ up }) => up);
  expect(there(first.report)).toEqual([true, false]);
  expect(there(first.node.operations.cluster.ring())).toEqual([true]);
  await first.evict(mover);
  await expectContents(cluster, contents);
  expect(mover.phase).toBe('member');
});

test('a copy stays out while the old address serves the store, and leaves its folder as it was', async () => {
  const { world, cluster, hosts } = await stage(3, { spares: 1 });
  const [first, , original, copy] = hosts;
  const contents = await fill(first, 10);
  await copy.stop();
  copyDrive(original, copy);
  await copy.start({ join: true });
  await world.pass(A_WHILE_MS);
  expect(copy.report).toMatchObject(outside(`${original.name} still serves that store`));
  await expect(copy.join({ force: true })).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
  expect(copy.machine.drive.find(original.folder)).toBeDefined();
  await expectContents(cluster, contents);
  expect(original.phase).toBe('member');
});

test.each(['is cut off from it', 'is down'])('an old copy does not displace an original that %s', async (how) => {
  const { world, cluster, hosts, network } = await stage(3, { spares: 1 });
  const [first, , original, copy] = hosts;
  const snapshot = original.machine.drive.snapshot();
  const contents = await fill(first, 10);
  await world.pass(A_WHILE_MS);
  await copy.stop();
  copyDrive(original, copy, snapshot);
  if (how === 'is down') await original.stop();
  else network.split([copy], [original]);
  await copy.start();
  await world.pass(A_WHILE_MS);
  expect(copy.phase).toBe('outside');
  await original.start();
  await expectContents(cluster, contents);
  expect(memberNames(first)).toContain(original.name);
});

test('the folder that was left behind stays out, also when it comes up at yet another address', async () => {
  const { world, cluster, hosts } = await stage(3, { spares: 1 });
  const [first, , original, copy] = hosts;
  await stopAll([original, copy]);
  copyDrive(original, copy);
  await copy.start();
  await cluster.settle();
  const contents = await fill(first, 10);
  for (let starts = 0; starts < 2; starts++) {
    await original.start({ join: true });
    await world.pass(A_WHILE_MS);
    expect(original.report).toMatchObject(outside(`has moved to ${copy.name}`));
    await expect(original.join({ force: true })).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
    await original.stop();
    cluster.readdress([original]);
  }
  await expectContents(cluster, contents);
  expect(copy.phase).toBe('member');
});

test.each(['stays', 'moves again'])(
  'a store whose disk drops the record of its move, and that %s, is repaired',
  async (what) => {
    const { cluster, hosts } = await stage(3);
    const [first, , host] = hosts;
    await move(cluster, [host]);
    const contents = await fill(first, 3);
    await host.stop();
    dropRecordOfMove(host);
    if (what === 'moves again') cluster.readdress([host]);
    await host.start();
    await expectContents(cluster, contents);
    expect(host.phase).toBe('member');
  },
);

test('a copy that has lost the record of a move stays out while the new address serves the store', async () => {
  const { world, cluster, hosts } = await stage(3, { spares: 1 });
  const [first, , original, copy] = hosts;
  await move(cluster, [original]);
  const contents = await fill(first, 3);
  await stopAll([original, copy]);
  const sound = original.machine.drive.snapshot();
  dropRecordOfMove(original);
  copyDrive(original, copy);
  original.machine.drive.restore(sound);
  await original.start();
  await copy.start({ join: true });
  await world.pass(A_WHILE_MS);
  expect(copy.report).toMatchObject(outside(`${original.name} still serves that store`));
  await copy.stop();
  await expectContents(cluster, contents);
});

test('the only member moves, and machines from one image get store ids of their own', async () => {
  const { cluster, hosts } = await stage(1, { spares: 1 });
  const contents = await fill(hosts[0], 5);
  const before = hosts.map(({ report }) => report.storeId);
  await move(cluster, hosts);
  expect(hosts.map(({ report }, i) => report.storeId === before[i])).toEqual([true, false]);
  await expectContents(cluster, contents);
});

test('backups keep their holders and their home', async () => {
  const { world, cluster, hosts } = await stage(4);
  const [home, other] = hosts;
  const file = fileOf('file', SIZE, 2);
  const { id } = await backUp(home, file);
  const holders = holdersOf(hosts, id, SIZE).map((some) => some.map((host) => hosts.indexOf(host)));
  await move(
    cluster,
    hosts,
    hosts.map((_, i) => hosts[(i + 1) % 4].ip),
  );
  await world.pass(A_WHILE_MS);

  expect(holdersOf(hosts, id, SIZE).map((some) => some.map((host) => hosts.indexOf(host)))).toEqual(holders);
  await expectRestores(other, file);
  expect(await other.ask(({ backups }) => backups.list())).toMatchObject([{ id, home: home.name }]);
  expect((await stateOf(home)).files).toMatchObject([{ id, spans: [{ degree: 2 }] }]);
  await other.leave();
  await cluster.settle();
  await world.until(() => holdersOf(hosts, id, SIZE).every(({ length }) => length === 2), { everyMs: 100 });
  expect(runFilesOf(home)).toEqual([]);
  await remove(home, 'file');
  await world.until(() => hosts.every((host) => runFilesOf(host).length === 0), { everyMs: 100 });
});

test('redirects, locate, errors and the library use the present addresses', async () => {
  const { world, cluster, hosts } = await stage(5);
  const [first] = hosts;
  const early = await new Client(world, '10.1.0.1').connect([first]);
  await move(cluster, hosts.slice(1));
  const key = keyWhere((one) => !cluster.replicasOf(one).includes(first));
  const replicas = cluster.replicasOf(key);

  expect(await first.ask(({ operations }) => operations.keys.redirectFor(Buffer.from(key)))).toBe(replicas[0].name);
  const located = await first.ask(({ operations }) => operations.keys.locate(Buffer.from(key)));
  expect(located.replicas.map(({ node }) => node)).toEqual(namesOf(replicas));

  const late = await new Client(world, '10.1.0.2').connect([first]);
  const reached = () =>
    [...world.network.sockets].filter(({ process }) => process.ip === late.ip).map((one) => one.remoteIp);
  const before = reached().length;
  await late.put(key, 'value');
  expect(reached().slice(before)).toEqual([replicas[0].ip]);
  expect(await early.get(key)).toBe('value');

  await stopAll(replicas.slice(0, 2));
  await untilSeenDown(first, ...replicas.slice(0, 2));
  await expect(first.get(key)).rejects.toThrow(`${replicas[0].name} refused the connection`);
});

test('a leaver that slept while all members moved finds them through a seed', async () => {
  const { world, cluster, hosts } = await stage(4, { group: undefined });
  const [leaver, ...members] = hosts;
  const contents = await fill(leaver, 10);
  await leaver.leave();
  await world.until(() => members.every((host) => host.report.members.length === 3), { everyMs: 1 });
  leaver.crash();
  await cluster.settle();
  const ips = members.map(() => cluster.freshIp());
  for (const { settings } of hosts) settings.seeds = [`${ips[0]}:9000`];
  await move(cluster, members, ips);
  await leaver.start();
  expect(leaver.phase).toBe('leaving');
  await expectContents(cluster, contents);
  expect(leaver.stored().size).toBe(0);
});

test('a seed leads to members that have moved, also at the address of a node that has left', async () => {
  const { cluster, hosts } = await stage(4, { group: undefined });
  const [gone, sleeper, ...movers] = hosts;
  const contents = await fill(sleeper, 10);
  await gone.leave();
  await cluster.settle();
  await stopAll([gone, sleeper]);
  const { ip, name } = gone;
  cluster.readdress([gone]);
  for (const { settings } of hosts) settings.seeds = [name];
  await stopAll(hosts.slice(2));
  cluster.readdress([sleeper, ...movers], [cluster.freshIp(), ip, cluster.freshIp()]);
  await startAll([sleeper, ...movers]);
  await expectContents(cluster, contents);
});

test('an I/O error in the search for the old folder fails the start, and the next start moves the store', async () => {
  const { cluster, hosts } = await stage(3);
  const [host] = hosts;
  const identity = identityOf(host);
  await host.stop();
  cluster.readdress([host]);
  // The first listing is that of the node's own folder.
  host.machine.drive.failOnce('list', 1);
  await expect(host.start()).rejects.toMatchObject({
    code: 'LOCAL_FILE',
    message: expect.stringContaining('i/o error'),
  });
  await host.start();
  await cluster.settle();
  expect(identityOf(host)).toEqual(identity);
});

test('an I/O error in the search for old folders does not let a moved node join as a newcomer', async () => {
  const { cluster, hosts } = await stage(3);
  const [host] = hosts;
  await host.stop();
  cluster.readdress([host]);
  await host.start({ movedFrom: undefined });
  // Workers list folders too, so the fault is aimed at the data directory.
  const { disk } = host.machine.environment;
  const { list } = disk;
  disk.list = (folder) =>
    folder === host.settings.dataDir
      ? Promise.reject(Object.assign(new Error('i/o error'), { code: 'EIO' }))
      : list(folder);
  await expect(host.join()).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: expect.stringContaining('i/o error'),
  });
  expect(host.phase).toBe('outside');
});

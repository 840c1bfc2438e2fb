// How changes to users reach the nodes, as stories in the simulator. Its clock is virtual, so these may assert times.
import { expect, test } from 'vitest';
import { expectContents, fill, stage, untilSeenDown } from '../sim/faults/stage.js';
import { add, admitted, remove, visit } from './visitors.js';

test('a user can log in at every node once it is added, and at none once it is removed, also after a power cut', async () => {
  const { hosts, cluster } = await stage(5);
  const root = await add(hosts[0], 'root');
  const secret = await add(hosts[1], 'shop', 'write');
  expect(await admitted(hosts, secret)).toEqual(Array(5).fill(true));
  await remove(hosts[2], 'shop');
  expect(await admitted(hosts, secret)).toEqual(Array(5).fill(false));

  for (const host of hosts) host.crash();
  for (const host of hosts) {
    await host.start();
    expect([
      ...(await admitted([host], root)),
      ...(await admitted([host], secret)),
      ...(await admitted([host])),
    ]).toEqual([true, false, false]);
    host.crash();
  }
  await Promise.all(hosts.map((host) => host.start()));
  await cluster.settle();
  expect(hosts[0].machine.drive.find(`${hosts[0].folder}/users`).bytes.includes(root)).toBe(false);
});

test.each([1, 2, 3])(
  'a node that is cut off goes by what it knew, and closes a removed user within 5 s of its return (seed %i)',
  async (seed) => {
    const { world, hosts, network } = await stage(5, { seed });
    const [near, far] = [hosts[0], hosts[4]];
    await add(near, 'root');
    const secret = await add(near, 'shop', 'write');
    const [atNear, atFar] = [await visit(near, secret), await visit(far, secret)];

    network.split(
      [far.ip],
      hosts.slice(0, 4).map(({ ip }) => ip),
    );
    await untilSeenDown(far, ...hosts.slice(0, 4));
    await expect(remove(far, 'shop')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await remove(near, 'shop');
    expect([atNear.closed, atFar.closed, ...(await admitted([far], secret))]).toEqual([true, false, true]);

    network.heal();
    await world.until(() => atFar.closed, { withinMs: 5000, everyMs: 50 });
    expect(await admitted(hosts, secret)).toEqual(Array(5).fill(false));
  },
);

test('a node that was stopped during a removal knows of it when it has started', async () => {
  const { hosts } = await stage(3);
  await add(hosts[0], 'root');
  const secret = await add(hosts[0], 'shop', 'write');
  await hosts[2].stop();
  await remove(hosts[0], 'shop');
  await hosts[2].start();
  expect(await admitted([hosts[2]], secret)).toEqual([false]);
});

test('a restarted node takes no connection while it waits to hear of a removal', async () => {
  const { world, hosts, network } = await stage(3);
  const [a, b, restarted] = hosts;
  await add(a, 'root');
  const secret = await add(a, 'shop', 'write');
  await restarted.stop();
  await remove(a, 'shop');
  for (const other of [a, b]) network.lag(other, restarted, 100);

  const answers = new Set();
  const client = world.machine('10.0.9.9').environment.network;
  function logIn() {
    const connection = client.connect(restarted.name);
    const data = (bytes) => (answers.add(String(bytes).slice(0, 3)), connection.destroy());
    connection.attach({ data, drain: () => {}, close: () => {} });
    connection.write(Buffer.from(`AUTH shop ${secret}\r\n`));
    return answers.has('403');
  }
  await Promise.all([restarted.start(), world.until(logIn, { everyMs: 20 })]);
  expect([...answers]).toEqual(['403']);
});

test('a joiner is closed to strangers before it serves, and the users outlast all first members', async () => {
  const { hosts, cluster } = await stage(1, { spares: 1 });
  const [founder, joiner] = hosts;
  const secret = await add(founder, 'root');
  await joiner.join();
  joiner.crash();
  founder.crash();
  await joiner.start();
  expect(await admitted([joiner])).toEqual([false]);
  await founder.start();
  await cluster.settle();
  await founder.leave();
  await cluster.settle();
  await founder.stop();
  expect([...(await admitted([joiner], secret)), ...(await admitted([joiner]))]).toEqual([true, false]);
});

test.each([1, 2, 3])(
  'an open cluster that merges with one that has users is closed before it can reach their data (seed %i)',
  async (seed) => {
    const { world, hosts, network } = await stage(2, { spares: 3, seed });
    const [closed, open] = [hosts.slice(0, 2), hosts.slice(2)];
    await add(closed[0], 'root');
    network.split(closed, open);
    for (const host of open) {
      await host.stop();
      await host.start({ seeds: [] });
      await host.join();
    }
    expect(await admitted(open)).toEqual([true, true, true]);

    network.heal();
    const hasMerged = ({ report }) => report.members.length === hosts.length;
    const exposed = new Set();
    const watch = () => {
      for (const host of open) if (hasMerged(host) && host.report.access.users === 0) exposed.add(host.name);
      return hosts.every(hasMerged);
    };
    await world.until(watch, { everyMs: 5 });
    expect([...exposed]).toEqual([]);
    expect(await admitted(hosts)).toEqual(Array(5).fill(false));
  },
);

test.each([1, 2, 3])(
  'of several nodes that add one name at once, at most one gives a secret that works (seed %i)',
  async (seed) => {
    const { hosts } = await stage(5, { seed });
    const outcomes = await Promise.allSettled(hosts.map((host) => add(host, 'root')));
    const secrets = outcomes.flatMap(({ value }) => value ?? []);
    expect(secrets.length).toBeLessThanOrEqual(1);
    expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual(Array(5 - secrets.length).fill('CONFLICT'));
    expect(hosts.map(({ report }) => report.access.users)).toEqual(Array(5).fill(secrets.length));
  },
);

test('users follow nodes that change their addresses and their zones at once, and so does a removal', async () => {
  const { world, hosts, cluster } = await stage(4);
  const root = await add(hosts[0], 'root');
  const secret = await add(hosts[0], 'shop', 'write');
  const contents = await fill(hosts[0], 20);
  await hosts[3].stop();
  await remove(hosts[0], 'shop');
  await Promise.all(hosts.slice(0, 3).map((host) => host.stop()));
  cluster.readdress(hosts, [...hosts.slice(1).map(({ ip }) => ip), cluster.freshIp()]);
  for (const [i, { settings }] of hosts.entries()) settings.zone = `rack-${i % 3}`;
  await Promise.all(hosts.map((host) => host.start()));
  await world.until(() => hosts.every(({ report }) => report.access.users === 1), { withinMs: 10_000, everyMs: 50 });
  await expectContents(cluster, contents);
  expect([await admitted(hosts, root), await admitted(hosts, secret)]).toEqual([
    Array(4).fill(true),
    Array(4).fill(false),
  ]);
});

test('without certificates an admin comes first and goes last, and then the cluster is open again', async () => {
  const { hosts } = await stage(1);
  const [host] = hosts;
  await expect(add(host, 'shop', 'write')).rejects.toThrow('the first user must be an admin');
  await add(host, 'root');
  await add(host, 'shop', 'write');
  await expect(remove(host, 'root')).rejects.toThrow('the last admin');
  await expect(remove(host, 'nobody')).rejects.toMatchObject({ code: 'NOT_FOUND' });
  await remove(host, 'shop');
  await remove(host, 'root');
  expect(await admitted(hosts)).toEqual([true]);
});

test('a node whose table is damaged does not start, since it would let everybody in', async () => {
  const { hosts } = await stage(1);
  await add(hosts[0], 'root');
  await hosts[0].stop();
  const file = hosts[0].machine.drive.find(`${hosts[0].folder}/users`);
  file.settle(file.bytes.subarray(0, 50));
  await expect(hosts[0].start()).rejects.toMatchObject({ code: 'DAMAGED' });
});

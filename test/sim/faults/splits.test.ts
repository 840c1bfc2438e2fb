import { describe, expect, test } from 'vitest';
import { Cluster } from '../cluster.js';
import { World } from '../world/world.js';
import { expectContents, fill, keyWhere, memberNames, namesOf, ONE, stage, untilSeenDown } from './stage.js';

function expectOneCluster(hosts) {
  for (const host of hosts) expect(memberNames(host)).toEqual(namesOf(hosts));
}

describe.each([
  ['multicast', {}],
  ['seeds', { group: undefined }],
])('with %s, a split network heals into one cluster whose replicas agree', (_, settings) => {
  test('after writes and joins on both sides', async () => {
    const { world, network, cluster, hosts } = await stage(5, { ...settings, spares: 2 });
    const [a, b, c, d, e, joinsLeft, joinsRight] = hosts;
    const key = keyWhere((one) => cluster.replicasOf(one).filter((host) => [a, b, c].includes(host)).length === 2);
    network.split([a, b, c, joinsLeft], [d, e, joinsRight]);
    await untilSeenDown(d, a, b, c);
    await a.put(key, 'from the majority');
    await expect(d.put(key, 'from the minority')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await a.put('contested', 'earlier', ONE);
    await world.pass(100);
    await d.put('contested', 'later', ONE);
    await Promise.all([joinsLeft.join(), joinsRight.join()]);
    await world.pass(20_000);

    network.heal();
    await expectContents(cluster, { [key]: 'from the majority', contested: 'later' });
    expectOneCluster(hosts);
  });

  test('after each side founded a cluster of its own', async () => {
    const world = new World();
    const cluster = new Cluster(world, settings);
    const hosts = await cluster.start(5);
    const sides = [hosts.slice(0, 2), hosts.slice(2)];
    world.network.split(...sides);
    const contents = {};
    for (const [founder, ...others] of sides) {
      await founder.join({ force: true });
      for (const host of others) await host.join();
      await world.until(() => [founder, ...others].every((host) => host.report.settled), { everyMs: 100 });
      Object.assign(contents, await fill(founder, 10, founder.ip));
    }

    world.network.heal();
    await expectContents(cluster, contents);
    expectOneCluster(hosts);
  });
});

test.each([2, 3, 6])('%i nodes that found a cluster at the same moment end up in one', async (count) => {
  const cluster = new Cluster(new World(count));
  const hosts = await cluster.start(count);
  await Promise.all(hosts.map((host) => host.join().then(() => host.put(host.ip, 'early', ONE))));
  await expectContents(cluster, Object.fromEntries(hosts.map(({ ip }) => [ip, 'early'])));
  expectOneCluster(hosts);
});

describe('--evict-after', () => {
  test("evicts from the majority's side only", async () => {
    const { world, network, cluster, hosts } = await stage(5, { evictAfterMs: 5000 });
    const contents = await fill(hosts[0], 20);
    const [minority, majority] = [hosts.slice(0, 2), hosts.slice(2)];
    network.split(minority, majority);
    await world.pass(60_000);
    expectOneCluster(majority);
    for (const host of minority) expect(memberNames(host)).toEqual(namesOf(hosts));

    network.heal();
    await expectContents(cluster, contents);
    expect(namesOf(cluster.members())).toEqual(namesOf(majority));
  });

  test('evicts nobody when the sides are equal', async () => {
    const { world, network, hosts } = await stage(4, { evictAfterMs: 5000 });
    network.split(hosts.slice(0, 2), hosts.slice(2));
    await world.pass(60_000);
    expectOneCluster(hosts);
  });
});

describe('the last to leave keeps the data', () => {
  test('says so, and brings it along when it next joins', async () => {
    const { world, cluster, hosts } = await stage(2);
    const [first, last] = hosts;
    const contents = await fill(first, 10);
    await first.leave();
    await cluster.settle();
    expect((await last.leave()).notice).toMatch(/keeps it/);
    await world.pass(20_000);
    expect([last.phase, last.movement.finished, last.stored().size]).toEqual(['outside', true, 10]);

    await last.stop();
    await last.start();
    await last.join();
    await first.join();
    await expectContents(cluster, contents);
  });

  test('also when all leave at once', async () => {
    const { world, cluster, hosts } = await stage(4);
    const contents = await fill(hosts[0], 20);
    await Promise.all(hosts.map((host) => host.leave()));
    await world.until(() => hosts.every((host) => host.movement.finished), { everyMs: 100 });

    for (const host of hosts) await host.join();
    await expectContents(cluster, contents);
  });
});

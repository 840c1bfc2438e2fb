import { describe, expect, test } from 'vitest';
import { ALL, expectContents, fill, memberNames, namesOf, stage } from './stage.js';

const UNAVAILABLE = { code: 'UNAVAILABLE' };

/** Leaves the newest value of "key" on the first and the last node only, and both of them down. */
async function writeBehindTheBackOf({ hosts: [holder, stale, victim] }) {
  stale.kill();
  await holder.put('key', 'new');
  holder.kill();
  victim.crash();
}

describe.each([
  ['comes back empty under its old address', ({ machine }) => machine.drive.wipe(), /lacks the data/],
  ['cannot open its database', (host) => (host.machine.drive.table(host.databasePath).unopenable = true), /damaged/],
])('a node that %s', (_, spoil, reason) => {
  test('does not vote, can rejoin, and is listed once', async () => {
    const story = await stage(3);
    const { world, cluster, hosts } = story;
    const [holder, stale, victim] = hosts;
    const contents = await fill(holder, 20);
    await holder.put('key', 'old', ALL);
    await writeBehindTheBackOf(story);
    spoil(victim);
    await Promise.all([stale.start(), victim.start()]);
    await world.pass(5000);
    expect(victim.report).toMatchObject({ phase: 'outside', problem: expect.stringMatching(reason) });
    await expect(stale.get('key')).rejects.toMatchObject(UNAVAILABLE);

    await victim.join();
    await world.pass(5000);
    await expect(stale.get('key')).rejects.toMatchObject(UNAVAILABLE);

    await holder.start();
    await expectContents(cluster, { ...contents, key: 'new' });
    for (const host of hosts) expect(memberNames(host)).toEqual(namesOf(hosts));
    expect(victim.report.counter).toBe(2);
  });
});

describe('a quorum does not shrink unnoticed', () => {
  test('by a disk restored from an old snapshot', async () => {
    const story = await stage(3);
    const { world, cluster, hosts } = story;
    const [holder, stale, victim] = hosts;
    await holder.put('key', 'old', ALL);
    const snapshot = victim.machine.drive.snapshot();
    await world.pass(10_000);
    await writeBehindTheBackOf(story);
    victim.machine.drive.restore(snapshot);
    await Promise.all([stale.start(), victim.start()]);
    await world.pass(5000);
    expect(victim.report).toMatchObject({ phase: 'outside', problem: expect.stringMatching(/older than/) });
    await expect(stale.get('key')).rejects.toMatchObject(UNAVAILABLE);

    await holder.start();
    await victim.join();
    await expectContents(cluster, { key: 'new' });
  });

  test('by two evictions on the two sides of a split', async () => {
    const { world, network, cluster, hosts } = await stage(5);
    const [a, b, c] = cluster.replicasOf('key');
    const [d, e] = hosts.filter((host) => ![a, b, c].includes(host));
    await a.put('key', 'old', ALL);
    network.split([a, b, d], [c, e]);
    await a.put('key', 'new');
    await d.evict(c);
    await e.evict(a);
    await e.evict(b);
    await world.pass(20_000);
    await expect(c.get('key')).rejects.toMatchObject(UNAVAILABLE);
    await expect(c.put('key', 'from the minority')).rejects.toMatchObject(UNAVAILABLE);
    expect(await a.get('key')).toBe('new');

    network.heal();
    await expectContents(cluster, { key: 'new' });
    expect(namesOf(cluster.members())).toEqual(namesOf([d, e]));
  });

  test('by a second empty disk, unless the join is forced', async () => {
    const { cluster, hosts } = await stage(3);
    const [survivor, ...victims] = hosts;
    const contents = await fill(survivor, 10);
    for (const host of victims) host.crash();
    for (const { machine } of victims) machine.drive.wipe();
    await Promise.all(victims.map((host) => host.start()));
    await victims[0].join();
    await expect(victims[1].join()).rejects.toMatchObject({ code: 'NOT_ALLOWED' });

    await victims[1].join({ force: true });
    await expectContents(cluster, contents);
  });
});

test('a whole cluster can be restored from snapshots of different ages, with --accept-rollback', async () => {
  const { world, cluster, hosts } = await stage(3);
  const contents = await fill(hosts[0], 10);
  const snapshots = [];
  for (const { machine } of hosts) {
    snapshots.push(machine.drive.snapshot());
    await world.pass(10_000);
  }
  await hosts[0].put('later', 'not in any snapshot');
  for (const host of hosts) host.crash();
  hosts.forEach(({ machine }, i) => machine.drive.restore(snapshots[i]));
  await Promise.all(hosts.map((host) => host.start({ acceptRollback: true })));
  await expectContents(cluster, contents);
});

import { describe, expect, test } from 'vitest';
import { tolerate } from '../storm/operator.js';
import { ALL, expectContents, keyWhere, stage, untilSeenDown } from './stage.js';

/** Many times the tombstone grace. */
const LONG_MS = 60_000;

describe('a deleted key does not return', () => {
  test('by way of a replica that was away', async () => {
    const { world, cluster, hosts } = await stage(3);
    const [a, , away] = hosts;
    await a.put('doomed', 'old', ALL);
    await a.put('kept', 'still here', ALL);
    away.crash();
    await a.delete('doomed');
    await world.pass(LONG_MS);
    expect(a.report.tombstones).toBe(1);

    await away.start();
    expect(await away.get('doomed')).toBeUndefined();
    await expectContents(cluster, { kept: 'still here' });
  });

  test('by way of a replica that was evicted while it was away', async () => {
    const { world, cluster, hosts } = await stage(4);
    const [a, , away] = cluster.replicasOf('doomed');
    await a.put('doomed', 'old', ALL);
    away.kill();
    await a.delete('doomed');
    await a.evict(away);
    await expectContents(cluster, {});

    await away.start();
    await world.until(() => away.phase === 'outside', { everyMs: 100 });
    await away.join();
    await expectContents(cluster, {});
    expect(cluster.members()).toHaveLength(hosts.length);
  });

  test('by way of an old hint', async () => {
    const { world, cluster, hosts } = await stage(4);
    const replicas = cluster.replicasOf('doomed');
    const [a, , down] = replicas;
    const standIn = hosts.find((host) => !replicas.includes(host));
    down.kill();
    await untilSeenDown(a, down);
    await a.put('doomed', 'old');
    await world.until(() => standIn.stored().has('doomed'), { everyMs: 10 });
    standIn.crash();
    await down.start();
    await a.delete('doomed');
    await world.pass(LONG_MS);

    await standIn.start();
    await expectContents(cluster, {});
  });

  test('by way of a former owner', async () => {
    const { world, cluster, hosts } = await stage(3, { spares: 1 });
    const [a, , former, joiner] = hosts;
    const key = keyWhere((one) => cluster.replicasOf(one, hosts.slice(0, 3))[0] === former);
    await a.put(key, 'old', ALL);
    await former.leave();
    former.crash();
    await joiner.join();
    await cluster.settle();
    await a.delete(key);
    await expectContents(cluster, {});
    await world.pass(LONG_MS);

    expect(former.stored().has(key)).toBe(true);
    await former.start();
    await expectContents(cluster, {});
    expect(former.stored().size).toBe(0);
  });
});

describe('a node that slept through a purge brings no deleted key to one that has not heard of it', () => {
  const DEPARTURES = {
    async left(former) {
      await former.leave();
      former.crash();
    },
    async 'was evicted'(former, member) {
      former.crash();
      await member.evict(former);
    },
  };
  /** Each starts the former replica too, which is the only node that can tell the newcomer about the cluster. */
  const ARRIVALS = {
    async joins(former, spare) {
      await former.start();
      await spare.join();
    },
    async 'founds a cluster that merges'(former, spare) {
      await spare.join();
      // Its own horizon passes the delete, and says nothing about it.
      await spare.world.pass(10_000);
      await former.start();
      // Once it has heard a member, it takes force to merge with a cluster of which most are frozen.
      await spare.world.pass(5000);
      await spare.join({ force: true });
    },
    async 'replaces a lost disk'(former, _, member) {
      member.crash();
      member.machine.drive.wipe();
      await Promise.all([former.start(), member.start()]);
      // With the others frozen, nobody can say which backups its disk held.
      await member.join({ force: true });
    },
  };
  const cases = Object.keys(DEPARTURES).flatMap((went) => Object.keys(ARRIVALS).map((comes) => [went, comes]));

  test.each(cases)('when it %s, and the other %s', async (went, comes) => {
    const { world, cluster, hosts } = await stage(4, { spares: 1 });
    const [members, spare] = [hosts.slice(0, 4), hosts[4]];
    const [a, b, former] = members;
    const key = keyWhere((one) => {
      const [before, after] = [cluster.replicasOf(one, members), cluster.replicasOf(one, hosts)];
      return [b, former].every((host) => before.includes(host)) && [b, spare].every((host) => after.includes(host));
    });
    await a.put(key, 'old', ALL);
    await a.put('kept', 'still here', ALL);
    await DEPARTURES[went](former, a);
    await a.delete(key);
    await expectContents(cluster, { kept: 'still here' });
    expect(former.stored().has(key)).toBe(true);

    const informed = cluster.members();
    for (const { machine } of informed) machine.freeze();
    await ARRIVALS[comes](former, spare, b);
    await world.pass(20_000);
    for (const { machine } of informed) machine.thaw();
    for (const giveUpAt = world.now + 300; world.now < giveUpAt && former.phase !== 'outside'; await world.pass(1)) {
      const [value, keys] = await Promise.all([former.get(key).catch(tolerate), former.list().catch(tolerate)]);
      expect(value).toBeUndefined();
      expect(keys ?? []).not.toContain(key);
    }
    await world.until(() => former.phase === 'outside', { everyMs: 100 });
    await expectContents(cluster, { kept: 'still here' });
  });
});

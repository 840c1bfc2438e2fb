import { describe, expect, test } from 'vitest';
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

import { describe, expect, test } from 'vitest';
import { expectContents, HOUR_MS, stage } from './stage.js';

describe('clocks do not decide which write wins', () => {
  test('when they differ by hours', async () => {
    const { cluster, hosts } = await stage(3);
    const [ahead, right, behind] = hosts;
    ahead.machine.skewMs = 5 * HOUR_MS;
    behind.machine.skewMs = -5 * HOUR_MS;
    for (const writer of [ahead, right, behind]) {
      await writer.put('key', writer.name);
      expect(await ahead.get('key')).toBe(writer.name);
    }
    await ahead.put('doomed', 'from the future');
    await behind.delete('doomed');
    await expectContents(cluster, { key: behind.name });
  });

  test('when they all jump back over a restart, after the last tombstone was purged', async () => {
    const { cluster, hosts } = await stage(3);
    const [a, b] = hosts;
    for (const { machine } of hosts) machine.skewMs = 24 * HOUR_MS;
    await a.put('key', 'first');
    await a.put('again', 'first');
    await a.delete('again');
    await cluster.rest();
    for (const host of hosts) host.crash();
    for (const { machine } of hosts) machine.skewMs = -24 * HOUR_MS;
    await Promise.all(hosts.map((host) => host.start()));
    await cluster.settle();

    await b.put('key', 'second');
    await b.put('again', 'second');
    await expectContents(cluster, { key: 'second', again: 'second' });
  });

  test('nor bring back a value that a fast clock saw expire', async () => {
    const { hosts } = await stage(3);
    const [a, fast] = hosts;
    await a.put('key', 'brief', { ttlMs: HOUR_MS });
    fast.machine.skewMs = 2 * HOUR_MS;
    expect(await a.get('key')).toBe('brief');
    expect(await fast.get('key')).toBeUndefined();
    expect(await a.get('key')).toBeUndefined();
  });
});

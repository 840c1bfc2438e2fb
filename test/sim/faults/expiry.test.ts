import { expect, test } from 'vitest';
import { TOMBSTONE } from '../../../src/protocol/record.js';
import { getMany } from '../transactions/requests.js';
import { inScene } from '../transactions/scene.js';
import { World } from '../world/world.js';
import { ALL, HOUR_MS, stage } from './stage.js';

const SETTINGS = { tombstoneGraceMs: HOUR_MS };
const valuesOn = (host) => [...host.stored()].filter(([, { head }]) => head.kind !== TOMBSTONE).map(([key]) => key);

test('expired values give up their bytes within seconds while a member is down, and only they', async () => {
  const { world, hosts } = await stage(3, SETTINGS);
  const [a, b, c] = hosts;
  const brief = { ttlMs: 2000, ...ALL };
  await a.put('plain', 'value', brief);
  await a.put('conditional', 'value', { ...brief, ifAbsent: true });
  await a.put('file', Buffer.alloc(1_100_000), brief);
  await a.put('renewed', 'value', brief);
  await a.put('renewed', 'value', { ttlMs: HOUR_MS, ...ALL });
  c.kill();
  await world.pass(10_000);
  for (const host of [a, b]) expect([valuesOn(host), host.valueFiles()]).toEqual([['renewed'], []]);
  await c.start();
  await world.pass(10_000);
  expect([valuesOn(c), c.stored().size]).toEqual([['renewed'], 4]);
});

test.each([1, 2, 3])('one wrong clock among %i expires nothing, also across a restart', async (size) => {
  const { world, hosts } = await stage(size, SETTINGS);
  await hosts[0].put('key', 'value', { ttlMs: HOUR_MS, ...ALL });
  hosts[0].kill();
  hosts[0].machine.skewMs = 24 * HOUR_MS;
  await hosts[0].start();
  await world.pass(30_000);
  expect(hosts.map(valuesOn)).toEqual(Array(size).fill(['key']));
});

test('a clock that is behind does not keep the others from expiring values', async () => {
  const { world, hosts } = await stage(3, SETTINGS);
  hosts[2].machine.skewMs = -24 * HOUR_MS;
  await hosts[0].put('key', 'value', { ttlMs: 2000, ...ALL });
  await world.pass(30_000);
  expect(hosts.map(valuesOn)).toEqual([[], [], []]);
});

test('a value that expires during an operation that only reads does not come back for a slower clock', () =>
  inScene(new World(1), async ({ world, a, b, x, y, z, k, hold }) => {
    a.machine.skewMs = -HOUR_MS;
    const write = hold(b, 'write', [k]);
    const put = b.put(k, 'brief', { ttlMs: 300 });
    await write.made();
    write.release([x, y]);
    await put;
    const writeBack = hold(z, 'write-back', [k]);
    const read = getMany(z, [k]);
    await writeBack.made();
    await world.pass(300);
    writeBack.release();
    expect([...(await read), await a.get(k)]).toEqual(['brief', 'brief']);
  }));

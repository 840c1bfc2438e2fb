import { expect, test } from 'vitest';
import { ALL, stage } from './stage.js';

const LARGE = 'large '.repeat(500_000);
const MEDIUM = 'medium '.repeat(10_000);

test('reads of a value that a replica is still copying cost it one copy, and hold up no other write', async () => {
  const { world, network, hosts } = await stage(3);
  const [writer, , slow] = hosts;
  network.lag(writer, slow, 400);
  const received = () => network.trafficOf(slow.ip).received.bytes;
  const before = received();
  await writer.put('large', LARGE);
  const read = () => writer.ask(({ operations }) => operations.keys.get(Buffer.from('large'), ALL));
  const reads = Promise.all(Array.from({ length: 200 }, read));
  await Promise.all([writer.put('medium', MEDIUM, ALL), reads]);
  await world.pass(5000);
  expect((received() - before) / LARGE.length).toBeLessThan(1.5);
});

test('a read that waited while its value was replaced says so, and reports no damage', async () => {
  const { world, hosts } = await stage(3);
  const [reader, writer] = hosts;
  await writer.put('key', LARGE, ALL);
  const value = await reader.ask(({ operations }) => operations.keys.get(Buffer.from('key')));
  await writer.put('key', 'small', ALL);
  await world.until(() => hosts.every((host) => host.valueFiles().length === 0), { withinMs: 120_000, everyMs: 1000 });
  await expect(reader.ask(() => value.stream().next())).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: expect.stringContaining('replaced'),
  });
});

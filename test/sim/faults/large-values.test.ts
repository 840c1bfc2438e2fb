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

const KEY = Buffer.from('key');
const entryAt = (host) => host.ask(({ operations }) => operations.keys.get(KEY));
const nonReplicaIn = (cluster) => cluster.hosts.find((host) => !cluster.replicasOf('key').includes(host));
const filesIn = (hosts) => hosts.flatMap((host) => host.valueFiles());

test('a replaced file stays while a slow reader on another node needs it, and goes soon after', async () => {
  const { world, cluster, hosts } = await stage(4);
  const reader = nonReplicaIn(cluster);
  await reader.put('key', LARGE, ALL);
  const pieces = (await entryAt(reader)).stream();
  await reader.put('key', 'small', ALL);
  let size = 0;
  for (let next; await world.pass(size === 0 ? 20_000 : 1000), !(next = await reader.ask(() => pieces.next())).done;) {
    size += next.value.length;
  }
  expect(size).toBe(LARGE.length);
  await world.pass(3500);
  expect(filesIn(hosts)).toEqual([]);
});

test('a value of 1 MiB needs no file, unless a node of the last release is a member', async () => {
  for (const [release, files] of [
    [undefined, 0],
    [{ version: '1.1.0', level: 2 }, 3],
  ]) {
    const { hosts } = await stage(3, release && { release });
    const value = 'v'.repeat(2 ** 20);
    await hosts[0].put('key', value, ALL);
    expect([filesIn(hosts).length, await hosts[1].get('key')]).toEqual([files, value]);
  }
});

test('a large record travels only to a read that takes its bytes, and outlasts its replacement for that read', async () => {
  const { world, cluster, network } = await stage(4);
  const reader = nonReplicaIn(cluster);
  const valueOf = (n) => String(n % 10).repeat(1_000_000);
  await reader.put('key', valueOf(0), ALL);
  const before = network.trafficOf(reader.ip).received.bytes;
  const [value] = await Promise.all(Array.from({ length: 50 }, () => entryAt(reader)));
  expect([value.size, value.bytes]).toEqual([1_000_000, undefined]);
  expect(network.trafficOf(reader.ip).received.bytes - before).toBeLessThan(100_000);
  // These push the first value out of the lender's memory, and have the cleaner at work.
  for (let n = 1; n < 10; n++) await reader.put('key', valueOf(n), ALL).then(() => reader.get('key'));
  await world.pass(10_000);
  expect(String((await reader.ask(() => value.stream().next())).value)).toBe(valueOf(0));
});

test('more large records at once than may wait for a peer all reach their quorum', async () => {
  const { network, hosts } = await stage(3);
  const [writer, other, gone] = hosts;
  gone.kill();
  network.lag(writer, other, 20);
  const keys = Array.from({ length: 24 }, (_, i) => `key-${i}`);
  const value = Buffer.alloc(2 ** 20, 1);
  await Promise.all(keys.map((key) => writer.put(key, value)));
  expect([...other.stored().keys()].sort()).toEqual(keys.sort());
});

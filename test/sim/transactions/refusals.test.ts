// What full disks do with transactions that begin on them.
import { expect, test } from 'vitest';
import { ALL, stage } from '../faults/stage.js';
import { untilAllAreFinished } from './history.js';
import { getMany, putMany } from './requests.js';

/** No segment is closed, so no cleaning makes room on a full disk. */
const NOTHING_TO_CLEAN = { segmentBytes: 4 * 1024 * 1024, tombstoneGraceMs: 60_000 };

test.each([2, 3])('what %d full disks of 3 refuse leaves its keys readable', async (full) => {
  const { world, hosts } = await stage(3, NOTHING_TO_CLEAN);
  const keys = Array.from({ length: 30 }, (_, i) => `key-${i}`);
  for (const key of keys) await hosts[0].put(key, 'v'.repeat(30_000), ALL);
  for (const { machine } of hosts.slice(0, full)) machine.drive.fill();
  await world.pass(5000);
  const [k, l, m, n, o] = keys;
  const refusal = { code: 'NO_ROOM' };
  await expect(putMany(hosts[2], { [k]: 'new', [l]: 'new' })).rejects.toMatchObject(refusal);
  await expect(putMany(hosts[2], { [m]: null, [n]: null }, { neverGrows: true })).rejects.toMatchObject(refusal);
  await expect(putMany(hosts[2], { [o]: 'new' })).rejects.toMatchObject(refusal);
  await world.pass(5000);
  for (const host of hosts) for (const key of [k, l, m, n, o]) expect(await host.get(key)).toHaveLength(30_000);
});

test('a delete of more than two full disks have room for leaves its keys readable', async () => {
  const { world, hosts } = await stage(3, NOTHING_TO_CLEAN);
  const keys = Array.from({ length: 60 }, (_, i) => `key-${i}`);
  for (const key of keys) await hosts[0].put(key, 'v'.repeat(10_000), ALL);
  for (const { machine } of hosts.slice(0, 2)) machine.drive.fill(300_000);
  await world.pass(5000);
  const deletes = Object.fromEntries(keys.map((key) => [key, null]));
  await expect(putMany(hosts[2], deletes, { neverGrows: true })).rejects.toMatchObject({ code: 'NO_ROOM' });
  await world.pass(5000);
  for (const key of keys) expect(await hosts[2].get(key)).toHaveLength(10_000);
});

test('one refusal tells a node of full disks that no probe has shown it yet', async () => {
  const { world, hosts } = await stage(3, NOTHING_TO_CLEAN);
  const keys = Array.from({ length: 10 }, (_, i) => `key-${i}`);
  for (const key of keys) await hosts[0].put(key, 'v'.repeat(30_000), ALL);
  const full = hosts.slice(0, 2);
  for (const { machine } of full) machine.drive.fill();
  await world.until(() => full.every((host) => host.report.disk.full), { everyMs: 1 });
  for (const key of keys) await expect(putMany(hosts[2], { [key]: 'new' })).rejects.toMatchObject({ code: 'NO_ROOM' });
  await world.pass(5000);
  for (const key of keys.slice(1)) expect(await hosts[2].get(key)).toHaveLength(30_000);
});

test('full disks take a transaction that only deletes, unless its intents would use up their headroom', async () => {
  const { world, hosts } = await stage(3, NOTHING_TO_CLEAN);
  const [a, b] = hosts;
  const large = Array.from({ length: 100 }, (_, i) => `large-${i}`);
  for (const key of large) await a.put(key, 'v'.repeat(5000), ALL);
  await putMany(a, { k: 'k', l: 'l', m: 'm' });
  // The disks are full by a little, as they are when keys have filled them.
  for (const { machine } of hosts) machine.drive.fill(300_000);
  await world.pass(5000);
  expect(hosts.map((host) => host.report.disk.full)).toEqual([true, true, true]);
  const remove = (keys) => putMany(b, Object.fromEntries(keys.map((key) => [key, null])), { neverGrows: true });

  await expect(putMany(b, { k: 'new', l: null })).rejects.toMatchObject({ code: 'NO_ROOM' });
  await remove(['k', 'l']);
  expect(await getMany(a, ['k', 'l', 'm'])).toEqual([undefined, undefined, 'm']);
  await expect(remove(large)).rejects.toThrow('one by one');
  for (const key of large) expect(await a.get(key)).toHaveLength(5000);
  await untilAllAreFinished({ world, hosts });
});

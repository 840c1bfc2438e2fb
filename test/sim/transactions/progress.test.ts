// Nobody waits for long, and nobody starves. All times are virtual.
import { expect, test } from 'vitest';
import { stage } from '../faults/stage.js';
import { getMany, transfer } from './requests.js';

const sum = (values) => values.reduce((total, value) => total + Number(value ?? 0), 0);

/** Repeats `request` until the time is up, and gives the time that each took. */
async function repeat(world, forMs, request) {
  const took = [];
  for (const until = world.now + forMs; world.now < until;) {
    const began = world.now;
    await request(took.length);
    took.push(world.now - began);
  }
  return took;
}

test('64 clients on 8 accounts all make progress, as do readers and writers of single keys', async () => {
  const { world, hosts } = await stage(3);
  const accounts = Array.from({ length: 8 }, (_, i) => `account-${i}`);
  const expected = accounts.map(() => 0);
  const clients = Array.from({ length: 64 }, (_, i) =>
    repeat(world, 2500, async (n) => {
      const [from, to] = [(i + n) % 8, (i + n + 1 + ((i >> 3) % 7)) % 8];
      await transfer(hosts[i % 3], accounts[from], accounts[to], i);
      expected[from] -= i;
      expected[to] += i;
    }),
  );
  const others = [
    async () => expect(sum(await getMany(hosts[0], accounts))).toBe(0),
    () => hosts[1].get(accounts[0]),
    () => hosts[2].ask(({ operations }) => operations.keys.increment(Buffer.from(accounts[1]), 0n)),
  ].map((request) => repeat(world, 2500, request));
  const took = await Promise.all([...clients, ...others]);
  expect(Math.min(...took.map(({ length }) => length))).toBeGreaterThanOrEqual(4);
  expect(Math.max(...took.flat())).toBeLessThan(1500);
  expect(await getMany(hosts[1], accounts)).toEqual(expected.map(String));
});

test('a transaction makes progress beside a stream of puts to its key', async () => {
  const { world, hosts } = await stage(3);
  const puts = Array.from({ length: 24 }, (_, i) => repeat(world, 1500, () => hosts[i % 3].put('busy', '0')));
  const took = await repeat(world, 1500, () => transfer(hosts[0], 'busy', 'quiet', 1));
  expect(Math.max(...took)).toBeLessThan(500);
  expect(await hosts[1].get('quiet')).toBe(String(took.length));
  for (const { length } of await Promise.all(puts)) expect(length).toBeGreaterThan(10);
});

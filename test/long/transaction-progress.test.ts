// Nobody waits for long, and nobody starves. All times are virtual.
import { expect, test } from 'vitest';
import { transactionOf } from '../../src/api/operations/transaction-request.js';
import { withCallsTapped } from '../sim/atomic/call-tap.js';
import { stage } from '../sim/faults/stage.js';
import { World } from '../sim/world/world.js';
import { TRANSACTION_PREFIX } from '../sim/transactions/history.js';
import { getMany, transfer } from '../sim/transactions/requests.js';
import { inScene } from '../sim/transactions/scene.js';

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

test.each(['kill', 'crash', 'freeze'])(
  'after a %s a coordinator holds its keys for less than a second',
  async (end) => {
    for (const stageOf of ['validated', 'committed']) {
      const world = new World(1);
      await inScene(world, async (scene) => {
        const { a, b, x, k, l } = scene;
        await scene[stageOf](a, 1);
        if (end === 'freeze') a.machine.freeze();
        else a[end]();
        const began = world.now;
        const seen = await Promise.all([b.get(k), getMany(x, [k, l])]);
        expect(world.now - began).toBeLessThan(1000);
        expect(seen).toEqual(stageOf === 'committed' ? ['k1', ['k1', 'l1']] : ['k0', ['k0', undefined]]);
      });
    }
  },
);

test('readers and writers wait for a coordinator that is slow, and do not abort it', async () => {
  const world = new World(1);
  await inScene(world, async ({ a, b, x, k, l, validated }) => {
    const transaction = await validated(a, 1);
    const waiting = Promise.all([b.get(k), x.delete(l)]);
    await world.pass(3000);
    expect(await transaction.resume()).toMatchObject({ outcome: 'ok', reads: { [k]: 'k0', [l]: null } });
    expect(await waiting).toEqual(['k1', true]);
  });
});

test('a transfer takes 10 rounds, of which 8 sync, and a read of two keys 4 that do not', async () => {
  const { world, hosts } = await stage(3);
  const keys = ['a', 'b'].map((name) => TRANSACTION_PREFIX + name);
  async function callsOf(request) {
    const calls = {};
    const count = (call) => ((calls[call.kind] = (calls[call.kind] ?? 0) + 1), call.send());
    await withCallsTapped(count, () => request().then(() => world.pass(50)));
    return calls;
  }
  // A query goes to two replicas, and the others to three.
  expect(await callsOf(() => transfer(hosts[0], keys[0], keys[1], 1))).toEqual({
    prepare: 6,
    attempt: 15,
    query: 4,
    write: 3,
  });
  expect(await callsOf(() => getMany(hosts[0], keys))).toEqual({ query: 8 });
});

test('of 30 requests with the same check, those that lose store nothing', async () => {
  const { world, hosts } = await stage(3);
  const [seat, buyer] = ['seat', 'buyer'].map((name) => TRANSACTION_PREFIX + name);
  const claim = (_, i) => {
    const puts = [seat, buyer].map((key) => ({ key, value: String(i) }));
    const transaction = transactionOf(Buffer.from(JSON.stringify({ checks: [{ key: seat, absent: true }], puts })));
    return hosts[0]
      .ask(({ operations }) => operations.keys.transact(transaction))
      .then(
        () => i,
        ({ code }) => code,
      );
  };
  let attempts = 0;
  const count = (call) => ((attempts += Number(call.kind === 'attempt')), call.send());
  const outcomes = await withCallsTapped(count, () => Promise.all(Array.from({ length: 30 }, claim)));
  await world.pass(50);
  expect(outcomes).toEqual([0, ...Array(29).fill('CONFLICT')]);
  expect(await getMany(hosts[1], [seat, buyer])).toEqual(['0', '0']);
  expect(attempts).toBe(15);
});

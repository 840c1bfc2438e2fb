// However many connections ask, a node's transactions hold a bounded number of bytes.
import { expect, test } from 'vitest';
import { stage } from '../faults/stage.js';
import { transact } from './requests.js';

const MiB = 1024 * 1024;

/** Starts so many readers of the keys. Resolves to how many compute at once, after all of them have been answered. */
async function mostAtOnce(world, host, readers, keys) {
  let open;
  const gate = new Promise((resolve) => (open = resolve));
  let computing = 0;
  const evaluate = () => (computing++, gate.then(() => ({ result: 'done' })));
  const results = Array.from({ length: readers }, () => transact(host, [], keys, evaluate));
  await world.pass(2000);
  const most = computing;
  open();
  expect(await Promise.all(results)).toEqual(Array(readers).fill('done'));
  return most;
}

test('transactions on many keys wait for each other, since each key may bring a small value', async () => {
  const { world, hosts } = await stage(1);
  const keys = Array.from({ length: 1000 }, (_, i) => `key-${i}`);
  expect(await mostAtOnce(world, hosts[0], 6, keys)).toBe(4);
});

test('so do those that load large values, however little each of them loads', async () => {
  const { world, hosts } = await stage(1, { segmentBytes: 4 * MiB });
  await hosts[0].put('large', 'v'.repeat(MiB));
  expect(await mostAtOnce(world, hosts[0], 130, ['large', 'absent'])).toBe(128);
});

import { expect, test } from 'vitest';
import { sandbox, until } from '../support/sandbox.js';

const DAY_MS = 86_400_000;
const A_YEAR_AHEAD = [
  '--import',
  `data:text/javascript,const { now } = Date; Date.now = () => now() + ${365 * DAY_MS}`,
];

/** Once a new tombstone has gone, the purge has passed all that was written before it. */
async function awaitPurge(store, node) {
  await store.delete('marker');
  await until('the tombstone is purged', async () => (await node.state()).tombstones === 0);
}

test('a node that once ran a year ahead keeps the keys that get a ttl afterwards', async () => {
  const box = await sandbox();
  const node = await box.node({ args: ['--tombstone-grace', '1s'] });
  node.execArgv = A_YEAR_AHEAD;
  await box.form([node]);
  await awaitPurge(await box.connect([node]), node);
  node.execArgv = [];
  await node.restart();
  await box.settled([node]);

  const store = await box.connect([node]);
  await store.put('lasting', 'value', { ttlMs: 30 * DAY_MS });
  await awaitPurge(store, node);
  expect(String(await store.get('lasting'))).toBe('value');
});

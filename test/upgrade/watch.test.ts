import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';
import { follow } from '../watch/following.js';
import { LAST, libraryOf, NEW, nodesOf, untilRaised, upgrade } from './releases.js';

test('watches wait for the last node to be upgraded, and a lock is handed over meanwhile', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, LAST, 2);
  await box.form(nodes);
  await upgrade(nodes[0]);
  await box.settled(nodes);
  const store = await libraryOf(box, NEW, nodes);
  const firstReplicas = new Set();
  for (let i = 0; firstReplicas.size < nodes.length; i++) {
    const key = `lock-${i}`;
    const first = (await store.locate(key)).replicas[0].node;
    if (firstReplicas.has(first)) continue;
    firstReplicas.add(first);
    const held = await store.lock(key);
    const waiting = store.lock(key);
    const refusal = await follow(store.watch(key)).ended;
    if (first === nodes[0].accessPoint) expect(refusal.message).toContain(nodes[1].accessPoint);
    else expect(refusal.code).toBe('MALFORMED');
    await held.release();
    expect((await waiting).token).toBeGreaterThan(held.token);
    await (await waiting).release();
  }

  await upgrade(nodes[1]);
  await untilRaised(nodes);
  await follow(store.watch('key')).sees('synced');
});

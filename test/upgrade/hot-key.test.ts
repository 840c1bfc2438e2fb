// Nodes of the last release forward their atomic operations, and this one takes turns. They meet on the same keys.
import net from 'node:net';
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';
import { LAST, libraryOf, NEW, nodesOf, upgrade } from './releases.js';

const CLIENTS_EACH = 3;
const INCREMENTS = 30;

/** Resolves to the replies that are errors. It speaks the protocol, as the library would choose its own node. */
async function incrementThrough({ plan }, key) {
  const socket = net.connect(plan.address.port, plan.address.host).setNoDelay();
  const lines = createInterface({ input: socket })[Symbol.asyncIterator]();
  const replies = [];
  for (let i = 0; i < INCREMENTS; i++) {
    socket.write(`INCR ${key} 1 proxy=1\r\n`);
    replies.push((await lines.next()).value);
    // A sum has no line end of its own, so the reply to a second request supplies one.
    socket.write('PING\r\n');
    await lines.next();
  }
  socket.destroy();
  return replies.filter((reply) => !reply.startsWith('200'));
}

test('increments of one key through old and new nodes at once all succeed', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, LAST, 3);
  await box.form(nodes);
  const clients = nodes.flatMap((node) => Array(CLIENTS_EACH).fill(node));
  for (const [before, node] of nodes.slice(0, 2).entries()) {
    await upgrade(node);
    await box.settled(nodes);
    const store = await libraryOf(box, NEW, [node]);
    const firstReplicas = new Set();
    for (let i = 0; firstReplicas.size < nodes.length; i++) {
      const key = `counter-${before}-${i}`;
      const first = JSON.parse(await box.must(node, 'locate', '--key', key, '--json')).replicas[0].node;
      if (firstReplicas.has(first)) continue;
      firstReplicas.add(first);
      expect((await Promise.all(clients.map((client) => incrementThrough(client, key)))).flat()).toEqual([]);
      expect(Number(await store.get(key))).toBe(clients.length * INCREMENTS);
    }
  }
});

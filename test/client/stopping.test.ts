import net from 'node:net';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../../src/drill/until.js';
import { memoryCluster } from './memory-cluster.js';

test('the last line of a node that stops says that nothing further runs', async () => {
  const [node] = (await memoryCluster(1)).nodes;
  const socket = net.connect(node.node.split(':')[1], '127.0.0.1');
  onTestFinished(() => void socket.destroy());
  socket.write('PING\r\n');
  await once(socket, 'readable');
  const stopped = node.admission.intake.stop(60_000);
  socket.write('PUT k 5000000\r\nPING\r\n');
  expect(await text(socket)).toMatch(/^200\r\n(503 UNAVAILABLE Closing: .*\r\n){3}$/);
  await stopped;
});

test('writes that cross that line go to another node', async () => {
  const cluster = await memoryCluster(3);
  const store = await cluster.connect();
  const [owner] = cluster.replicasOf('count');
  await store.increment('count');
  const before = [...owner.sockets].map((socket) => socket.bytesRead);
  // The node has stopped reading, as it does from the moment when it hangs up.
  for (const socket of owner.sockets) socket.removeAllListeners('data').resume();
  const sums = Promise.all([1, 2, 3].map(() => store.increment('count')));
  await until('they are sent', () => [...owner.sockets].some(({ bytesRead }, at) => bytesRead > before[at]));
  void owner.admission.intake.stop(60_000);
  expect((await sums).map(Number).sort()).toEqual([2, 3, 4]);
});

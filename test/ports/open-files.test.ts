// A real node whose limit on open files is low.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { budgetFor } from '../../src/runtime/descriptors.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { sandbox, until } from '../support/sandbox.js';
import { redisClient } from './api-clients.js';
import { wire } from './memory-apis.js';

const LIMIT = 256;

async function startWithFewFiles(box, node) {
  const command = [process.execPath, STORE_SCRIPT, ...node.arguments];
  const running = box.spawn('sh', ['-c', `ulimit -n ${LIMIT} && exec "$@"`, 'sh', ...command]);
  await until('the node listens', () => running.out.includes('listening on'));
  return running;
}

test('the shares are those of the limits page', () => {
  expect(budgetFor(1024)).toMatchObject({ files: 85, spare: 64, clients: 368 });
  expect(budgetFor(24_000).clients * (7 / 8)).toBeGreaterThan(3 * LIMITS.connections);
});

test('connections that never begin their TLS handshake give way, and leave the node its files', async () => {
  const box = await sandbox();
  const certs = box.file('certs');
  expect((await box.store('certs', certs, '127.0.0.1')).code).toBe(0);
  const node = await box.node({ certs });
  await startWithFewFiles(box, node);
  await Promise.all(Array.from({ length: 2 * LIMIT }, () => wire(node.plan.address.port)));
  await node.join();
  expect((await node.state()).phase).toBe('member');
});

test('idle connections at every port take nothing from a client that was there first', async () => {
  const box = await sandbox();
  const node = await box.node({ apis: true });
  const running = await startWithFewFiles(box, node);
  await node.join();
  const first = redisClient(node);
  await first.ping();

  const idle = [];
  const crowd = async (port) => idle.push(...(await Promise.all(Array.from({ length: 150 }, () => wire(port)))));
  await crowd(node.httpPort);
  await crowd(node.respPort);
  expect(await (await wire(node.respPort)).closed).toMatch(/^-UNAVAILABLE .*256 open files \(ulimit -n\)/);
  expect((await node.state()).phase).toBe('member');
  await crowd(node.plan.address.port);

  // Each of these values is a file, and there are more of them than the node has descriptors left.
  const value = randomBytes(2 ** 20 + 1);
  const keys = Array.from({ length: 120 }, (_, i) => `k${i}`);
  expect(new Set(await Promise.all(keys.map((key) => first.set(key, value))))).toEqual(new Set(['OK']));
  expect((await Promise.all(keys.map((key) => first.getBuffer(key)))).every((got) => got.equals(value))).toBe(true);
  expect(running.err).toContain('has no room for more clients');

  for (const { socket } of idle) socket.destroy();
  await until('a new client gets in', () => node.state().catch(() => false));
});

import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { dialer } from '../../src/client/connection/dial.js';
import { loggingIn } from '../../src/client/connection/login.js';

test('a connection that is given an IP address goes there, and says where it went', async () => {
  const server = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const dial = loggingIn((await dialer(undefined, true)).dial, 'AUTH secret\r\n');
  const socket = dial(`store.invalid:${server.address().port}`, false, '127.0.0.1');
  await new Promise((resolve, reject) => socket.on('connect', resolve).on('error', reject));
  expect(socket.remoteAddress).toBe('127.0.0.1');
  socket.destroy();
});

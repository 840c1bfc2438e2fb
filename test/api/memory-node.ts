import net from 'node:net';
import { onTestFinished } from 'vitest';
import { Admission } from '../../src/api/connection/admission.js';
import { clusterCommands } from '../../src/api/native/cluster-commands.js';
import { NativeApi } from '../../src/api/native/api.js';
import { systemClock } from '../../src/runtime/clock.js';
import { SocketConnection } from '../../src/transport/socket-connection.js';
import { memoryOperations } from './memory-operations.js';

/** The store port on a real port, over operations in memory. It stops with the test. */
export async function memoryNode(extraCommands = {}) {
  const memory = memoryOperations();
  const commands = { ...clusterCommands(memory), ...extraCommands };
  const admission = new Admission(systemClock);
  const api = new NativeApi(commands, admission, systemClock);
  const sockets = new Set();
  let frozen = false;
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    api.accept(new SocketConnection(socket, 'a test', false));
    if (frozen) socket.pause();
  });
  const listen = (port) => new Promise((resolve) => server.listen(port, '127.0.0.1', resolve));
  await listen(0);
  const { port } = server.address();
  const hangUp = () => sockets.forEach((socket) => socket.destroy());
  const kill = () => (server.close(), hangUp());
  onTestFinished(kill);
  return Object.assign(memory, {
    node: `127.0.0.1:${port}`,
    admission,
    sockets,
    hangUp,
    kill,
    revive: () => listen(port),
    /** Like a stopped process, it still accepts connections and reads nothing. */
    freeze: () => ((frozen = true), sockets.forEach((socket) => socket.pause())),
    thaw: () => ((frozen = false), sockets.forEach((socket) => socket.resume())),
  });
}

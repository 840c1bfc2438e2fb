import { createServer } from 'node:net';
import { once } from 'node:events';
import { networkInterfaces } from 'node:os';

export const hasIpv6 = Object.values(networkInterfaces()).some((list) => list.some(({ address }) => address === '::1'));

/** Attaches to a connection and keeps what arrives. */
export function record(connection, events = {}) {
  const chunks = [];
  const { promise: closed, resolve } = deferred();
  connection.attach({ data: (bytes) => chunks.push(bytes), drain() {}, close: resolve, ...events });
  return { connection, closed, text: () => Buffer.concat(chunks).toString() };
}

export function echo(connection) {
  connection.attach({ data: (bytes) => connection.write(bytes), drain() {}, close() {} });
}

export function deferred() {
  let resolve;
  return { promise: new Promise((settle) => (resolve = settle)), resolve };
}

export async function freePort(host = '127.0.0.1') {
  const server = createServer().listen(0, host);
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

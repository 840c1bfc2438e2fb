import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { writeCredentials } from '../../src/node/credential-folders.js';
import { readCredentials } from '../../src/runtime/credentials.js';
import { silentLogger } from '../../src/runtime/logger.js';
import { SystemNetwork } from '../../src/transport/system-network.js';
import { deferred, freePort, record } from '../transport/recorded.js';
import {
  issueWithOpenssl,
  makeCerts,
  makeExpiredCerts,
  onAnotherDay,
  scratchFolder,
  skipOpenssl,
} from './certificates.js';

const host = '127.0.0.1';

/** A port that tells whoever gets in what they were taken for, at their first bytes or, after "later", at their last. */
async function serve(credentials) {
  const port = await freePort();
  const server = { port, credentials, admitted: 0, received: '' };
  const network = new SystemNetwork(host, silentLogger, credentials && (() => server.credentials));
  const listener = await network.listen({ host, port }, (connection) => {
    server.admitted++;
    const answer = () => {
      connection.write(Buffer.from(connection.mayActAsNode ? 'node' : 'client'));
      connection.end();
    };
    const data = (bytes) => (server.received += bytes).endsWith('later') || answer();
    record(connection, { data, end: () => setImmediate(answer) });
  });
  onTestFinished(() => listener.close());
  return server;
}

/** The server's answer, or why there was none. */
async function ask({ port }, credentials, name = host) {
  const client = record(
    new SystemNetwork(host, silentLogger, credentials && (() => credentials)).connect(`${name}:${port}`),
  );
  client.connection.write(Buffer.from('?'));
  const failure = await client.closed;
  return failure ? `${failure.code}: ${failure.message}` : client.text();
}

const read = (dir, name) => readCredentials(join(dir, name));

async function cluster() {
  const dir = await makeCerts(host, '127.0.0.2');
  const [node, other, client] = [await read(dir, host), await read(dir, '127.0.0.2'), await read(dir, 'client')];
  return { node, other, client, server: await serve(node) };
}

describe('with certificates of one authority', () => {
  test("a node's is taken for a node, and a client's for a client", async () => {
    const { server, other, client } = await cluster();
    expect([await ask(server, other), await ask(server, client)]).toEqual(['node', 'client']);
  });

  test('a host name leads to a node, whose certificate names only its address', async () => {
    const { server, client } = await cluster();
    expect(await ask(server, client, 'localhost')).toBe('client');
  });

  test('a side that has finished sending still gets its answer', async () => {
    const { server, client } = await cluster();
    const socket = tls.connect({ host, port: server.port, ...client.options });
    expect(await text(socket.end('later'))).toBe('client');
  });

  test("nothing is sent to a server with a client's certificate, or another node's", async () => {
    const { node, other, client } = await cluster();
    const [asClient, asOther] = [await serve(client), await serve(other)];
    expect(await ask(asClient, node)).toMatch(/^NOT_ALLOWED: showed a certificate that was not issued for this use/);
    expect(await ask(asOther, node)).toBe(
      'NOT_ALLOWED: showed a certificate for IP Address:127.0.0.2, not for 127.0.0.1',
    );
    await ask(asOther, node, 'localhost');
    expect([asClient.received, asOther.received]).toEqual(['', '?']);
  });

  test('a large write arrives whole at a reader that paused', async () => {
    const { node, client } = await cluster();
    const [port, accepted] = [await freePort(), deferred()];
    const listener = await new SystemNetwork(host, silentLogger, () => node).listen({ host, port }, (connection) => {
      connection.pause();
      accepted.resolve(record(connection));
    });
    onTestFinished(() => listener.close());
    const sent = randomBytes(8e6).toString('hex');
    const { connection } = record(new SystemNetwork(host, silentLogger, () => client).connect(`${host}:${port}`));
    expect(connection.write(Buffer.from(sent.slice(0, 5)), Buffer.from(sent.slice(5)))).toBe(false);
    connection.end();
    const reader = await accepted.promise;
    reader.connection.resume();
    expect(await reader.closed).toBeUndefined();
    expect(reader.text() === sent).toBe(true);
  });

  test('renewed ones are used from the next connection on', async () => {
    const { server, client } = await cluster();
    const next = await cluster();
    server.credentials = next.node;
    expect(await ask(server, next.client)).toBe('client');
    expect(await ask(server, client)).toMatch(/another authority/);
  });
});

describe('a stranger is told why, and never reaches the node', () => {
  test('without TLS', async () => {
    const { server } = await cluster();
    expect(await ask(server, undefined)).toMatch(/^403 This port takes only TLS.*--certs.*\r\n$/);
    expect(server.admitted).toBe(0);
  });

  test('without a certificate, also when it tries to resume that session', async () => {
    const { server, client } = await cluster();
    let session;
    for (let attempt = 0; attempt < 2; attempt++) {
      const socket = tls.connect({ host, port: server.port, ca: client.options.ca, session });
      socket.on('session', (offered) => (session = offered));
      expect(await text(socket)).toMatch(/^403 No certificate was shown/);
    }
    expect(server.admitted).toBe(0);
  });

  test("with another authority's certificate", async () => {
    const { server, node } = await cluster();
    const { client } = await cluster();
    expect(await ask(server, client)).toMatch(/^NOT_ALLOWED: showed a certificate that is from another authority/);
    const trusting = tls.connect({ host, port: server.port, ...client.options, ca: node.options.ca });
    expect(await text(trusting)).toMatch(/^403 The certificate shown to this node is from another authority/);
    expect(server.admitted).toBe(0);
  });

  test('with TLS 1.2', async () => {
    const { server, client } = await cluster();
    const old = { ...client.options, minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2' };
    await expect(text(tls.connect({ host, port: server.port, ...old }))).rejects.toThrow('protocol version');
    expect(server.admitted).toBe(0);
  });

  test('with a certificate that has expired, on either side', async () => {
    const dir = await makeExpiredCerts(host);
    const [oldNode, oldClient] = await onAnotherDay(-500, () => Promise.all([read(dir, host), read(dir, 'client')]));
    await writeCredentials(dir, [], true);
    const server = await serve(await read(dir, host));
    expect(await ask(server, oldClient)).toMatch(/^403 The certificate shown to this node has expired/);
    expect(server.admitted).toBe(0);
    expect(await ask(await serve(oldNode), await read(dir, 'client'))).toMatch(/showed a certificate that has expired/);
  });
});

test('a TLS client is told that a port is plain', async () => {
  const { client } = await cluster();
  const plain = net.createServer((socket) =>
    socket
      .on('error', () => {})
      .end('400 not a request\r\n')
      .resume(),
  );
  await once(plain.listen(0, host), 'listening');
  onTestFinished(() => void plain.close());
  expect(await ask(plain.address(), client)).toMatch(/^NOT_ALLOWED: does not use TLS/);
});

describe('handshakes are bounded', () => {
  async function stall(port, bytes) {
    const socket = net.connect(port, host).on('error', () => {});
    onTestFinished(() => void socket.destroy());
    await once(socket.resume(), 'connect');
    socket.write(bytes);
    return socket;
  }

  test('in time, in both directions, and an admitted connection is not', async () => {
    const { server, client } = await cluster();
    const mute = net.createServer((socket) => socket.resume());
    await once(mute.listen(0, host), 'listening');
    onTestFinished(() => void mute.close());
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());

    const stalled = [await stall(server.port, ''), await stall(server.port, '\x16\x03\x01')];
    const admitted = tls.connect({ host, port: server.port, ...client.options });
    await once(admitted, 'session');
    const unanswered = ask(mute.address(), client);
    vi.advanceTimersByTime(10_000);

    await Promise.all(stalled.map((socket) => once(socket, 'close')));
    expect(await unanswered).toBe('UNAVAILABLE: timed out');
    expect(await text(admitted.end('?'))).toBe('client');
  });

  test('in number, and those who say nothing make room for a real client', async () => {
    const { server, client } = await cluster();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const oldestClosed = once(await stall(server.port, ''), 'close');
    for (let count = 1; count < 1024; count++) await stall(server.port, '');
    expect(await ask(server, client)).toBe('client');
    await oldestClosed;
  });
});

describe.skipIf(skipOpenssl)("the user's own authority (needs openssl)", () => {
  const AUTHORITY = ['basicConstraints=critical,CA:TRUE', 'keyUsage=keyCertSign'];
  const NODE = ['extendedKeyUsage=serverAuth,clientAuth', `subjectAltName=IP:${host}`];

  test('works through an intermediate, and trusts only what ca.pem names', async () => {
    const dir = scratchFolder();
    const root = issueWithOpenssl(dir, 'root', undefined, AUTHORITY);
    const team = issueWithOpenssl(dir, 'team', 'root', AUTHORITY);
    const node = issueWithOpenssl(dir, 'node', 'team', NODE);
    const client = await readCredentials(issueWithOpenssl(dir, 'client', 'team', [`subjectAltName=IP:${host}`]));
    const outsider = await readCredentials(issueWithOpenssl(dir, 'outsider', 'root', NODE));

    const server = await serve(await readCredentials(node));
    expect([await ask(server, server.credentials), await ask(server, client)]).toEqual(['node', 'client']);
    expect(await ask(await serve(client), server.credentials)).toMatch(/showed a client's certificate/);
    expect(await ask(server, outsider)).toMatch(/^403 .* another authority/);
    const forged = issueWithOpenssl(dir, 'forged', 'client', NODE);
    const [cert, key] = ['cert.pem', 'key.pem'].map((name) => fs.readFileSync(join(forged, name), 'utf8'));
    const signedByClient = { host, port: server.port, ca: client.options.ca, key, cert: cert + client.options.cert };
    expect(await text(tls.connect(signedByClient))).toMatch(/^403 /);

    fs.copyFileSync(join(root, 'cert.pem'), join(node, 'ca.pem'));
    fs.appendFileSync(join(node, 'cert.pem'), fs.readFileSync(join(team, 'cert.pem')));
    server.credentials = await readCredentials(node);
    expect(await ask(server, outsider)).toBe('node');
  });

  test('a certificate for servers only is refused when it is read', async () => {
    const dir = scratchFolder();
    issueWithOpenssl(dir, 'root', undefined, AUTHORITY);
    const folder = issueWithOpenssl(dir, 'web', 'root', ['extendedKeyUsage=serverAuth']);
    await expect(readCredentials(folder)).rejects.toThrow('extended key usage clientAuth');
  });
});

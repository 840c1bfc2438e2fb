import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test } from 'vitest';
import { formatAccessPoint } from '../../src/protocol/access-point.js';
import { SystemNetwork } from '../../src/transport/system-network.js';
import { deferred, echo, freePort, hasIpv6, record } from './recorded.js';

const network = new SystemNetwork('127.0.0.1');
const patiently = { timeout: 30_000 };

async function serve(accept, host = '127.0.0.1') {
  const address = { host, port: await freePort(host) };
  const listener = await new SystemNetwork(host).listen(address, accept);
  onTestFinished(() => listener.close());
  return { ...address, listener, node: formatAccessPoint(address) };
}

async function expectEcho(connection) {
  const client = record(connection);
  connection.write(Buffer.from('one '), Buffer.from('two'));
  await expect.poll(client.text, patiently).toBe('one two');
  connection.end();
  expect(await client.closed).toBeUndefined();
}

describe('TCP', () => {
  test('carries what was written before the handshake', async () => {
    await expectEcho(network.connect((await serve(echo)).node));
  });

  test('connects to a host name', async () => {
    await expectEcho(network.connect(`localhost:${(await serve(echo)).port}`));
  });

  test.runIf(hasIpv6)('connects over IPv6, also from an IPv4 node', async () => {
    const { node } = await serve(echo, '::1');
    await expectEcho(new SystemNetwork('::1').connect(node));
    await expectEcho(network.connect(node));
  });

  test.runIf(process.platform === 'linux')("comes from the node's own address", async () => {
    const accepted = deferred();
    const { node } = await serve(accepted.resolve);
    record(new SystemNetwork('127.0.0.7').connect(node));
    expect((await accepted.promise).remote).toMatch(/^127\.0\.0\.7:\d+$/);
  });

  test('can still answer a side that has finished sending', async () => {
    const { port } = await serve((connection) => {
      const { text } = record(connection, { end: () => setImmediate(answer) });
      const answer = () => {
        connection.write(Buffer.from(`got ${text()}`));
        connection.end();
      };
    });
    expect(await text(connect(port, '127.0.0.1').end('all'))).toBe('got all');
  });

  test('pushes back while the reader is paused, and loses nothing', async () => {
    const accepted = deferred();
    const { node } = await serve((connection) => {
      connection.pause();
      accepted.resolve(record(connection));
    });
    const drained = deferred();
    const { connection } = record(network.connect(node), { drain: drained.resolve });
    expect(connection.write(Buffer.alloc(16e6, 'a'), Buffer.alloc(16e6, 'b'))).toBe(false);
    const server = await accepted.promise;
    expect([server.text(), connection.buffered]).toEqual(['', 32e6]);
    server.connection.resume();
    await drained.promise;
    connection.end();
    await server.closed;
    expect(server.text().length).toBe(32e6);
  });

  test('keeps apart what two connections read, and holds it back from one that is paused', async () => {
    const { node } = await serve(echo);
    const [first, second] = [randomBytes(8e6), randomBytes(8e6)].map((bytes) => {
      const sent = bytes.toString('base64');
      const client = record(network.connect(node));
      client.connection.write(Buffer.from(sent));
      return { ...client, isEchoed: () => client.text() === sent };
    });
    second.connection.pause();
    await expect.poll(first.isEchoed, patiently).toBe(true);
    expect(second.text().length).toBe(0);
    second.connection.resume();
    await expect.poll(second.isEchoed, patiently).toBe(true);
    expect(first.isEchoed()).toBe(true);
  });

  test('delivers its last words to a side that keeps sending', async () => {
    const { node } = await serve((connection) => {
      record(connection);
      connection.pause();
      connection.write(Buffer.from('413 too large'));
      connection.end();
    });
    const client = record(network.connect(node));
    client.connection.write(Buffer.alloc(8e6));
    await client.closed;
    expect(client.text()).toBe('413 too large');
  });

  test('closing a listener ends its connections', async () => {
    const accepted = deferred();
    const { node, listener } = await serve(accepted.resolve);
    const client = record(network.connect(node));
    const server = record(await accepted.promise);
    await listener.close();
    await Promise.all([client.closed, server.closed]);
    expect((await record(network.connect(node)).closed).message).toBe('refused the connection');
  });

  test('names a port in use, and an address of another machine', async () => {
    const { host, port } = await serve(echo);
    await expect(network.listen({ host, port }, echo)).rejects.toThrow(`127.0.0.1:${port} is already in use`);
    await expect(network.listen({ host: '192.0.2.1', port }, echo)).rejects.toThrow(
      /192\.0\.2\.1 is not an address of this machine\. Use one of: .*127\.0\.0\.1/,
    );
  });
});

describe('multicast', () => {
  async function join(group) {
    const heard = [];
    const joined = await network.joinGroup(group, (datagram, sender) => heard.push([datagram.length, sender]));
    onTestFinished(() => joined.close());
    return { ...joined, heard };
  }

  test('reaches every member on one address, the sender too, and no other group on the port', async () => {
    const port = await freePort();
    const [a, b] = [await join({ host: '239.7.7.1', port }), await join({ host: '239.7.7.1', port })];
    const other = await join({ host: '239.7.7.2', port });
    a.send(Buffer.alloc(64_100));
    other.send(Buffer.alloc(1));
    await expect
      .poll(() => [a.heard, b.heard, other.heard], patiently)
      .toEqual([[[64_100, '127.0.0.1']], [[64_100, '127.0.0.1']], [[1, '127.0.0.1']]]);
  });

  test('sends a last datagram before closing, and drops what cannot be sent', async () => {
    const group = { host: '239.7.7.1', port: await freePort() };
    const [a, b] = [await join(group), await join(group)];
    a.send(Buffer.alloc(70_000));
    a.send(Buffer.alloc(5));
    await a.close();
    a.send(Buffer.alloc(6));
    await expect.poll(() => b.heard, patiently).toEqual([[5, '127.0.0.1']]);
  });

  test('names a group that is none, and an address of another machine', async () => {
    const port = await freePort();
    await expect(join({ host: '127.0.0.1', port })).rejects.toThrow('is not an IPv4 multicast address');
    await expect(new SystemNetwork('192.0.2.1').joinGroup({ host: '239.7.7.1', port }, () => {})).rejects.toThrow(
      'is not an address of this machine',
    );
  });
});

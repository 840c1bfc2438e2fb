import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import net from 'node:net';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { connect, StoreError } from '../../src/index.js';
import { memoryCluster } from './memory-cluster.js';

const coded = (code, message = /./) =>
  expect.objectContaining({ name: 'StoreError', code, message: expect.stringMatching(message) });
const never = () => new Promise(() => {});
const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 20 });
const range = (count) => Array.from({ length: count }, (_, i) => i);

async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

describe('operations', () => {
  test('any bytes come back under any key, at every size that takes another path', async () => {
    const store = await (await memoryCluster(4)).connect();
    for (const size of [0, 1, 40_000, 131_072, 131_073, 1_048_577, 5_000_000]) {
      const [key, value] = [Buffer.concat([Buffer.from('% =\r\n'), randomBytes(1019)]), randomBytes(size)];
      await store.put(key, value);
      expect((await store.get(key)).equals(value)).toBe(true);
      expect([await store.delete(key), await store.delete(key), await store.get(key)]).toEqual([
        true,
        false,
        undefined,
      ]);
    }
  });

  test('thousands of operations at once share two connections a node, and are never redirected', async () => {
    const cluster = await memoryCluster(5);
    const store = await cluster.connect();
    await Promise.all(range(8000).map((i) => store.put(`é${i}`, `value ${i}`)));
    const values = await Promise.all(range(8000).map((i) => store.get(`é${i}`)));
    expect(values.map(String)).toEqual(range(8000).map((i) => `value ${i}`));
    expect([cluster.redirects, cluster.calls('put').length]).toEqual([0, 8000]);
    // A loaded machine may add the connection for pings.
    for (const { sockets } of cluster.nodes) expect(sockets.size).toBeLessThanOrEqual(3);
  });

  test('routing knows zones, and follows when they change', async () => {
    const cluster = await memoryCluster(6);
    const zoneBy = (zoneOf) =>
      cluster.setMembers(cluster.nodes.map(({ node }, i) => ({ node, zone: `z${zoneOf(i)}` })));
    const redirectsOfPuts = async () => {
      cluster.redirects = 0;
      for (const i of range(100)) await store.put(`key ${i}`, 'v');
      await Promise.all(range(400).map((i) => store.put(`key ${i}`, 'v')));
      return cluster.redirects;
    };
    zoneBy((i) => i % 3);
    const store = await cluster.connect();
    expect(await redirectsOfPuts()).toBe(0);
    zoneBy((i) => i >> 1);
    await eventually(async () => expect(await redirectsOfPuts()).toBe(0));
  });

  test('a read does not wait for a write that was sent before it', async () => {
    const cluster = await memoryCluster(1);
    const store = await cluster.connect();
    await store.put('other', 'v');
    let release;
    const gate = new Promise((resolve) => (release = resolve));
    cluster.nodes[0].before = (verb) => verb === 'put' && gate;
    const put = store.put('slow', 'v');
    expect(String(await store.get('other'))).toBe('v');
    release();
    await put;
  });

  test('options reach the node on every path', async () => {
    const cluster = await memoryCluster(1);
    const store = await cluster.connect();
    const options = { consistency: 'all', ttlMs: 60_000 };
    await store.put('k', 'v', options);
    await store.putStream('k', Readable.from(['v']), 1, options);
    await store.put('k', Buffer.alloc(200_000), options);
    const all = { consistency: 'all' };
    await Promise.all([store.get('k', all), store.getStream('k', all).then(buffer)]);
    await store.delete('k', all);
    expect(cluster.calls('put')).toMatchObject([options, options, options]);
    expect(cluster.nodes[0].calls.map(({ consistency }) => consistency)).toEqual(Array(7).fill('all'));
  });

  test('list goes through all pages, as strings or as bytes', async () => {
    const store = await (await memoryCluster(3)).connect();
    const names = range(8).map((i) => `é ${i}`);
    for (const key of [...names, Buffer.of(0xff, 0)]) await store.put(key, '');
    expect(await all(store.list('é '))).toEqual(names);
    expect(await all(store.list(Buffer.of(0xff), { encoding: 'buffer' }))).toEqual([Buffer.of(0xff, 0)]);
    expect(await all(store.list())).toHaveLength(9);
  });

  test.each([
    ['an empty key', (store) => store.get(''), 'MALFORMED'],
    ['a long key', (store) => store.get('é'.repeat(513)), 'TOO_LARGE'],
    ['a number as a value', (store) => store.put('k', 5), 'MALFORMED'],
    ['a consistency with a line in it', (store) => store.get('k', { consistency: 'one\r\nDELETE k' }), 'MALFORMED'],
    ['a ttl of nothing', (store) => store.put('k', 'v', { ttlMs: 0 }), 'MALFORMED'],
    ['a misnamed ttl', (store) => store.put('k', 'v', { ttl: 5 }), 'MALFORMED'],
    ['a stream with a negative size', (store) => store.putStream('k', Readable.from(['v']), -1), 'MALFORMED'],
    ['a closed client', (store) => store.close().then(() => store.get('k')), 'MALFORMED'],
  ])('%s is rejected before anything is sent', async (_, use, code) => {
    const cluster = await memoryCluster(1);
    await expect(use(await cluster.connect())).rejects.toEqual(coded(code));
    expect(cluster.nodes[0].calls).toEqual([]);
  });

  test('close lets the operations under way finish', async () => {
    const cluster = await memoryCluster(3);
    const store = await cluster.connect();
    const puts = [store.put('small', 'v'), store.put('large', Buffer.alloc(3_000_000))];
    await store.close();
    await Promise.all(puts);
    expect(cluster.records.size).toBe(2);
  });

  test.each(['await store.close();', ''])(
    'a script that ends with "%s" exits, though a node is frozen',
    async (ending) => {
      const cluster = await memoryCluster(3);
      const [frozen, alive] = cluster.replicasOf('k');
      frozen.freeze();
      const script = `import { connect } from 'ringstore';
      const store = await connect(['${alive.node}']);
      await store.put('k', 'v');
      console.log(String(await store.get('k'))); ${ending}`;
      expect((await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script])).stdout).toBe('v\n');
    },
  );
});

describe('streams', () => {
  async function* failing() {
    yield 'abc';
    throw new Error('the disk fell off');
  }

  test.each([
    ['is short', () => Readable.from(['ab']), 3, 'MALFORMED'],
    ['is long', () => Readable.from(['abc', 'd']), 3, 'MALFORMED'],
    ['is not empty after all', () => Readable.from(['a']), 0, 'MALFORMED'],
    ['fails after its last byte', failing, 3, 'LOCAL_FILE'],
    ['fails before it is read', () => new Readable().destroy(new Error('no such file')), 3, 'LOCAL_FILE'],
  ])('a source that %s stores nothing', async (_, source, size, code) => {
    const cluster = await memoryCluster(3);
    const store = await cluster.connect();
    await expect(store.putStream('k', source(), size)).rejects.toEqual(coded(code));
    expect(await store.get('k')).toBeUndefined();
  });

  test.each(['kill', 'freeze'])('a download goes on at another node after a %s', async (fault) => {
    const cluster = await memoryCluster(3);
    const store = await cluster.connect();
    const value = randomBytes(1_000_000);
    await store.put('k', value);
    const [owner] = cluster.replicasOf('k');
    owner.before = (_, __, at) => at > 300_000 && (owner[fault](), never());
    expect((await buffer(await store.getStream('k'))).equals(value)).toBe(true);
    expect(cluster.calls('get')).toHaveLength(2);
  });

  test('a download never continues in a newer value', async () => {
    const cluster = await memoryCluster(3);
    const store = await cluster.connect();
    await store.put('k', Buffer.alloc(1_000_000, 1));
    const newer = { bytes: Buffer.alloc(1_000_000, 2), version: 'ff' };
    cluster.replicasOf('k')[0].before = (_, __, at) => at > 300_000 && cluster.records.set('k', newer);
    await expect(store.getStream('k').then(buffer)).rejects.toEqual(coded('UNAVAILABLE', /replaced/));
  });

  test('a stream that is destroyed unread frees its connection', async () => {
    const cluster = await memoryCluster(1);
    cluster.records.set('k', { bytes: Buffer.alloc(30_000_000), version: '1' });
    const stream = await (await cluster.connect()).getStream('k');
    const open = cluster.nodes[0].sockets.size;
    stream.destroy();
    await eventually(() => expect(cluster.nodes[0].sockets.size).toBe(open - 1));
  });
});

describe('failover', () => {
  test('connect passes over seeds that are dead, frozen or outside', async () => {
    const cluster = await memoryCluster(4);
    const [dead, frozen, outside, good] = cluster.nodes;
    dead.kill();
    frozen.freeze();
    outside.cluster.ring = () => ({ members: [] });
    expect((await (await cluster.connect()).node().state()).node).toBe(good.node);
  });

  test('connect names what it could not reach', async () => {
    const cluster = await memoryCluster(2);
    for (const node of cluster.nodes) node.kill();
    await expect(cluster.connect()).rejects.toEqual(
      coded('UNAVAILABLE', /(127.0.0.1:\d+ refused the connection.*){2}/),
    );
    const server = net.createServer((socket) =>
      socket
        .on('error', () => {})
        .resume()
        .end('+PONG\r\n'),
    );
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => server.close());
    await expect(connect(`:${server.address().port}`)).rejects.toEqual(coded('UNAVAILABLE', /store port/));
  });

  test.each([
    ['kill', 'revive'],
    ['freeze', 'thaw'],
  ])('work goes on after a %s, and the node is taken back', async (fault, cure) => {
    const cluster = await memoryCluster(5);
    const store = await cluster.connect();
    const [owner] = cluster.replicasOf('k');
    await store.put('k', 'old');
    owner[fault]();
    expect(String(await store.get('k'))).toBe('old');
    await store.put('k', 'new');
    await owner[cure]();
    await eventually(async () => {
      expect(String(await store.get('k', { consistency: 'one' }))).toBe('new');
      expect(owner.calls.at(-1).consistency).toBe('one');
    });
  });

  test.each(['kill', 'freeze'])('a write that was sent before a %s is unknown, and is not repeated', async (fault) => {
    const cluster = await memoryCluster(3);
    const store = await cluster.connect();
    const [owner] = cluster.replicasOf('k');
    owner.before = () => (owner[fault](), never());
    await expect(store.put('k', 'v')).rejects.toEqual(
      coded('OUTCOME_UNKNOWN', fault === 'kill' ? /connection/ : /stopped answering/),
    );
    expect(cluster.calls('put')).toHaveLength(1);
  });

  test('an upload that was sent in full before a crash is unknown, and is not repeated', async () => {
    const cluster = await memoryCluster(3);
    const [owner] = cluster.replicasOf('k');
    owner.keys.put = (_, body) => buffer(body).then(owner.kill).then(never);
    await expect((await cluster.connect()).put('k', Buffer.alloc(2_000_000))).rejects.toEqual(coded('OUTCOME_UNKNOWN'));
    expect(cluster.calls('put')).toEqual([]);
  });

  test.each([1, 2_000_000])('a write of %i bytes that a frozen node was never given goes to another', async (size) => {
    const cluster = await memoryCluster(3);
    const [owner, other] = cluster.replicasOf('k');
    owner.freeze();
    await (await cluster.connect({}, [other])).put('k', Buffer.alloc(size));
    expect([cluster.calls('put').length, owner.calls.length]).toEqual([1, 0]);
  });

  test('a node that is slow but answers pings is waited for', async () => {
    const cluster = await memoryCluster(3);
    const store = await cluster.connect();
    cluster.replicasOf('k')[0].before = () => new Promise((resolve) => setTimeout(resolve, 1500));
    await store.put('k', 'v');
    expect(cluster.calls('put')).toHaveLength(1);
  });

  test.each([
    ['UNAVAILABLE', 3],
    ['NOT_MEMBER', 5],
    ['OUTCOME_UNKNOWN', 1],
    ['NO_ROOM', 1],
  ])('%s is the answer after %i nodes', async (code, asked) => {
    const cluster = await memoryCluster(5);
    for (const node of cluster.nodes) node.before = () => Promise.reject(new StoreError(code, 'Its reason.'));
    await expect((await cluster.connect()).put('k', 'v')).rejects.toEqual(coded(code, /^Its reason.$/));
    expect(cluster.calls('put')).toHaveLength(asked);
  });

  test('a timeout is unknown for a write and harmless for a read', async () => {
    const cluster = await memoryCluster(1);
    cluster.nodes[0].before = never;
    const store = await cluster.connect({ timeoutMs: 1500 });
    const outcomes = await Promise.allSettled([store.put('a', 'v'), store.get('b'), store.getStream('c')]);
    expect(outcomes.map(({ reason }) => reason)).toEqual(
      ['OUTCOME_UNKNOWN', 'UNAVAILABLE', 'UNAVAILABLE'].map((code) => coded(code, /within 1.5 s/)),
    );
  });

  test('a node that has left the ring is forgotten, unless the caller has named it', async () => {
    const cluster = await memoryCluster(5);
    const [named, gone] = cluster.nodes.slice(3);
    const store = await cluster.connect({}, cluster.nodes.slice(0, 1));
    const control = store.node(named.node);
    for (let at = 0; gone.sockets.size === 0; at++) await store.get(`key ${at}`);
    cluster.setMembers(cluster.nodes.slice(0, 3));
    await eventually(async () => {
      await Promise.all(range(20).map((at) => store.get(`key ${at}`)));
      expect(gone.sockets.size).toBe(0);
    });
    named.kill();
    await expect(control.state()).rejects.toEqual(coded('UNAVAILABLE', /refused the connection/));
  });

  test('a changed ring is followed, and then learned', async () => {
    const cluster = await memoryCluster(6);
    cluster.setMembers(cluster.nodes.slice(0, 3));
    const store = await cluster.connect();
    cluster.setMembers(cluster.nodes.slice(3));
    await store.put('k', 'v');
    expect(cluster.redirects).toBe(1);
    await eventually(async () => {
      cluster.redirects = 0;
      expect([String(await store.get('k')), cluster.redirects]).toEqual(['v', 0]);
    });
  });
});

import { getEventListeners } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { StoreError } from '../../src/index.js';
import { until } from '../support/sandbox.js';
import { memoryCluster } from './memory-cluster.js';

const reason = new Error('called off');
const UNKNOWN = { code: 'OUTCOME_UNKNOWN', cause: reason };

async function setUp() {
  const cluster = await memoryCluster(1);
  const controller = new AbortController();
  const abort = () => controller.abort(reason);
  return { cluster, node: cluster.nodes[0], store: await cluster.connect(), signal: controller.signal, abort };
}

test('a write that is aborted before it is sent never runs, and its neighbours do', async () => {
  const { cluster, store, signal, abort } = await setUp();
  const writes = [store.put('a', '1'), store.put('b', '2', { signal }), store.put('c', '3')];
  abort();
  await expect(writes[1]).rejects.toBe(reason);
  await Promise.all([writes[0], writes[2]]);
  expect([...cluster.records.keys()]).toEqual(['a', 'c']);
});

test.each([
  ['put', (store, signal) => store.put('k', 'v', { signal })],
  ['large put', (store, signal) => store.put('k', Buffer.alloc(200_000), { signal })],
  ['increment', (store, signal) => store.increment('k', 1, { signal })],
])('a %s that is aborted at the node has an unknown outcome', async (_, write) => {
  const { cluster, node, store, signal, abort } = await setUp();
  let proceed;
  node.before = () => new Promise((resolve) => (abort(), (proceed = resolve)));
  await expect(write(store, signal)).rejects.toMatchObject(UNKNOWN);
  proceed();
  await until('it takes effect', () => cluster.records.has('k'));
});

test('a read that is aborted at the node rejects with the reason, and the connection stays in step', async () => {
  const { node, store, signal, abort } = await setUp();
  await Promise.all([store.put('a', '1'), store.put('b', '2')]);
  node.before = abort;
  await expect(store.get('a', { signal })).rejects.toBe(reason);
  expect(String(await store.get('b'))).toBe('2');
});

test.each([100, undefined])(
  'an upload of size %s that is aborted while its source is silent stores nothing',
  async (size) => {
    const { cluster, store, signal, abort } = await setUp();
    const source = new PassThrough();
    source.write('the start');
    const upload = store.putStream('k', source, size, { signal });
    await until('the start has been taken', () => source.readableLength === 0);
    abort();
    await expect(upload).rejects.toBe(reason);
    expect(source.destroyed).toBe(true);
    await until('the node has given up', () => cluster.nodes[0].sockets.size === 1);
    expect(cluster.records.size).toBe(0);
  },
);

test('a download that is aborted fails with the reason', async () => {
  const { node, store, signal, abort } = await setUp();
  await store.put('k', Buffer.alloc(500_000));
  node.before = (operation, _, at) => (operation === 'piece' && at > 100_000 ? new Promise(() => {}) : undefined);
  const stream = await store.getStream('k', { signal });
  await expect(buffer(stream.once('readable', abort))).rejects.toBe(reason);
});

test('an update ends with its signal, even if the reason looks like a lost race', async () => {
  const { cluster, store } = await setUp();
  const [controller, lost] = [new AbortController(), new StoreError('CONFLICT', 'The lock is lost.')];
  const change = () => new Promise(() => controller.abort(lost));
  await expect(store.update('k', change, { signal: controller.signal })).rejects.toBe(lost);
  expect(cluster.records.size).toBe(0);
});

test('a deletePrefix or an import that is aborted half way does not say that nothing changed', async () => {
  const { cluster, node, store, signal, abort } = await setUp();
  for (const key of 'abcdefg') await store.put(`p/${key}`, key);
  const exported = await buffer(store.export());
  node.before = (operation) => operation === 'list' && cluster.records.size < 7 && abort();
  await expect(store.deletePrefix('p/', { signal })).rejects.toMatchObject(UNKNOWN);
  expect(cluster.records.size).toBe(4);

  const [controller, source] = [new AbortController(), new PassThrough()];
  source.write(exported.subarray(0, -1));
  node.before = () => controller.abort(reason);
  await expect(store.import(source, { signal: controller.signal })).rejects.toMatchObject(UNKNOWN);
  await expect(buffer(store.export('', { signal }))).rejects.toBe(reason);
});

test('many operations share one listener on a signal, and leave none', async () => {
  const { store, signal } = await setUp();
  const writes = Array.from({ length: 50 }, (_, i) => store.put(`k${i}`, 'v', { signal }));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await Promise.all([...writes, store.putStream('s', Readable.from(['v']), { signal })]);
  await buffer(await store.getStream('s', { signal }));
  await until('none is left', () => getEventListeners(signal, 'abort').length === 0);
});

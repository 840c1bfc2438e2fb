import { createHash, randomBytes } from 'node:crypto';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { beforeAll, expect, test } from 'vitest';
import { sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
const range = (count) => Array.from({ length: count }, (_, i) => i);
let nodes, store;

beforeAll(async () => {
  nodes = await box.cluster(4);
  store = await box.connect(nodes);
});

async function listed(prefix) {
  const keys = [];
  for await (const key of store.list(prefix)) keys.push(key);
  return keys.sort();
}

test('testclient and the library read what the other wrote', async () => {
  const bytes = randomBytes(5_000_000);
  const key = await box.must(nodes[0], 'put', box.file('a film', bytes));
  expect(key).toBe(createHash('sha256').update(bytes).digest('hex'));
  expect((await buffer(await store.getStream(key))).equals(bytes)).toBe(true);
  await store.put('cöpy', bytes.subarray(0, 100_000));
  expect((await box.testclient(nodes[1], 'get', '--key', 'cöpy')).bytes.equals(bytes.subarray(0, 100_000))).toBe(true);
});

test('keys that expired or were deleted are neither read nor listed', async () => {
  await Promise.all([store.put('list/kept', 'v', { ttlMs: 3_600_000 }), store.put('list/deleted', 'v')]);
  await store.put('list/expired', 'older');
  await store.put('list/expired', 'v', { ttlMs: 200 });
  await store.delete('list/deleted');
  await until('the key expires', async () => (await store.get('list/expired')) === undefined);
  expect(await listed('list/')).toEqual(['list/kept']);
});

test('a flood of pipelined requests is answered in full and in order', async () => {
  await Promise.all(range(10).map((i) => store.put(`flood${i}`, `${i}`)));
  const [host, port] = nodes[0].accessPoint.split(':');
  const requests = range(3000).map((i) => `GET flood${i % 10} proxy=1\r\n`);
  const replies = await Promise.all(range(12).map(() => buffer(net.connect(port, host).end(requests.join('')))));
  expect(new Set(replies.map(String))).toEqual(
    new Set([
      range(3000)
        .map((i) => `200 1\r\n${i % 10}`)
        .join(''),
    ]),
  );
});

test.each([
  ['freeze', 'thaw'],
  ['kill', 'start'],
])('no read fails through a %s', async (fault, cure) => {
  const keys = range(40).map((i) => `${fault}/${i}`);
  await Promise.all(keys.map((key) => store.put(key, key)));
  const reader = async (key) => {
    for (let round = 0; round < 20; round++) expect(String(await store.get(key))).toBe(key);
  };
  const reading = Promise.all(keys.map(reader));
  await store.get(keys[0]);
  await Promise.all([reading, nodes[0][fault]()]);
  await nodes[0][cure]();
  await box.settled(nodes);
});

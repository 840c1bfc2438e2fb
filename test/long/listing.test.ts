// Sorted listing through every port, against real nodes.
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { openNode } from '../../src/client/connection/connection-pool.js';
import { decodeWord } from '../../src/protocol/request.js';
import { redisClient } from '../ports/api-clients.js';
import { sharedSandbox } from '../support/sandbox.js';

const box = await sharedSandbox();
const MANY = Array.from({ length: 1200 }, (_, i) => `many/${i}`).sort();
/** In byte order. As UTF-16, the emoji would come before U+FFFD. */
const ODD = [
  '\0',
  ' ',
  '#',
  '%',
  '&=',
  '+',
  'A',
  'a',
  'a\0',
  'é',
  '\ufffd',
  '😀',
  Buffer.of(0xff),
  Buffer.alloc(1020, 0xff),
].map((rest) => Buffer.concat([Buffer.from('odd/'), Buffer.from(rest)]));
let nodes, store;

beforeAll(async () => {
  nodes = await box.cluster(4, { apis: true });
  store = await box.connect(nodes);
  await Promise.all([...MANY, ...ODD, 'many/gone'].map((key) => store.put(key, '')));
  await store.delete('many/gone');
});

async function all(keys) {
  const found = [];
  for await (const key of keys) found.push(key);
  return found;
}

async function tcpList(node, options) {
  const pool = await openNode(node.accessPoint);
  onTestFinished(() => pool.close());
  return pool.json({ verb: 'LIST', options });
}

const httpList = (node, query) => fetch(`http://127.0.0.1:${node.httpPort}/v1/keys${query}`);

test('the library lists in byte order, after a key and up to a limit', async () => {
  expect(await all(store.list('', { encoding: 'buffer' }))).toEqual([...MANY.map((key) => Buffer.from(key)), ...ODD]);
  expect(await all(store.list('many/', { after: MANY[9], limit: 3 }))).toEqual(MANY.slice(10, 13));
  expect(await all(store.list('many/', { after: 'a', limit: 1100 }))).toEqual(MANY.slice(0, 1100));
  expect(await all(store.list('odd/', { after: ODD.at(-2), encoding: 'buffer' }))).toEqual(ODD.slice(-1));
  expect(await all(store.list('odd/', { after: ODD.at(-1) }))).toEqual([]);
  expect(await all(store.list('', { limit: 0 }))).toEqual([]);
  for (const options of [{ limit: -1 }, { limit: 1.5 }, { limit: '3' }, { after: 7 }, { after: '\ud83d' }]) {
    await expect(store.list('', options).next()).rejects.toMatchObject({ code: 'MALFORMED' });
  }
  await expect(store.list('', { after: 'k'.repeat(1025) }).next()).rejects.toMatchObject({ code: 'TOO_LARGE' });
});

test('testclient takes --after and --limit', async () => {
  const lines = await box.must(nodes[1], 'list', 'many/', '--after', MANY[4], '--limit', 3);
  expect(lines.split('\n')).toEqual(MANY.slice(5, 8));
  expect(await box.testclient(nodes[1], 'list', '--limit', 'few')).toMatchObject({
    code: 2,
    err: expect.stringMatching(/--limit/),
  });
});

test.for([{}, { limit: 500 }])('LIST with %o is sorted, and its cursor goes on at any node', async (options) => {
  const keys = [];
  let cursor;
  for (let turn = 0; turn === 0 || cursor; turn++) {
    const page = await tcpList(nodes[turn % 4], { prefix: 'many/', ...options, cursor });
    keys.push(...page.keys);
    cursor = page.cursor && decodeWord(page.cursor);
  }
  expect(keys).toEqual(MANY);
});

test('the cursor of a scan goes on in partition order, at any node', async () => {
  const keys = [];
  for (let turn = 0, cursor = Buffer.of(0, 0); cursor; turn++) {
    const page = await tcpList(nodes[turn % 4], { prefix: 'many/', cursor });
    keys.push(...page.keys);
    cursor = page.cursor && decodeWord(page.cursor);
    expect(cursor?.[0] ?? 0).toBeLessThan(0x10);
  }
  expect(keys.sort()).toEqual(MANY);
  await expect(tcpList(nodes[0], { cursor: Buffer.of(0, 0), limit: 1 })).rejects.toMatchObject({ code: 'MALFORMED' });
});

test('over HTTP, `next` goes into `after` as it is', async () => {
  const keys = [];
  for (let turn = 0, after = ''; after !== null; turn++) {
    const page = await (await httpList(nodes[turn % 4], `?prefix=odd%2F&limit=1&after=${after}`)).json();
    expect(page.keys).toHaveLength(1);
    keys.push(...page.keys.map(decodeWord));
    after = page.next;
  }
  expect(keys).toEqual(ODD);
  const spaced = await httpList(nodes[0], `?${new URLSearchParams({ prefix: 'odd/ ' })}`);
  expect(await spaced.json()).toEqual({ keys: ['odd/%20'], next: null });
  for (const query of ['?limit=0', '?limit=x', '?prefx=a', '?after=%z', '/']) {
    expect((await httpList(nodes[0], query)).status).toBe(400);
  }
});

test('a Redis SCAN is over in one call if the keys with its literal prefix fit the reply', async () => {
  const redis = redisClient(nodes[0]);
  const matching = MANY.filter((key) => /^many\/7.7$/.test(key));
  expect(await redis.scan(0, 'MATCH', 'many/7?7', 'COUNT', 200)).toEqual(['0', matching]);
  expect((await redis.scan(0, 'MATCH', 'many/*', 'COUNT', 200))[0]).toMatch(/^[1-9]\d{0,3}$/);
});

// What an application needs beyond puts and gets, on real nodes: entries, ranges, streams and content types.
import { randomBytes } from 'node:crypto';
import net from 'node:net';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { connect } from '../../src/index.js';
import { sharedSandbox } from '../support/sandbox.js';

const box = await sharedSandbox();
const nodes = await box.cluster(3, { apis: true });
const store = await box.connect(nodes);
const url = `http://127.0.0.1:${nodes[0].httpPort}/v1`;
const tcp = (input, port = nodes[0].accessPoint.split(':')[1]) => text(net.connect(port, '127.0.0.1').end(input));

async function all(items) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

describe('entries', () => {
  test('are what getEntry gives, for values of every size and kind of bytes', async () => {
    const values = ['', '\ufefftëxt\r\n', '\0', randomBytes(32_768), randomBytes(32_769), randomBytes(300_000)];
    for (const [at, value] of values.entries()) await store.put(`e/${at} é`, value, { ttlMs: 1e7, contentType: 'a/b' });
    await store.increment('e/n');
    await store.put('e/gone', 'v');
    await store.delete('e/gone');
    const keys = [...values.map((_, at) => `e/${at} é`), 'e/n'];
    const expected = await Promise.all(keys.map(async (key) => ({ key, ...(await store.getEntry(key)) })));
    const comparable = (list) => list.map((entry) => ({ ...entry, value: entry.value.toString('hex') }));
    expect(comparable(await all(store.entries('e/')))).toEqual(comparable(expected));
    const some = await all(store.entries('e/', { after: 'e/3', limit: 2, encoding: 'buffer' }));
    expect(some.map(({ key }) => key)).toEqual([Buffer.from('e/3 é'), Buffer.from('e/4 é')]);
  });

  test('go on over pages that end at their bytes, and deletePrefix takes exactly those keys', async () => {
    const keys = Array.from({ length: 150 }, (_, i) => `many/${1000 + i}`);
    await Promise.all([...keys, 'many', 'many0'].map((key) => store.put(key, key.padEnd(20_000))));
    expect((await all(store.entries('many/'))).map(({ value }) => String(value).trim())).toEqual(keys);
    const firstKeys = (await all(store.entries('many/', { limit: 120 }))).map(({ key }) => key);
    expect(firstKeys).toEqual(keys.slice(0, 120));
    // The next page is on its way when these end.
    const stop = new AbortController();
    const [left, aborted] = [store.entries('many/'), store.entries('many/', { signal: stop.signal })];
    await Promise.all([left.next().then(() => left.return()), aborted.next().then(() => stop.abort('enough'))]);
    await expect(all(aborted)).rejects.toBe('enough');
    expect((await (await fetch(`${url}/keys?prefix=many/&values=1`)).json()).entries.length).toBeLessThan(60);
    await expect(store.deletePrefix('')).rejects.toThrow('An empty prefix would delete every key');
    expect(await store.deletePrefix('many/')).toBe(150);
    expect(await all(store.list('many'))).toEqual(['many', 'many0']);
  });

  test('name a key that holds a hash', async () => {
    await tcp('HSET typed/h f v\r\nQUIT\r\n', nodes[0].respPort);
    await expect(all(store.entries('typed/'))).rejects.toMatchObject({
      code: 'WRONG_TYPE',
      message: expect.stringContaining('"typed/h"'),
    });
    const { entries } = await (await fetch(`${url}/keys?prefix=typed/&values=1`)).json();
    expect(Object.keys(entries[0])).toEqual(['key', 'type', 'size', 'version']);
  });

  test('come over HTTP with or without their values', async () => {
    const { version } = await store.put('h/a b', 'text', { contentType: 'text/plain' });
    await store.put('h/b', Buffer.of(255));
    await store.put('h/c', Buffer.alloc(40_000));
    const list = async (query) => (await (await fetch(`${url}/keys?prefix=h/&${query}`)).json()).entries;
    const first = { key: 'h/a%20b', type: 'string', size: 4, version, contentType: 'text/plain' };
    expect((await list('details=1'))[0]).toEqual(first);
    const entries = await list('values=true&details=1');
    expect(entries).toMatchObject([{ ...first, value: 'text' }, { base64: '/w==' }, { size: 40_000 }]);
    expect(entries[2]).not.toHaveProperty('base64');
    expect(await list('values=0')).toBeUndefined();
    expect((await fetch(`${url}/keys?values=yes`)).status).toBe(400);
  });
});

describe('streams', () => {
  test.each([0, 5, 3_000_000])('one of %i bytes needs no size', async (size) => {
    const bytes = randomBytes(size);
    const { version } = await store.putStream('s', Readable.from([bytes.subarray(0, 2), '', bytes.subarray(2)]), {
      ttlMs: 1e7,
    });
    const entry = await store.getEntry('s');
    expect([entry.value.equals(bytes), entry.version, entry.expiresAt > Date.now()]).toEqual([true, version, true]);
  });

  test('one without a size stores nothing if it fails, or if its condition does', async () => {
    await store.put('s', 'old');
    async function* failing() {
      yield randomBytes(2_000_000);
      throw new Error('the pipe broke');
    }
    await expect(store.putStream('s', failing())).rejects.toMatchObject({ code: 'LOCAL_FILE' });
    await expect(store.putStream('s', Readable.from(['new']), { ifAbsent: true })).rejects.toMatchObject({
      code: 'CONFLICT',
    });
    expect(String(await store.get('s'))).toBe('old');
  });

  test('chunks can be typed, and nothing after a bad or missing one is run or stored', async () => {
    expect(await tcp('PUT c chunked\n2\nab\n1\r\nc0\r\nGET c\n')).toMatch(/^200\r\n200 0 \w+\r\n200 3\r\nabc$/);
    expect(await tcp('PUT c chunked\n1\nxy\nDELETE c\n')).toMatch(/^200\r\n400 MALFORMED A chunk [^\n]*\n$/);
    expect(await tcp('PUT c chunked\n1\nx')).toMatch(/^200\r\n400 MALFORMED/);
    expect(await tcp('PUT c chunked inline=1\nDELETE c\n')).toMatch(/^400 MALFORMED[^\n]*\n$/);
    expect(String(await store.get('c'))).toBe('abc');
  });

  test.each([100, 300_000])('a range of a value of %i bytes includes both ends', async (size) => {
    const bytes = randomBytes(size);
    await store.put('r', bytes);
    for (const [start, end] of [[0, 0], [7, size - 9], [size - 1, size + 5], [size + 1], [3], [undefined, 10]]) {
      const stream = await store.getStream('r', { start, end });
      const expected = bytes.subarray(start, end === undefined ? end : end + 1);
      expect([stream.size, stream.totalSize]).toEqual([expected.length, size]);
      expect((await buffer(stream)).equals(expected)).toBe(true);
    }
    await expect(store.getStream('r', { start: 5, end: 4 })).rejects.toMatchObject({ code: 'MALFORMED' });
  });
});

describe('a content type', () => {
  const contentType = 'text/html; charset="utf-8"';

  test.each([5, 200_000])(
    'passes between the library and HTTP with %i bytes, and goes with the next put',
    async (size) => {
      await fetch(`${url}/keys/t`, {
        method: 'PUT',
        body: Buffer.alloc(size),
        headers: { 'content-type': contentType },
      });
      expect(await store.getEntry('t')).toMatchObject({ contentType });
      expect((await store.getStream('t')).destroy().contentType).toBe(contentType);
      await store.put('t', Buffer.alloc(size), { contentType: 'image/png' });
      await store.update('t', () => 'changed');
      const typeOverHttp = async () => (await fetch(`${url}/keys/t`, { method: 'HEAD' })).headers.get('content-type');
      expect(await typeOverHttp()).toBe('image/png');
      await store.put('t', 'plain');
      expect(await typeOverHttp()).toBe('application/octet-stream');
    },
  );

  test('never lets a browser run the value', async () => {
    await store.put('page', '<p>', { contentType });
    expect(Object.fromEntries((await fetch(`${url}/keys/page`)).headers)).toMatchObject({
      'content-type': contentType,
      'content-disposition': 'attachment',
      'content-security-policy': expect.stringMatching(/default-src 'none'.*sandbox$/),
      'x-content-type-options': 'nosniff',
    });
    for (const dest of ['script', 'serviceworker', 'style']) {
      expect((await fetch(`${url}/keys/page`, { headers: { 'sec-fetch-dest': dest } })).status).toBe(403);
    }
  });

  test('that is no header is refused', async () => {
    await expect(store.put('t', 'v', { contentType: 'a/b\r\nx: y' })).rejects.toMatchObject({ code: 'MALFORMED' });
    expect(await tcp('PUT t 1 inline=1 content-type=a%0Ab\nv')).toMatch(/^400 MALFORMED A content type/);
  });
});

test('import takes only the keys under its prefixes', async () => {
  await Promise.all(['i/a/1', 'i/b/1', 'i/c/1'].map((key) => store.put(key, randomBytes(key === 'i/b/1' ? 2e6 : 9))));
  const file = box.file('i.export', await buffer(store.export('i/')));
  await store.deletePrefix('i/');
  const totals = await box.must(nodes[0], 'import', file, '--prefix', 'i/a', '--prefix', 'i/c', '--json');
  expect(JSON.parse(totals)).toMatchObject({ keys: 2, others: 1 });
  expect(await all(store.list('i/'))).toEqual(['i/a/1', 'i/c/1']);
});

test('a lock that is disposed of is free', async () => {
  await (await store.lock('disposed'))[Symbol.asyncDispose]();
  expect(await store.get('disposed')).toBeUndefined();
});

test('a store that is disposed of is closed', async () => {
  const other = await connect(nodes[0].accessPoint);
  await other[Symbol.asyncDispose]();
  await expect(other.get('k')).rejects.toThrow('has been closed');
});

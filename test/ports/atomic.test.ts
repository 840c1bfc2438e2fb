// What only one port offers of the atomic operations, on real nodes. conformance.test.ts has what they share.
import { randomBytes, randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { sharedSandbox } from '../support/sandbox.js';
import { httpRequest } from './api-clients.js';

const box = await sharedSandbox();
const nodes = await box.cluster(4, { apis: true });
const stores = await Promise.all(nodes.map((node) => box.connect([node], { timeoutMs: 60_000 })));
const [store] = stores;
const coded = (code) => expect.objectContaining({ code });
const range = (count) => Array.from({ length: count }, (_, i) => i);

describe('the library', () => {
  test('increments from several clients each get a sum of their own', async () => {
    const key = randomUUID();
    const sums = await Promise.all(range(1000).map((i) => stores[i % stores.length].increment(key)));
    expect(sums.map(Number).sort((a, b) => a - b)).toEqual(range(1000).map((i) => i + 1));
  });

  test('a counter is exact to both ends of its range, and an error leaves it as it was', async () => {
    for (const [end, beyond] of [
      [2n ** 63n - 1n, 1],
      [-(2n ** 63n), -1],
    ]) {
      const key = randomUUID();
      expect(await store.increment(key, end)).toBe(end);
      const before = await store.getEntry(key);
      await expect(store.increment(key, beyond)).rejects.toEqual(coded('TOO_LARGE'));
      expect(await store.getEntry(key)).toEqual({ ...before, value: Buffer.from(String(end)) });
    }
    for (const value of ['', 'seven', '1.5', '1'.repeat(100_000)]) {
      const key = randomUUID();
      const { version } = await store.put(key, value);
      await expect(store.increment(key)).rejects.toEqual(coded('WRONG_TYPE'));
      expect((await store.getEntry(key)).version).toBe(version);
    }
  });

  test('racing updates lose nothing', async () => {
    const key = randomUUID();
    await Promise.all(range(20).map((i) => stores[i % stores.length].update(key, (old) => `${old ?? ''}${i},`)));
    const items = String(await store.get(key))
      .split(',')
      .slice(0, -1);
    expect(items.map(Number).sort((a, b) => a - b)).toEqual(range(20));
  });

  test('update and increment keep the expiry, and update can leave or delete the key', async () => {
    const key = randomUUID();
    await store.put(key, '1', { ttlMs: 3_600_000 });
    const { expiresAt } = await store.getEntry(key);
    expect(expiresAt).toBeGreaterThan(Date.now());
    await store.increment(key);
    const updated = await store.update(key, (old) => `${old}`.repeat(200_000));
    expect(String(updated.value)).toBe('2'.repeat(200_000));
    expect((await store.update(key, () => undefined)).version).toBe(updated.version);
    const entry = await store.getEntry(key);
    expect([entry.version, entry.expiresAt, entry.value.length]).toEqual([updated.version, expiresAt, 200_000]);
    await store.update(key, () => 'longer', { ttlMs: 7_200_000 });
    expect((await store.getEntry(key)).expiresAt).toBeGreaterThan(expiresAt);
    expect([await store.update(key, () => null), await store.getEntry(key)]).toEqual([undefined, undefined]);
  });

  test('streams have versions and conditions', async () => {
    const [key, bytes] = [randomUUID(), randomBytes(3_000_000)];
    const upload = (options) => store.putStream(key, Readable.from([bytes]), bytes.length, options);
    const { version } = await upload({ ifAbsent: true });
    await expect(upload({ ifAbsent: true })).rejects.toEqual(coded('CONFLICT'));
    const stream = await store.getStream(key);
    expect([stream.version, bytes.equals(await buffer(stream))]).toEqual([version, true]);
    expect((await upload({ ifVersion: version })).version).not.toBe(version);
  });

  test('consistency one is refused', async () => {
    const [key, one] = [randomUUID(), { consistency: 'one' }];
    const attempts = [
      store.put(key, 'v', { ...one, ifAbsent: true }),
      store.delete(key, { ...one, ifVersion: '1f' }),
      store.increment(key, 1, one),
      store.update(key, () => 'v', one),
    ];
    await Promise.all(attempts.map((attempt) => expect(attempt).rejects.toThrow(/quorum or all/)));
    expect(await store.get(key)).toBeUndefined();
  });
});

test.for(['PUT', 'DELETE'])('an HTTP %s judges If-Match and If-None-Match by RFC 9110', async (method) => {
  const done = method === 'PUT' ? 200 : 204;
  const unhindered = method === 'PUT' ? 200 : 404;
  const date = new Date(0).toUTCString();
  // The headers, the status if the key has the ETag $, and the status if it is absent.
  const cases = [
    [{ 'if-match': '*' }, done, 412],
    [{ 'if-match': '"a,b", , $' }, done, 412],
    [{ 'if-match': '"other"' }, 412, 412],
    [{ 'if-match': 'W/$' }, 412, 412],
    [{ 'if-none-match': '*' }, 412, unhindered],
    [{ 'if-none-match': '"other", W/$' }, 412, unhindered],
    [{ 'if-none-match': '"other"' }, done, unhindered],
    [{ 'if-match': '$', 'if-none-match': '$' }, 412, 412],
    [{ 'if-match': '$', 'if-unmodified-since': date }, done, 412],
    [{ 'if-unmodified-since': date }, 403, 403],
    [{ 'if-none-match': 'unquoted' }, 400, 400],
    [{ 'if-match': '$ and more' }, 400, 400],
  ];
  for (const [at, [template, ifPresent, ifAbsent]] of cases.entries()) {
    const key = randomUUID();
    const { version } = await store.put(key, 'old');
    const headers = Object.fromEntries(
      Object.entries(template).map(([name, text]) => [name, text.replace('$', `"${version}"`)]),
    );
    const ask = async (name) => {
      const body = method === 'PUT' ? 'new' : undefined;
      return (await httpRequest(nodes[at % nodes.length], method, `/v1/keys/${name}`, body, undefined, headers)).status;
    };
    expect([template, await ask(key), await ask(randomUUID())]).toEqual([template, ifPresent, ifAbsent]);
    expect((await store.getEntry(key))?.version === version).toBe(ifPresent !== done);
  }
});

describe('testclient', () => {
  const json = async (node, ...args) => JSON.parse(await box.must(node, ...args, '--json'));
  const code = async (...args) => (await box.testclient(nodes[0], ...args)).code;

  test('puts and deletes on a condition, and exits with 5 if it does not hold', async () => {
    const [file, key] = [box.file('value.txt', 'text'), ['--key', randomUUID()]];
    const first = await json(nodes[1], 'put', file, ...key, '--if-absent');
    expect(await code('put', file, ...key, '--if-absent')).toBe(5);
    expect((await json(nodes[2], 'get', ...key, '-o', 'copy.txt')).version).toBe(first.version);
    const second = await json(nodes[3], 'put', file, ...key, '--if-version', first.version);
    expect(await code('delete', ...key, '--if-version', first.version)).toBe(5);
    expect(await code('delete', ...key, '--if-version', second.version)).toBe(0);
  });

  test('counts', async () => {
    const key = randomUUID();
    expect(await box.must(nodes[0], 'incr', '--key', key)).toBe('1');
    expect(await json(nodes[1], 'incr', '--key', key, '--by', '-9223372036854775808')).toEqual({
      key,
      value: '-9223372036854775807',
    });
    expect(await code('incr', '--key', key, '--by', '-2')).toBe(4);
  });

  test.each([
    [/--key NAME/, 'incr'],
    [/--by takes/, 'incr', '--key', 'n', '--by', '1.5'],
    [/--if-version takes/, 'delete', '--key', 'k', '--if-version', ''],
    [/cannot be used with/, 'put', '-', '--if-absent', '--if-version', '1f'],
    [/backup has no version/, 'delete', 'notes.txt', '--if-version', '1f'],
  ])('explains wrong usage: %s', async (message, ...args) => {
    expect(await box.testclient(nodes[0], ...args)).toMatchObject({ code: 2, err: expect.stringMatching(message) });
  });
});

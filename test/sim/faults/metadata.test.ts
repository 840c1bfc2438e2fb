import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { LIMITS } from '../../../src/runtime/limits.js';
import { stage } from './stage.js';

const KEY = Buffer.from('k');
const metadata = { 'content-type': 'text/plain', 'x-amz-meta-name': 'Grüße' };
const on = (host, work) => host.ask(({ operations }) => work(operations.keys));
const metadataAt = (host, options) => on(host, async (keys) => (await keys.get(KEY, options)).metadata);
const apply = (host, change) =>
  on(host, (keys) => keys.apply(KEY, { name: 'change', evaluate: (_, { value }) => ({ write: change(value) }) }, null));

describe.each([
  ['a small value', Buffer.from('41')],
  ['a value of 100 kB', Buffer.alloc(100_000, 1)],
  ['a value in a file', Buffer.alloc(1_100_000, 1)],
])('the metadata of %s', (_, value) => {
  test.each([{}, { ifAbsent: true }])('reaches a replica that was away, when put with %o', async (condition) => {
    const { cluster, network, hosts } = await stage(3);
    const [a, b, c] = hosts;
    for (const other of [a, b]) network.cut(other, c);
    await on(a, (keys) => keys.put(KEY, value, { metadata, ...condition }));
    expect(await metadataAt(b)).toEqual(metadata);
    network.heal();
    await cluster.rest();
    expect(await metadataAt(c, { consistency: 'one' })).toEqual(metadata);
    expect(await c.get('k')).toBe(String(value));
  });

  test('stays while the bytes do, and goes with them', async () => {
    const { hosts } = await stage(3);
    const [a, b, c] = hosts;
    await on(a, (keys) => keys.put(KEY, value, { metadata }));
    await expect(on(b, (keys) => keys.put(KEY, value, { ifAbsent: true }))).rejects.toMatchObject({ code: 'CONFLICT' });
    await apply(b, (held) => ({ ...held, expiresAt: 2 ** 45 }));
    for (const host of hosts) expect(await metadataAt(host)).toEqual(metadata);
    await apply(c, (held) => ({ ...held, metadata: { ...held.metadata, etag: '1' } }));
    expect([await metadataAt(a), await a.get('k')]).toEqual([{ ...metadata, etag: '1' }, String(value)]);
    await (value.length > 2 ? c.put('k', '1') : on(c, (keys) => keys.increment(KEY, 1n)));
    expect(await metadataAt(a)).toBeUndefined();
  });

  test('can be given when the body has ended, and a refusal then stores nothing', async () => {
    const { world, hosts } = await stage(3);
    const md5 = createHash('md5');
    async function* body() {
      for (let at = 0; at < value.length; at += 50_000) {
        md5.update(value.subarray(at, at + 50_000));
        yield value.subarray(at, at + 50_000);
      }
    }
    const put = (source, late) => on(hosts[0], (keys) => keys.put(KEY, source, { metadata: late }));
    const tooLarge = () => ({ note: 'x'.repeat(LIMITS.metadataBytes) });
    await expect(put(value, tooLarge)).rejects.toMatchObject({ code: 'TOO_LARGE' });
    await world.pass(100);
    expect([await hosts[1].get('k'), hosts[0].valueFiles()]).toEqual([undefined, []]);
    await put(body(), () => ({ etag: md5.digest('hex') }));
    expect(await metadataAt(hosts[1])).toEqual({ etag: createHash('md5').update(value).digest('hex') });
  });
});

test('metadata is refused by name while a node of the last release is a member', async () => {
  const { hosts } = await stage(3, { release: { version: '1.1.0', level: 2 } });
  const put = (options) => on(hosts[0], (keys) => keys.put(KEY, KEY, options));
  for (const given of [metadata, () => metadata]) await expect(put({ metadata: given })).rejects.toThrow(/metadata/i);
  await put({ metadata: {} });
  expect(hosts.map((host) => host.stored().get('k')?.head.format ?? 1)).toEqual([1, 1, 1]);
});

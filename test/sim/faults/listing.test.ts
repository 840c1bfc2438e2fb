import { expect, onTestFinished, test, vi } from 'vitest';
import { RecordScans } from '../../../src/storage/records/record-scans.js';
import { RecordReader } from '../../../src/storage/records/record-reader.js';
import { ALL, fill, HOUR_MS, ONE, stage } from './stage.js';

const pageAt = (host, { prefix = '', after = '', ...options }) =>
  host.ask(async ({ operations }) => {
    const page = await operations.keys.list({ prefix: Buffer.from(prefix), after: Buffer.from(after), ...options });
    return { keys: page.keys.map(String), next: page.next?.toString() };
  });

async function listAt(host, options) {
  const keys = [];
  for (let after = ''; after !== undefined;) {
    const page = await pageAt(host, { ...options, after });
    keys.push(...page.keys);
    after = page.next;
  }
  return keys;
}

function spy(...target) {
  const spied = vi.spyOn(RecordScans.prototype, ...target);
  onTestFinished(() => spied.mockRestore());
  return spied;
}

test('a page is full and ends the listing exactly, past any number of tombstones', async () => {
  const { hosts } = await stage(5);
  const keys = Object.keys(await fill(hosts[0], 400)).sort();
  await Promise.all(keys.slice(2, -3).map((key) => hosts[1].delete(key)));
  const left = [...keys.slice(0, 2), ...keys.slice(-3)];
  expect(await pageAt(hosts[2], { limit: 3 })).toEqual({ keys: left.slice(0, 3), next: left[2] });
  expect(await pageAt(hosts[3], { after: left[2], limit: 2 })).toEqual({ keys: left.slice(3), next: undefined });
  expect(await pageAt(hosts[3], { prefix: 'key-1', after: 'z' })).toEqual({ keys: [], next: undefined });
});

test('a listing reads the keys that it returns, and not the others', async () => {
  const { hosts } = await stage(3);
  await fill(hosts[0], 500, 'a');
  await fill(hosts[0], 500, 'c');
  const wanted = Object.keys(await fill(hosts[0], 10, 'b'));
  const sorted = RecordScans.prototype.sorted;
  let read = 0;
  spy('sorted').mockImplementation(async function* (...range) {
    for await (const page of sorted.apply(this, range)) {
      read += page.entries.length;
      yield page;
    }
  });
  expect(await listAt(hosts[0], { prefix: 'b', ...ALL })).toEqual(wanted);
  expect(read).toBe(3 * 10);
  expect((await pageAt(hosts[0], { after: 'a-9:', limit: 10, ...ALL })).keys).toEqual(wanted);
  expect(read).toBe(3 * 10 + 3 * 32);
});

test('a listing fails while one partition has no quorum, unless it asks for consistency one', async () => {
  const { hosts } = await stage(5);
  const keys = Object.keys(await fill(hosts[0], 100)).sort();
  hosts[4].kill();
  expect(await listAt(hosts[0], { limit: 7 })).toEqual(keys);
  hosts[3].kill();
  await expect(listAt(hosts[0], {})).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  expect(await listAt(hosts[0], ONE)).toEqual(keys);
});

test.for([1, 2, 4])('a listing is the same while %i of 4 nodes are building their index', async (building) => {
  const { hosts } = await stage(4);
  const keys = Object.keys(await fill(hosts[0], 60)).sort();
  await hosts[1].delete(keys.splice(20, 1)[0], ALL);
  const unbuilt = new Set();
  spy('canSort', 'get').mockImplementation(function () {
    if (unbuilt.size < building) unbuilt.add(this);
    return !unbuilt.has(this);
  });
  for (const consistency of ['one', 'quorum', 'all'])
    expect(await listAt(hosts[2], { limit: 25, consistency })).toEqual(keys);
  const indexed = await hosts[2].ask(({ operations }) => operations.keys.listIfIndexed());
  expect(indexed?.keys.length).toBe(building === 1 ? keys.length : undefined);
});

/** Counts the keys that the nodes look at for listings and scans. */
function countLooks() {
  const looks = { count: 0 };
  for (const name of ['sorted', 'byPartition']) {
    const real = RecordScans.prototype[name];
    spy(name).mockImplementation(async function* (...range) {
      for await (const page of real.apply(this, range)) {
        looks.count += page.entries.length;
        yield page;
      }
    });
  }
  return looks;
}

test.each([{}, { ifPresent: true }])('no listing or scan looks at keys that were deleted with %o', async (options) => {
  const { world, hosts } = await stage(3, { tombstoneGraceMs: HOUR_MS });
  const [kept, ...keys] = Object.keys(await fill(hosts[0], 200));
  await Promise.all(keys.map((key) => hosts[1].delete(key, { ...options, ...ALL })));
  await world.pass(100);
  const looks = countLooks();
  expect([await listAt(hosts[2], ALL), await hosts[2].list()]).toEqual([[kept], [kept]]);
  await world.pass(100);
  expect(looks.count).toBe(2 * 3);
});

test('tombstones that came by repair cost one listing, and no later one', async () => {
  const { world, cluster, hosts } = await stage(3, { tombstoneGraceMs: HOUR_MS });
  hosts[2].kill();
  for (let i = 0; i < 20; i++) await hosts[0].put(`key-${i}`, 'value');
  for (let i = 0; i < 20; i++) await hosts[0].delete(`key-${i}`, { ifPresent: true });
  await hosts[2].start();
  await cluster.settle();
  await world.until(() => hosts[2].stored().size === 20, { everyMs: 100 });
  const looks = countLooks();
  for (let listings = 0; listings < 2; listings++) {
    expect(await listAt(hosts[2], ALL)).toEqual([]);
    await world.pass(100);
    expect(looks.count).toBe(20);
  }
});

test('a key that one replica of the quorum still holds is not listed after its delete', async () => {
  const { hosts, network } = await stage(3);
  const [a, b, c] = hosts;
  await fill(a, 2);
  network.cut(a, c);
  await a.delete('key-0');
  a.kill();
  expect([c.stored().get('key-0').head.kind, await listAt(b, {}), await c.list()]).toEqual([0, ['key-1'], ['key-1']]);
});

test('a listing gives what gets would say of each key, reads no long value for it, and needs no index', async () => {
  const { hosts } = await stage(4);
  const metadata = { etag: 'abc' };
  const puts = [{}, { metadata }, { ifAbsent: true }, { ifAbsent: true, metadata, ttlMs: HOUR_MS }].flatMap((options) =>
    [0, 2000, 1_100_000].map((size) => [size, options]),
  );
  const keys = puts.map((_, i) => `key-${i.toString(16)}`);
  for (const [i, [size, options]] of puts.entries())
    await hosts[0].put(keys[i], Buffer.alloc(size), { ...options, ...ALL });
  const expected = await hosts[1].ask(({ operations }) =>
    Promise.all(
      keys.map(async (name) => {
        const { type, size, version, expiresAt, metadata } = await operations.keys.get(Buffer.from(name));
        return { key: Buffer.from(name), type, size, version, expiresAt, metadata };
      }),
    ),
  );
  const entries = (details) =>
    hosts[2].ask(async ({ operations }) => (await operations.keys.list({ details })).entries);
  const load = vi.spyOn(RecordReader.prototype, 'load');
  onTestFinished(() => load.mockRestore());
  expect(await entries('metadata')).toEqual(expected);
  expect(await entries('sizes')).toEqual(expected.map((entry) => ({ ...entry, metadata: undefined })));
  expect(Math.max(...load.mock.calls.map(([, { length }]) => length))).toBeLessThan(1024);
  spy('canSort', 'get').mockReturnValue(false);
  expect(await entries('metadata')).toEqual(expected);
});

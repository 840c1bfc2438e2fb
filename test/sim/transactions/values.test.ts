// What a transaction does with expiry, large values, metadata, limits, full disks and upgrades.
import { expect, test } from 'vitest';
import { ALL, ONE, expectContents, stage } from '../faults/stage.js';
import { World } from '../world/world.js';
import { unfinishedOn, untilAllAreFinished } from './history.js';
import { getMany, putMany, text, transact } from './requests.js';
import { DECISION, inScene } from './scene.js';

const MiB = 1024 * 1024;
/** No segment is closed, so no cleaning makes room on a full disk. */
const NOTHING_TO_CLEAN = { segmentBytes: 4 * MiB, tombstoneGraceMs: 60_000 };
const valueAt = (host, key) => host.ask(({ operations }) => operations.keys.get(Buffer.from(key)));
const story = (play) => () => inScene(new World(1), play);

test.each([100, 40_000, 1.5 * MiB])(
  'a value of %d bytes is moved or kept with its expiry and metadata',
  async (size) => {
    const {
      cluster,
      hosts: [a, b],
    } = await stage(4, { segmentBytes: 4 * MiB });
    const [value, metadata] = ['v'.repeat(size), { contentType: 'text/plain' }];
    for (const key of ['from', 'kept', 'untouched']) await a.put(key, value, { ttlMs: 1e9, metadata });
    const [from, untouched] = [await valueAt(a, 'from'), await valueAt(a, 'untouched')];
    const version = await transact(b, ['from', 'to', 'kept', 'untouched'], [], ([moved, to, kept]) => ({
      result: to.nextVersion,
      writes: [null, moved.value, { ...kept.value, expiresAt: undefined }],
    }));
    expect(await valueAt(a, 'to')).toMatchObject({ version, metadata, expiresAt: from.expiresAt });
    expect(await valueAt(a, 'kept')).toMatchObject({ metadata, expiresAt: undefined });
    expect(await valueAt(a, 'untouched')).toMatchObject({
      metadata,
      expiresAt: untouched.expiresAt,
      version: untouched.version,
    });
    await expectContents(cluster, { to: value, kept: value, untouched: value });
  },
);

test('1,000 keys and 4 MiB are written, and more is refused with nothing changed', async () => {
  const {
    cluster,
    hosts: [a, b],
  } = await stage(3, { segmentBytes: 4 * MiB });
  const many = (count) => Object.fromEntries(Array.from({ length: count }, (_, i) => [`key-${i}`, `${i}`]));
  const tooLarge = { code: 'TOO_LARGE', message: expect.stringContaining('Nothing changed') };
  await expect(putMany(a, many(1001))).rejects.toMatchObject(tooLarge);
  await expect(putMany(a, { x: 'x'.repeat(4 * MiB), y: 'y' })).rejects.toMatchObject(tooLarge);
  await expect(getMany(a, ['x', 'x'])).rejects.toMatchObject({ code: 'MALFORMED' });
  await expect(putMany(a, { x: '1', y: '2' }, ONE)).rejects.toMatchObject({ code: 'MALFORMED' });
  expect(await b.list()).toEqual([]);

  await putMany(a, many(1000));
  expect(await getMany(b, Object.keys(many(1000)))).toEqual(Object.values(many(1000)));
  await putMany(a, { x: 'x'.repeat(4 * MiB - 1), y: 'y' }, ALL);
  await putMany(a, { alone: 'x'.repeat(4 * MiB) });
  expect([(await b.get('x')).length, (await b.get('alone')).length]).toEqual([4 * MiB - 1, 4 * MiB]);
  await untilAllAreFinished(cluster);
});

test(
  'a value does not expire beneath an intent, unless the transaction leaves it as it was',
  story(async ({ world, a, b, k, l, hold }) => {
    for (const key of [k, l]) await b.put(key, 'old', { ttlMs: 300 });
    const forgetting = hold(a, 'attempt', [DECISION], { replies: true });
    void transact(a, [k, l], [], ([{ value }]) => ({
      result: null,
      writes: [{ ...value, expiresAt: undefined }],
    })).catch(() => {});
    await forgetting.made();
    a.kill();
    await world.pass(1000);
    expect(await getMany(b, [k, l])).toEqual(['old', undefined]);
  }),
);

test(
  'at consistency one, gets and listings show what is beneath an intent, at once',
  story(async ({ world, a, b, k, l, validated }) => {
    await validated(a, 1);
    const began = world.now;
    expect([await b.get(k, ONE), await b.get(l, ONE)]).toEqual(['k0', undefined]);
    const { keys } = await b.ask(({ operations }) => operations.keys.list(ONE));
    expect(keys.map(String)).toEqual([k]);
    expect(world.now - began).toBeLessThan(100);
  }),
);

test(
  "a node's operations keep their order while they wait for an intent",
  story(async ({ world, a, b, k, validated }) => {
    const transaction = await validated(a, 1);
    const APPEND = { evaluate: (suffix, { value }) => ({ result: null, write: text(`${value.content}${suffix}`) }) };
    const appends = [];
    for (let i = 0; i < 40; i++) {
      appends.push(b.ask(({ operations }) => operations.keys.apply(Buffer.from(k), APPEND, ` ${i}`)));
      if (i === 10) void transaction.resume();
      await world.pass(1);
    }
    await Promise.all(appends);
    expect(await b.get(k)).toBe(['k1', ...appends.keys()].join(' '));
  }),
);

test(
  'what was unfinished when all nodes lost power is finished after they start',
  story(async ({ cluster, a, b, k, l, committed }) => {
    const releases = await committed(a, 1);
    for (const host of cluster.hosts) host.crash();
    releases.fail();
    await Promise.all(cluster.hosts.map((host) => host.start()));
    await untilAllAreFinished(cluster);
    expect([await b.get(k, ONE), await b.get(l, ONE)]).toEqual(['k1', 'l1']);
  }),
);

test(
  'a commit outlasts the eviction of its coordinator, and the purges after it',
  story(async ({ world, cluster, a, z, k, l, committed }) => {
    await committed(a, 1);
    a.crash();
    await world.until(() => z.report.members.some(({ up }) => !up), { everyMs: 100 });
    await z.evict(a);
    await untilAllAreFinished(cluster);
    await expectContents(cluster, { [k]: 'k1', [l]: 'l1' });
  }),
);

test.each([true, false])(
  'a put of unknown outcome stays away once a listing has missed it, if it is never late (%s)',
  (neverLate) =>
    inScene(new World(1), async ({ world, cluster, a, b, x, y, z, k, l, hold }) => {
      // The last round reaches `x` alone. Then it and the coordinator go down.
      const prepared = hold(a, neverLate ? 'attempt' : 'query', [l], { replies: true });
      void a.put(l, 'late', { neverLate }).catch(() => {});
      await prepared.made();
      const last = hold(a, neverLate ? 'attempt' : 'write', [l]);
      prepared.release();
      await last.made();
      last.release([x]);
      await world.pass(10);
      for (const host of [a, x]) host.kill();
      await a.start();
      expect(await b.listSorted('', 10)).toEqual([k]);
      await x.start();
      await cluster.rest();
      expect(await Promise.all([y.get(l), z.listSorted('', 10)])).toEqual(
        neverLate ? [undefined, [k]] : ['late', [k, l]],
      );
    }),
);

test('on full disks a commit is still finished, and a new transaction is refused', () =>
  inScene(
    new World(1),
    async ({ world, cluster, a, b, x, y, z, k, l, hold, committed }) => {
      // A disk that holds little else than its reserve has room again once it gives that up.
      for (let i = 0; i < 30; i++) await b.put(`ballast-${i}`, 'b'.repeat(30_000), ALL);
      await committed(a, 1);
      const recoveries = [x, y, z].map((host) => hold(host, 'query', [k, l]));
      a.kill();
      const others = cluster.hosts.filter((host) => host !== a);
      for (const { machine } of others) machine.drive.fill();
      await world.pass(5000);
      expect(others.map((host) => host.report.disk.full)).toEqual([true, true, true, true]);
      expect(unfinishedOn(x).length).toBeGreaterThanOrEqual(2);
      expect(await getMany(b, [k, l])).toEqual(['k1', 'l1']);
      for (const recovery of recoveries) recovery.fail();
      await expect(putMany(b, { [k]: 'k2', [l]: 'l2' })).rejects.toMatchObject({ code: 'NO_ROOM' });
      await expect(putMany(b, { [k]: null, [l]: null }, { neverGrows: true })).rejects.toThrow('one by one');
      expect([await b.get(k), await b.delete(l)]).toEqual(['k1', true]);
    },
    NOTHING_TO_CLEAN,
  ));

test('before level 3, only a transaction on one key is allowed', async () => {
  const {
    hosts: [a],
  } = await stage(3, { release: { version: '1.1.0', level: 2 } });
  await putMany(a, { x: '1' });
  await expect(putMany(a, { x: '2', y: '2' })).rejects.toThrow('transactions need cluster level 3');
  expect(await getMany(a, ['x'])).toEqual(['1']);
});

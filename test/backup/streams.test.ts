// Backups of unknown size, on real nodes in the simulated world.
import { describe, expect, test } from 'vitest';
import { Catalog } from '../../src/backup/cluster/catalog/catalog.js';
import { sha256 } from '../../src/backup/cluster/catalog/record-codec.js';
import { RUN_BYTES } from '../../src/protocol/backup-chunks.js';
import { backUp, begin, fileOf, holdersOf, reclaim, remove, runFilesOf, stateOf, streamOf } from './sim-client.js';
import { expectRestores, SIZE, stage } from './sim-stage.js';

const TWO_RUNS = RUN_BYTES + 70_000;
const listOf = (host) => host.ask(({ backups }) => backups.list());

test('a stream keeps its degree through a reclaim and an eviction, and is freed by a delete', async () => {
  const { hosts, cluster, soon, crash, isFreed } = await stage(5);
  const [home] = hosts;
  const stream = streamOf('s', TWO_RUNS, 2);
  const { id } = await backUp(home, stream);
  const holders = () => holdersOf(cluster.members(), id, TWO_RUNS, 'stream');
  const isEven = () => holders().every(({ length }) => length === 2);
  expect((await stateOf(home)).files[0].spans).toEqual([{ first: 0, count: 18, size: TWO_RUNS, degree: 2 }]);

  const [, [reclaimer]] = holders();
  await reclaim(reclaimer, 0);
  expect([runFilesOf(reclaimer), isEven()]).toEqual([[], true]);
  const [, [victim]] = holders();
  await crash(victim);
  await home.evict(victim);
  await soon('the lost copies are made again', isEven);
  await expectRestores(home, stream);
  await victim.start();
  await remove(home, 's');
  await isFreed(id);
});

test.each([0, RUN_BYTES])('a stream of %i bytes ends in an empty run', async (size) => {
  const { hosts } = await stage(2);
  const stream = streamOf('s', size, 1);
  const { id } = await backUp(hosts[0], stream);
  expect(runFilesOf(hosts[1])).toContain(`${id}.${size / 64_000}.1.0.v1`);
  await expectRestores(hosts[1], stream);
});

test('a stream that is cut short is freed at once, and the previous backup stays', async () => {
  const { hosts, world } = await stage(2);
  const previous = streamOf('s', 300, 1);
  await backUp(hosts[0], previous);
  const upload = await begin(hosts[0], streamOf('s', TWO_RUNS, 1, 2));
  await upload.send([0]);
  expect(runFilesOf(hosts[1], upload.id)).toHaveLength(1);
  upload.close();
  await world.pass(1000);
  expect(runFilesOf(hosts[1], upload.id)).toEqual([]);
  await expectRestores(hosts[0], previous);
});

test('a stream is never taken for another, nor for an empty file of the same mode and time', async () => {
  const { hosts } = await stage(2);
  const uploads = [];
  for (const file of [streamOf('s', 0, 1), streamOf('s', 0, 1), fileOf('s', 0, 1)])
    uploads.push(await begin(hosts[0], file));
  expect(uploads.map(({ resumed }) => resumed)).toEqual([false, false, false]);
  expect(new Set(uploads.map(({ id }) => id)).size).toBe(3);
});

test('a size that does not fit the runs is refused', async () => {
  const { hosts } = await stage(2);
  const upload = await hosts[0].ask(({ backups }) => backups.backup(streamOf('s', 0, 1).description));
  const put = (index, size) => hosts[0].ask(() => upload.put(index, sha256(Buffer.alloc(size)), Buffer.alloc(size)));
  const finish = (size) => hosts[0].ask(() => upload.finish(undefined, { size, missed: 0 }));
  await put(1, 5);
  await expect(put(1, 6)).rejects.toThrow('sent before, with 5 bytes');
  await expect(finish(5)).rejects.toThrow('has no run 1 of 5 bytes');
  await expect(finish(RUN_BYTES + 6)).rejects.toThrow('has no run 1 of 5 bytes');
  await expect(finish(RUN_BYTES + 5)).rejects.toThrow('Chunks 0-15 have not been sent');
  expect(await listOf(hosts[0])).toEqual([]);
});

test('a stream whose home dies after the manifest is confirmed by its holder, with its size', async ({
  onTestFinished,
}) => {
  const { hosts, soon } = await stage(4);
  const [home, other] = hosts;
  const { write } = Catalog.prototype;
  onTestFinished(() => void (Catalog.prototype.write = write));
  Catalog.prototype.write = async function (kind, ...rest) {
    await write.call(this, kind, ...rest);
    if (kind === 'manifest') home.crash();
  };
  const stream = streamOf('s', SIZE, 1);
  await expect(backUp(home, stream)).rejects.toThrow();
  let listed = [];
  await soon(
    'the backup is listed',
    () => (
      listOf(other).then(
        (all) => (listed = all),
        () => {},
      ),
      listed.length > 0
    ),
  );
  expect(listed).toMatchObject([{ name: 's', size: SIZE, kind: 'stream' }]);
  await expectRestores(other, stream);
});

describe('an incomplete backup', () => {
  const incomplete = (version, force = false) => streamOf('f', 300, 1, version, { missed: 2, force });

  test('is kept while the name has no complete one, and replaces that only by force', async () => {
    const { hosts } = await stage(2);
    const [home] = hosts;
    await backUp(home, incomplete(1));
    await backUp(home, incomplete(2));
    await expectRestores(home, incomplete(2));
    expect(await listOf(home)).toMatchObject([{ kind: 'folder', missed: 2 }, { name: 'f~' }]);

    const complete = streamOf('f', 300, 1, 3, { missed: 0 });
    await backUp(home, complete);
    await expect(backUp(home, incomplete(4))).rejects.toMatchObject({ code: 'CONFLICT' });
    await expectRestores(home, complete);
    await backUp(home, incomplete(5, true));
    await expectRestores(home, incomplete(5));
  });

  test('never replaces a complete one that is acknowledged at the same moment', async () => {
    const { hosts, world } = await stage(3);
    const outcomes = new Set();
    for (let round = 0; round < 40; round++) {
      const complete = streamOf(`race ${round}`, 300, 1, 1, { missed: 0 });
      const older = await begin(hosts[0], complete);
      const newer = await begin(hosts[1], streamOf(`race ${round}`, 300, 1, 2, { missed: 1 }));
      await Promise.all([older.send(), newer.send()]);
      const finish = (upload, afterMs) => world.pass(afterMs).then(() => upload.finish().catch(() => undefined));
      const [won] = await Promise.all([finish(older, 100), finish(newer, 60 + 3 * round)]);
      outcomes.add(won !== undefined);
      if (won) await expectRestores(hosts[2], complete);
      for (const upload of [older, newer]) upload.close();
    }
    expect(outcomes).toEqual(new Set([true, false]));
  });
});

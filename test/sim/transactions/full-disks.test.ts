// A transaction has committed a value that is larger than the room for reads, and then the disks fill up.
import { expect, test } from 'vitest';
import { ALL } from '../faults/stage.js';
import { World } from '../world/world.js';
import { unfinishedOn, untilAllAreFinished } from './history.js';
import { getMany, transact } from './requests.js';
import { inScene } from './scene.js';

const LARGE = 'v'.repeat(10_000);
/** No segment is closed, so no cleaning makes room on a full disk. */
const NOTHING_TO_CLEAN = { segmentBytes: 4 * 1024 * 1024, tombstoneGraceMs: 60_000 };

const withFree = (bytes, play) => () =>
  inScene(
    new World(1),
    async (scene) => {
      const { world, cluster, a, b, x, y, z, k, l, hold, committed } = scene;
      for (let i = 0; i < 30; i++) await b.put(`ballast-${i}`, 'b'.repeat(30_000), ALL);
      await committed(a, 1, [k, l], { writes: { [k]: LARGE, [l]: 'small' } });
      const recoveries = [x, y, z].map((host) => hold(host, 'query', [k, l]));
      a.kill();
      const others = cluster.hosts.filter((host) => host !== a);
      for (const { machine } of others) machine.drive.fill(bytes);
      await world.pass(5000);
      expect(others.map((host) => host.report.disk.full)).toEqual([true, true, true, true]);
      await play({ ...scene, others, recover: () => recoveries.forEach((recovery) => recovery.fail()) });
    },
    NOTHING_TO_CLEAN,
  );

test(
  'its release uses the headroom',
  withFree(250_000, async ({ cluster, b, k, l, recover }) => {
    expect([await b.get(k), await b.get(l)]).toEqual([LARGE, 'small']);
    recover();
    await untilAllAreFinished(cluster);
    expect(await b.get(k)).toBe(LARGE);
  }),
);

test(
  'without headroom its key is read from the decision, under the version that it gets once there is room',
  withFree(0, async ({ world, cluster, others, b, k, l, recover }) => {
    const version = () => transact(b, [], [k, l], ([large]) => ({ result: large.version }));
    expect([await b.get(k), await b.get(l)]).toEqual([LARGE, 'small']);
    expect(await getMany(b, [k, l])).toEqual([LARGE, 'small']);
    expect(await getMany(b, [k])).toEqual([LARGE]);
    const before = await version();
    recover();
    await world.pass(20_000);
    expect(unfinishedOn(cluster.replicasOf(k)[0])).not.toEqual([]);
    for (const { machine } of others) machine.drive.makeRoom();
    await untilAllAreFinished(cluster);
    expect([await b.get(k), await b.get(l), await version()]).toEqual([LARGE, 'small', before]);
  }),
);

test.each([{}, { countsOnce: true }])('without headroom its key can be deleted (%o)', (options) =>
  withFree(0, async ({ cluster, b, k, l, recover }) => {
    expect(await b.get(k)).toBe(LARGE);
    await b.ask(({ operations }) => operations.keys.delete(Buffer.from(k), options));
    recover();
    await untilAllAreFinished(cluster);
    expect([await b.get(k), await b.get(l)]).toEqual([undefined, 'small']);
  })(),
);

// Two uploads that share an id leave different bytes on the holders, which must never take the one for the other.
import { afterEach, expect, test, vi } from 'vitest';
import { HolderRecords } from '../../src/backup/cluster/catalog/holder-records.js';
import { sha256 } from '../../src/backup/cluster/catalog/record-codec.js';
import { ChunkPlacement } from '../../src/backup/cluster/copies/placement.js';
import { ChunkReplicator } from '../../src/backup/cluster/holder/chunk-replicator.js';
import { StoreError } from '../../src/runtime/errors.js';
import { fileOf, lookalikeOf, reclaim } from './sim-client.js';
import { expectRestores, stage } from './sim-stage.js';

afterEach(() => vi.restoreAllMocks());

const noQuorum = () => Promise.reject(new StoreError('UNAVAILABLE', 'no quorum'));

/** Two uploads of one run each, under one id. Only the winner is finished. */
async function twins() {
  const scene = await stage(3);
  const [home, a, b] = scene.hosts;
  const file = fileOf('f', 300, 1);
  async function open({ description, bytes }) {
    const upload = await home.ask(({ backups }) => backups.backup(description));
    return {
      sendTo(holder) {
        vi.spyOn(ChunkPlacement.prototype, 'takers').mockReturnValueOnce([holder.node.self]);
        return home.ask(() => upload.put(0, sha256(bytes), bytes));
      },
      finish: () => home.ask(() => upload.finish()),
    };
  }
  return { ...scene, home, a, b, file, winner: await open(file), loser: await open(lookalikeOf(file)) };
}

test('a reclaim does not drop bytes that have replaced the ones it looked at', async () => {
  const { world, home, a, b, file, winner, loser } = await twins();
  vi.spyOn(HolderRecords.prototype, 'writeOwn').mockImplementationOnce(noQuorum);
  await expect(loser.sendTo(a)).rejects.toThrow('no quorum');
  await loser.sendTo(b);

  const { drop } = ChunkReplicator.prototype;
  let goOn;
  vi.spyOn(ChunkReplicator.prototype, 'drop').mockImplementationOnce(async function (...args) {
    await new Promise((resolve) => (goOn = resolve));
    return drop.apply(this, args);
  });
  const reclaimed = reclaim(a, 0).catch(() => {});
  await world.until(() => goOn !== undefined);
  await winner.sendTo(a);
  expect(await winner.finish()).toMatchObject({ degree: 1 });
  goOn();
  await reclaimed;
  await expectRestores(home, file);
});

test('a reclaim does not record the bytes that lost under the hash of the manifest', async () => {
  const { home, a, b, file, winner, loser, crash, cluster } = await twins();
  await loser.sendTo(a);
  await winner.sendTo(b);
  await crash(a);
  expect(await winner.finish()).toMatchObject({ degree: 1 });
  await crash(b);
  await a.start();
  await home.world.until(() => home.report.members.filter(({ up }) => up).length === 2, { everyMs: 100 });
  await reclaim(a, 0).catch(() => {});
  await b.start();
  await cluster.settle();
  await reclaim(b, 0).catch(() => {});
  await expectRestores(home, file);
});

test('a record that shows late does not stand for bytes that have been replaced since', async () => {
  const { home, a, b, file, winner, loser } = await twins();
  await winner.sendTo(a);
  await winner.sendTo(b);
  // The listing misses the record, as it may if the write reached one replica only.
  vi.spyOn(HolderRecords.prototype, 'of').mockResolvedValueOnce([]);
  vi.spyOn(HolderRecords.prototype, 'writeOwn').mockImplementationOnce(noQuorum);
  await expect(loser.sendTo(a)).rejects.toThrow();
  expect(await winner.finish()).toMatchObject({ degree: 1 });
  await reclaim(b, 0).catch(() => {});
  await expectRestores(home, file);
});

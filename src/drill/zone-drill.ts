import { forEachConcurrent } from '../runtime/for-each-concurrent.js';
import { pick } from '../runtime/random.js';
import { listNodes } from '../runtime/text.js';
import { BackupWorkload } from './backup-drill.js';
import type { Harness } from './harness.js';
import type { Drill } from './run-drill.js';

const ZONES = ['a', 'b', 'c'];
const FILE_BYTES = 6_000_000;
/** Without zones, one key in five would have two of its replicas on the two lost nodes. */
const PROBED_KEYS = 200;
const PROBES_AT_ONCE = 16;

export const zoneDrill: Drill = {
  name: 'lose-zone',
  summary: 'erase every disk in one of three zones, and have its nodes join again at once',
  nodes: 2 * ZONES.length,
  zones: ZONES,
  async run(harness) {
    const zone = pick(harness.random, ZONES)!;
    const lost = harness.members.filter((_, i) => ZONES[i % ZONES.length] === zone);
    const others = harness.members.filter((node) => !lost.includes(node));
    const backups = new BackupWorkload(harness, pick(harness.random, harness.members)!);
    await backups.backUp('file', FILE_BYTES);

    harness.note(`kill -9 zone ${zone}, ${listNodes(lost.map(({ accessPoint }) => accessPoint))}, and erase its disks`);
    await Promise.all(lost.map((node) => node.wipe()));
    await harness.cluster.settled(others, lost);
    await probeKeys(harness);
    await backups.restoreAll(others[0]!);
    harness.note('every key can be read, new ones can be written, and a backup of degree 2 restores');

    await Promise.all(lost.map((node) => node.start()));
    harness.note(`zone ${zone} started empty, and is told to join without --force`);
    await Promise.all(lost.map((node) => node.join({ wait: false })));

    return async () => {
      await harness.cluster.until('every chunk is at its degree', () => backups.checkChunks());
      await backups.restoreAll(lost[0]!);
    };
  },
};

/** Throws unless each key of the clients can be read, and keys all round the ring can be written and deleted. */
async function probeKeys({ workload, store }: Harness): Promise<void> {
  await forEachConcurrent([...workload.keys], PROBES_AT_ONCE, async (key) => {
    const { error } = await workload.read(key);
    if (error) throw new Error(`${key} cannot be read without the zone: ${error}`);
  });
  await forEachConcurrent(Array(PROBED_KEYS).keys(), PROBES_AT_ONCE, async (number) => {
    await store.put(`probe/${number}`, 'written without a zone');
    await store.delete(`probe/${number}`);
  });
}

// Backups on real nodes in the simulated world.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ClusterBackups } from '../../src/backup/cluster/cluster-backups.js';
import { Catalog } from '../../src/backup/cluster/catalog/catalog.js';
import { CommitProtocol } from '../../src/backup/cluster/catalog/commit-protocol.js';
import { sha256 } from '../../src/backup/cluster/catalog/record-codec.js';
import { fillDisk } from '../sim/faults/stage.js';
import {
  backUp,
  begin,
  fileOf,
  holdersOf,
  PLENTY,
  reclaim,
  remove,
  restore,
  runFilesOf,
  stateOf,
} from './sim-client.js';
import { expectRestores, LONG_MS, SIZE, stage } from './sim-stage.js';

const pathOf = (host, id, first) => `${host.folder}/current/chunks/${runFilesOf(host, `${id}.${first}.`)[0]}`;

function flip(host, id, first, offset = 100) {
  const file = host.machine.drive.find(pathOf(host, id, first));
  const good = file.bytes;
  const bad = Buffer.from(good);
  bad[offset] ^= 1;
  file.settle(bad);
  return () => host.machine.drive.find(pathOf(host, id, first)).bytes.equals(good);
}

describe('placement', () => {
  test('chunks go to exactly the degree, past the home node and one that is full, and state says so', async () => {
    const { hosts, world, counts } = await stage(5);
    const [home, full, holder] = hosts;
    await reclaim(full, 0);
    const { id, degree, warning } = await backUp(home, fileOf('f', SIZE, 3));
    expect([degree, warning, counts(id)]).toEqual([3, null, [3, 3, 3, 3]]);
    const spans = [{ first: 0, count: 4, size: SIZE, degree: 3 }];
    expect(await stateOf(home)).toEqual({
      capacity: null,
      used: 0,
      files: [{ name: 'f', id, degree: 3, spans }],
      held: [],
    });
    expect(await stateOf(holder)).toEqual({ capacity: null, used: SIZE, files: [], held: [{ id, spans }] });
    await world.pass(LONG_MS);
    expect(counts(id)).toEqual([3, 3, 3, 3]);
  });

  test('short of nodes or room it warns, and catches up when a node joins or makes room', async () => {
    const { hosts, soon, reaches } = await stage(3, { spares: 1 });
    const [home, full, , spare] = hosts;
    const below = () => home.report.backups.chunksBelowDegree;
    await reclaim(full, 0);
    const { id, degree, warning } = await backUp(home, fileOf('f', SIZE, 3));
    expect([degree, warning]).toEqual([1, expect.stringMatching(/degree 1 of 3.* chunks 0-3\./)]);
    await soon('the chunks count as below their degree', () => below() === 4);
    await spare.join();
    await reaches(id, 2);
    await reclaim(full, PLENTY);
    await reaches(id, 3);
    await soon('none counts as below its degree', () => below() === 0);
  });

  test('a chunk that finds no node fails the backup, and the previous one still restores', async () => {
    const { hosts } = await stage(2);
    const old = fileOf('f', SIZE, 1);
    await backUp(hosts[0], old);
    await reclaim(hosts[1], SIZE + 70_000);
    await expect(backUp(hosts[0], fileOf('f', SIZE, 1, 2))).rejects.toMatchObject({ code: 'NO_ROOM' });
    await expectRestores(hosts[0], old);
  });

  test('a node that is alone or outside refuses at once', async () => {
    const { hosts } = await stage(1, { spares: 1 });
    await expect(begin(hosts[0], fileOf('f', 5, 1))).rejects.toThrow(/is alone. Join another node/);
    await expect(begin(hosts[1], fileOf('f', 5, 1))).rejects.toMatchObject({ code: 'NOT_MEMBER' });
  });

  test('after an eviction the degree is restored, and the home node may be gone for good', async () => {
    const { hosts, cluster, crash, reaches } = await stage(5);
    const file = fileOf('f', SIZE, 2);
    const { id } = await backUp(hosts[0], file);
    const [[holder]] = holdersOf(hosts, id, SIZE);
    const survivor = hosts.findLast((host) => host !== holder);
    for (const victim of [hosts[0], holder]) {
      await crash(victim);
      await survivor.evict(victim);
      await cluster.settle();
    }
    await reaches(id, 2);
    await expectRestores(survivor, file);
  });

  test('the chunk files of an evicted node count again once they are copied to a member', async () => {
    const { hosts, cluster, crash, reaches } = await stage(3, { spares: 1 });
    const [home, evicted, full, heir] = hosts;
    await reclaim(full, 0);
    const file = fileOf('f', SIZE, 1);
    const { id } = await backUp(home, file);
    await crash(evicted);
    await home.evict(evicted, { force: true });
    await heir.join();
    await cluster.settle();
    await expect(restore(home, 'f')).rejects.toThrow(`${evicted.name} (no member)`);
    await heir.stop();
    const { entries } = evicted.machine.drive.find(`${evicted.folder}/current/chunks`);
    heir.machine.drive.makeFolder(`${heir.folder}/current/chunks`).entries = new Map(entries);
    await heir.start();
    await reclaim(full, PLENTY);
    await reclaim(heir, 0);
    await reaches(id, 1);
    await expectRestores(home, file);
  });

  test('a holder that comes back with an empty disk counts for nothing', async () => {
    const { hosts, reaches } = await stage(3);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 2));
    hosts[1].crash();
    hosts[1].machine.drive.wipe();
    await hosts[1].start();
    await hosts[1].join();
    await reaches(id, 2);
  });
});

describe('restore', () => {
  test('works with a holder frozen, and with consistency one from the last node standing', async () => {
    const { hosts, crash } = await stage(3);
    const file = fileOf('f', SIZE, 2);
    await backUp(hosts[0], file);
    hosts[1].machine.freeze();
    await expectRestores(hosts[0], file);
    await crash(hosts[0], hosts[1]);
    await expect(restore(hosts[2], 'f')).rejects.toThrow(/--consistency one/);
    await expectRestores(hosts[2], file, { consistency: 'one' });
    expect((await stateOf(hosts[2])).used).toBe(SIZE);
  });

  test('names the missing chunks and their holder', async () => {
    const { hosts, crash } = await stage(3);
    await reclaim(hosts[2], 0);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 1));
    flip(hosts[1], id, 2);
    const failure = (code, text) => ({ code, message: expect.stringContaining(text) });
    const holder = `Their holders: ${hosts[1].name}`;
    await expect(restore(hosts[2], 'f')).rejects.toMatchObject(
      failure('DAMAGED', `chunks 2. ${holder} (no good copy)`),
    );
    await crash(hosts[1]);
    await expect(restore(hosts[2], 'f')).rejects.toMatchObject(failure('UNAVAILABLE', `chunks 0-3. ${holder} (down)`));
  });

  test('pieces a run together from two copies that are both bad, and both are replaced', async () => {
    const { hosts, soon } = await stage(3);
    const file = fileOf('f', 600_000, 2);
    const { id } = await backUp(hosts[0], file);
    const mended = [flip(hosts[1], id, 2, 100), flip(hosts[2], id, 2, 100_000)];
    await expectRestores(hosts[0], file);
    await soon('both copies are mended', () => mended.every((isMended) => isMended()));
  });

  test('a copy that rots, and one that vanishes while its node is off, are replaced though nobody restores', async () => {
    const { hosts, soon, reaches } = await stage(3);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 2));
    await soon('the copy is mended', flip(hosts[1], id, 0));
    hosts[2].crash();
    hosts[2].machine.drive.find(`${hosts[2].folder}/current/chunks`).entries.clear();
    await hosts[2].start();
    await reaches(id, 2);
  });
});

describe('uploads', () => {
  test('an unchanged file sends nothing, and one that only looks unchanged is found out', async () => {
    const { hosts } = await stage(3);
    const file = fileOf('f', SIZE, 2);
    const { id } = await backUp(hosts[0], file);
    const again = await begin(hosts[0], file);
    expect(await again.send()).toEqual(['held', 'held', 'held', 'held']);
    expect(await again.finish()).toEqual({ id, degree: 2, warning: null });
    file.bytes[130_000] ^= 1;
    expect(await (await begin(hosts[0], file)).send()).toEqual(['held', 'held', 'differs', 'held']);
  });

  test('backing an unchanged file up again replaces a run whose only copy is bad', async () => {
    const { hosts } = await stage(2);
    const file = fileOf('f', SIZE, 1);
    const { id } = await backUp(hosts[0], file);
    flip(hosts[1], id, 1);
    expect(await (await begin(hosts[0], file)).send()).toEqual(['held', 'wanted', 'held', 'held']);
    await expectRestores(hosts[0], file);
  });

  test('of two files that look alike and are uploaded at once, the later cannot spoil the one that finished', async () => {
    const { hosts } = await stage(2);
    const file = fileOf('f', 300, 1);
    const first = await begin(hosts[0], file);
    const other = Buffer.alloc(300);
    const second = await hosts[0].ask(({ backups }) => backups.backup(file.description));
    expect(await hosts[0].ask(() => second.offer(0, sha256(other)))).toBe('wanted');
    await first.send();
    await first.finish();
    await expect(hosts[0].ask(() => second.put(0, sha256(other), other))).rejects.toThrow(/holds other chunks/);
    await expectRestores(hosts[0], file);
  });

  test('the previous backup restores until the new one is whole, and is freed then', async () => {
    const { hosts, isFreed } = await stage(3);
    const [old, changed] = [fileOf('f', SIZE, 2), fileOf('f', SIZE, 2, 2)];
    const { id } = await backUp(hosts[0], old);
    const upload = await begin(hosts[0], changed);
    await upload.send([0, 1, 3]);
    await expect(upload.finish()).rejects.toThrow(/Chunks 2 have not been sent/);
    await upload.send([2]);
    await expectRestores(hosts[1], old);
    await upload.finish();
    await expectRestores(hosts[1], changed);
    await isFreed(id);
    expect((await stateOf(hosts[0])).files.map((file) => file.id)).toEqual([upload.id]);
  });

  test('a backup resumes under its id after every node lost power', async () => {
    const { hosts, cluster } = await stage(3);
    const file = fileOf('f', SIZE, 2);
    const first = await begin(hosts[0], file);
    await first.send([0, 2]);
    for (const host of hosts) host.crash();
    await Promise.all(hosts.map((host) => host.start()));
    await cluster.settle();
    const second = await begin(hosts[0], file);
    expect(await second.send()).toEqual(['held', 'wanted', 'held', 'wanted']);
    expect((await second.finish()).id).toBe(first.id);
    await expectRestores(hosts[2], file);
  });

  test('an abandoned upload is freed and a slow one is not, whatever the clocks say', async () => {
    const { hosts, world, isFreed } = await stage(3);
    const file = fileOf('slow', SIZE, 2);
    const [slow, abandoned] = [await begin(hosts[0], file), await begin(hosts[0], fileOf('abandoned', SIZE, 2))];
    await Promise.all([slow.send([0]), abandoned.send([0, 1])]);
    abandoned.close();
    hosts[1].machine.skewMs = 48 * 3_600_000;
    await isFreed(abandoned.id);
    await world.pass(LONG_MS);
    await slow.send([1, 2, 3]);
    expect((await slow.finish()).id).toBe(slow.id);
    await expectRestores(hosts[1], file);
  });

  test('an uploader that was cut off until it was given up must begin again, under a new id', async () => {
    const { hosts, cluster, isFreed } = await stage(3);
    const [old, changed] = [fileOf('f', SIZE, 2), fileOf('f', SIZE, 2, 2)];
    await backUp(hosts[0], old);
    const upload = await begin(hosts[0], changed);
    await upload.send();
    hosts[0].machine.freeze();
    await isFreed(upload.id);
    hosts[0].machine.thaw();
    await cluster.settle();
    expect(await upload.finish()).toBeUndefined();
    await expectRestores(hosts[1], old);
    expect((await backUp(hosts[0], changed)).id).not.toBe(upload.id);
    await expectRestores(hosts[1], changed);
  });

  test.each([2, 6, 10, 14, 18, 25, 35])(
    'a power cut %i ms into finishing leaves one whole backup and no more',
    async (ms) => {
      const { hosts, world, cluster, soon } = await stage(3);
      const files = [fileOf('f', 300, 2), fileOf('f', 300, 2, 2)];
      await backUp(hosts[0], files[0]);
      const upload = await begin(hosts[0], files[1]);
      await upload.send();
      const finishing = upload.finish().catch(() => undefined);
      await world.pass(ms);
      hosts[0].crash();
      await hosts[0].start();
      await cluster.settle();
      await soon('one backup is left', () => hosts.flatMap((host) => runFilesOf(host)).length === 2);
      const isNew = runFilesOf(hosts[1], upload.id).length > 0;
      expect(isNew || !(await finishing)).toBe(true);
      await expectRestores(hosts[2], files[Number(isNew)]);
    },
  );

  test('the manifest of a million chunks is stored, listed and read back', async () => {
    const opened = vi.spyOn(ClusterBackups, 'open');
    onTestFinished(() => opened.mockRestore());
    const { hosts, world } = await stage(3);
    const description = { name: 'image', size: 63_999_999_999, mode: 0o600, mtimeMs: 1, degree: 2 };
    const hashes = fileOf('hashes', 62_500 * 32, 1).bytes;
    // The records are written directly, so that no 64 GB have to go with them.
    const partsOf = (node) => opened.mock.calls.findLast(([{ clusterInfo }]) => clusterInfo.self === node.self)[0];
    const catalogOf = (node) => new Catalog(partsOf(node).records);
    const protocolOf = (node) => new CommitProtocol(catalogOf(node), world.clock, world.random, LONG_MS);
    const { backup } = await hosts[0].ask((node) => protocolOf(node).begin(description, node.self, false));
    expect(await hosts[0].ask((node) => protocolOf(node).commit({ backup, hashes }))).toBe(true);
    expect(await hosts[1].ask((node) => catalogOf(node).all())).toEqual([backup]);
    expect((await hosts[2].ask((node) => protocolOf(node).current('image'))).hashes.equals(hashes)).toBe(true);
  });
});

describe('delete', () => {
  test('frees the space at once, on a holder that was off when it returns, and on one that was cut off', async () => {
    const { hosts, world, crash, isFreed, counts } = await stage(4);
    const [home, off, cutOff] = hosts;
    const [first, second] = [await backUp(home, fileOf('f', SIZE, 3)), await backUp(home, fileOf('g', SIZE, 3))];
    await crash(off);
    await remove(home, 'f');
    expect(counts(first.id, hosts)).toEqual([1, 1, 1, 1]);
    await expect(restore(home, 'f')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await expect(remove(home, 'f')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await off.start();
    await isFreed(first.id);

    world.network.split(
      [cutOff],
      hosts.filter((host) => host !== cutOff),
    );
    await remove(home, 'g');
    await world.pass(10_000);
    world.network.heal();
    await isFreed(second.id);
    expect((await stateOf(home)).files).toEqual([]);
  });

  test('a holder that can look nothing up drops nothing', async () => {
    const { hosts, world } = await stage(3);
    await backUp(hosts[0], fileOf('f', SIZE, 2));
    for (const host of hosts) host.crash();
    await hosts[1].start();
    await world.pass(LONG_MS);
    expect(runFilesOf(hosts[1])).toHaveLength(4);
  });
});

describe('reclaim and leave', () => {
  test('chunks move before they are dropped, no more than need be, and the limit outlasts a power cut', async () => {
    const { hosts, world, counts } = await stage(4);
    await reclaim(hosts[3], 0);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 2));
    await reclaim(hosts[3], PLENTY);
    let fewest = 2;
    const outcome = reclaim(hosts[1], 130_000);
    await world.until(() => (fewest = Math.min(fewest, ...counts(id))) < 2 || runFilesOf(hosts[1]).length === 2);
    expect(await outcome).toEqual({ capacity: 130_000, used: expect.toBeOneOf([72_000, 128_000]), warning: null });
    expect([fewest, counts(id)]).toEqual([2, [2, 2, 2, 2]]);
    hosts[1].crash();
    await hosts[1].start();
    expect((await stateOf(hosts[1])).capacity).toBe(130_000);
  });

  test('a node whose disk is full can still reclaim', async () => {
    const { hosts, counts } = await stage(4);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 2));
    const [[holder]] = holdersOf(hosts, id, SIZE);
    holder.machine.drive.fill(0);
    expect(await reclaim(holder, 0)).toEqual({ capacity: 0, used: 0, warning: null });
    expect([counts(id), (await stateOf(holder)).capacity]).toEqual([[2, 2, 2, 2], 0]);
  });

  test('so can a node of a cluster whose disks are all full, which still takes no new backup', async () => {
    const { hosts, counts, soon } = await stage(3);
    const file = fileOf('f', SIZE, 2);
    const { id } = await backUp(hosts[0], file);
    for (const host of hosts) {
      fillDisk(host);
      // This is below the headroom and above half of it, as after puts that have filled the disk.
      host.machine.drive.fill(280_000);
    }
    await soon('the disks are full', () => hosts.every(({ report }) => report.disk.full));
    await expect(backUp(hosts[0], fileOf('g', SIZE, 1))).rejects.toMatchObject({ code: 'NO_ROOM' });
    expect(await reclaim(hosts[1], 0)).toMatchObject({
      used: 0,
      warning: expect.stringContaining('below their degree'),
    });
    expect(counts(id)).toEqual([1, 1, 1, 1]);
    await expectRestores(hosts[0], file);
  });

  test('surplus copies go first, and in the end by themselves', async () => {
    const { hosts, counts, reaches } = await stage(3);
    const [home, a, b] = hosts;
    await reclaim(b, 0);
    const twice = await begin(home, fileOf('twice', SIZE, 1));
    await twice.send();
    const single = await backUp(home, fileOf('single', SIZE, 1));
    // Runs that are sent again while their holder does not answer get a second copy.
    await reclaim(b, PLENTY);
    a.machine.freeze();
    await twice.send();
    a.machine.thaw();
    expect(counts(twice.id)).toEqual([2, 2, 2, 2]);
    await reclaim(a, SIZE + 130_000);
    expect([runFilesOf(a, single.id).length, runFilesOf(a, twice.id).length]).toEqual([4, 2]);
    await twice.finish();
    await reaches(twice.id, 1);
  });

  test('with nowhere to move, it warns below the degree, and drops a last copy only by force', async () => {
    const { hosts, counts } = await stage(3);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 2));
    expect((await reclaim(hosts[1], 0)).warning).toMatch(/^4 chunks are now below their degree/);
    await expect(reclaim(hosts[2], 0)).rejects.toMatchObject({
      code: 'NO_ROOM',
      message: expect.stringMatching(/--force/),
    });
    expect([counts(id), (await stateOf(hosts[2])).capacity]).toEqual([[1, 1, 1, 1], null]);
    expect((await reclaim(hosts[2], 0, { force: true })).warning).toMatch(/^4 chunks had no other copy/);
    expect(counts(id)).toEqual([0, 0, 0, 0]);
  });

  test('the other copy being bad, this one is the last', async () => {
    const { hosts, world } = await stage(3);
    const file = fileOf('f', 300, 2);
    const { id } = await backUp(hosts[0], file);
    flip(hosts[2], id, 0);
    await reclaim(hosts[1], 0).catch((error) => expect(error.code).toBe('NO_ROOM'));
    await world.pass(10_000);
    await expectRestores(hosts[0], file);
  });

  test.each([1, 2, 3, 4, 5])('two holders that reclaim at once never both drop (seed %i)', async (seed) => {
    const { hosts, counts } = await stage(3, { seed });
    const file = fileOf('f', SIZE, 2);
    const { id } = await backUp(hosts[0], file);
    const outcomes = await Promise.allSettled([reclaim(hosts[1], 0), reclaim(hosts[2], 0)]);
    expect(outcomes.some(({ status }) => status === 'rejected')).toBe(true);
    expect(counts(id)).not.toContain(0);
    await expectRestores(hosts[0], file);
  });

  test('a reclaim that a power cut interrupts is finished after the restart', async () => {
    const { hosts, world, soon, reaches } = await stage(4);
    const { id } = await backUp(hosts[0], fileOf('f', SIZE, 2));
    const [[holder]] = holdersOf(hosts, id, SIZE);
    void reclaim(holder, 0).catch(() => {});
    await world.until(() => holdersOf(hosts, id, SIZE).some(({ length }) => length === 3));
    holder.crash();
    await holder.start();
    await soon('the holder is empty', () => runFilesOf(holder).length === 0);
    await reaches(id, 2);
  });

  test('a leaver hands its chunks over, and waits while no node can take them', async () => {
    const { hosts, cluster, soon, counts } = await stage(3);
    const [home, leaver, other] = hosts;
    await reclaim(other, 0);
    const file = fileOf('f', SIZE, 1);
    const { id } = await backUp(home, file);
    await leaver.leave();
    await soon('the leave says why it waits', () => /last copy .* "f"/.test(leaver.movement.blocked));
    await expectRestores(home, file);
    await reclaim(other, PLENTY);
    await cluster.settle();
    expect([counts(id), runFilesOf(leaver), (await stateOf(leaver)).used]).toEqual([[1, 1, 1, 1], [], 0]);
    await expectRestores(home, file);
  });
});

// Lost copies are noticed, and joins and evictions answer for them. The nodes are real, in the simulated world.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { stateOf as fullStateOf } from '../../src/api/operations/state.js';
import { BackupAudit } from '../../src/backup/cluster/audit.js';
import { LastCopies } from '../../src/backup/cluster/last-copies.js';
import { ChunkReplicator } from '../../src/backup/cluster/holder/chunk-replicator.js';
import { runsOf } from '../../src/protocol/backup-chunks.js';
import { backUp, fileOf, PLENTY, reclaim, remove, runFilesOf } from '../backup/sim-client.js';
import { expectRestores, LONG_MS, SIZE, stage } from '../backup/sim-stage.js';

const listOf = (host) => host.ask(({ backups }) => backups.list());
const reportOf = (host) =>
  host.ask(({ operations, backups }) => fullStateOf(operations.cluster, () => backups.state()));

/** A file whose copies are all on the first `degree` nodes after its home. The other nodes have no room. */
async function backedUp(size, degree, options?) {
  const scene = await stage(size, options);
  const [home, ...rest] = scene.hosts;
  const [holders, others] = [rest.slice(0, degree), rest.slice(degree)];
  for (const host of others) await reclaim(host, 0);
  const file = fileOf('f', SIZE, degree);
  const { id } = await backUp(home, file);
  async function wipe(host) {
    await scene.crash(host);
    host.machine.drive.wipe(host.folder);
    await host.start();
  }
  /** Waits as the client does, and resolves to the warning. */
  async function finished(host) {
    await scene.world.until(() => host.movement.finished, { withinMs: LONG_MS, everyMs: 5, what: 'the change ends' });
    return host.movement.warning;
  }
  return { ...scene, home, holders, others, file, id, wipe, finished };
}

describe('the audit', () => {
  test('gives state no figures from before a holder went, however recent', async () => {
    const { world, holders, others } = await backedUp(3, 1);
    const [[holder], [other]] = [holders, others];
    await listOf(other);
    holder.kill();
    await world.until(() => other.report.members.some(({ up }) => !up));
    expect((await reportOf(other)).problem).toMatch(/^1 backup cannot be restored/);
  });

  test('notices on every node when a holder is gone, and when none is left', async () => {
    const { world, home, holders, others, crash, soon } = await backedUp(7, 2);
    const says = (figures) => () =>
      [home, ...others].every(({ report }) =>
        Object.keys(figures).every((key) => report.backups[key] === figures[key]),
      );
    await soon('all is well', says({ total: 1, belowDegree: 0 }));
    expect(await reportOf(home)).toMatchObject({ problem: null, warnings: [] });
    expect(Math.abs((await listOf(home))[0].madeAt - world.clock.wall())).toBeLessThan(LONG_MS);

    await crash(holders[0]);
    await soon('one copy is missed', says({ belowDegree: 1, unrestorable: 0, chunksBelowDegree: 4 }));
    expect(await listOf(home)).toMatchObject([{ degree: 2, copies: 1 }]);
    expect(await reportOf(home)).toMatchObject({
      problem: null,
      warnings: expect.arrayContaining([expect.stringMatching(/of 1 backup;/)]),
    });

    await crash(holders[1]);
    await soon('both are missed', says({ belowDegree: 1, unrestorable: 1, chunksBelowDegree: 4 }));
    expect(others[0].report.health.findings).toContainEqual({
      condition: 'backups_unrestorable',
      status: 'failing',
      message: expect.stringMatching(/^1 backup cannot be restored/),
    });
    expect(home.report.health.serving).toBe(true);

    for (const host of holders) await host.start();
    await soon('all is well again', says({ total: 1, belowDegree: 0, unrestorable: 0 }));
  });

  test('raises no alarm for backups that are being replaced, deleted or handed over', async () => {
    const { world, home, holders, others, soon } = await backedUp(4, 1);
    await reclaim(others[0], PLENTY);
    let [isOver, looks] = [false, 0];
    const watching = (async () => {
      for (; !isOver; looks++) for (const { copies } of await listOf(others[1])) expect(copies).toBeGreaterThan(0);
    })();
    for (let version = 2; version < 12; version++) await backUp(home, fileOf('f', SIZE, 1, version));
    await holders[0].leave();
    await soon('it has left', () => holders[0].phase === 'outside');
    await remove(home, 'f');
    isOver = true;
    await world.run(watching);
    expect(looks).toBeGreaterThan(10);
  });
});

describe('a join in place of a lost disk', () => {
  test('ends when the backups have their copies again, even if no holder makes them', async () => {
    const { home, holders, file, id, wipe, finished, counts } = await backedUp(3, 2);
    for (const [i, host] of holders.entries()) {
      await wipe(host);
      const { check } = ChunkReplicator.prototype;
      if (i === 0) ChunkReplicator.prototype.check = async () => 'even';
      await host.join();
      expect(await finished(host).finally(() => (ChunkReplicator.prototype.check = check))).toBe(null);
      expect(counts(id)).toEqual([2, 2, 2, 2]);
    }
    await expectRestores(home, file);
  });

  test('says what it could not make good', async () => {
    const { holders, wipe, finished } = await backedUp(4, 2);
    await wipe(holders[0]);
    await reclaim(holders[0], 0);
    await holders[0].join();
    expect(await finished(holders[0])).toMatch(/"f" are still below their degree \(too few nodes are up and have room/);
    expect(holders[0].movement.incomplete).toBe(true);
    await reclaim(holders[0], PLENTY);
    await holders[0].join();
    expect([await finished(holders[0]), holders[0].movement.incomplete]).toEqual([null, false]);
  });

  test('is incomplete also if the node learns only in the join that it had another disk', async () => {
    const { holders, crash, finished } = await backedUp(4, 2);
    const [host] = holders;
    await crash(host);
    host.machine.drive.wipe();
    await host.start();
    await reclaim(host, 0);
    expect(host.report.counter).toBe(-1);
    await host.join();
    expect(await finished(host)).toContain('below their degree');
    expect(host.movement.incomplete).toBe(true);
  });

  test('stays incomplete when it is repeated, also after a restart, unless it is forced', async () => {
    const { home, holders, wipe, crash, finished } = await backedUp(4, 2);
    async function isIncomplete(host, options?) {
      await host.join(options);
      expect(await finished(host)).toContain('below their degree');
      return host.movement.incomplete;
    }
    await wipe(holders[0]);
    await reclaim(holders[0], 0);
    expect(await isIncomplete(holders[0])).toBe(true);
    expect(await isIncomplete(holders[0])).toBe(true);
    await crash(holders[0]);
    await holders[0].start();
    expect(await isIncomplete(holders[0])).toBe(true);
    expect(await isIncomplete(holders[0], { force: true })).toBe(false);
    // This member has replaced no disk.
    expect(await isIncomplete(home)).toBe(false);
  });

  test('needs force to give up a last copy', async () => {
    const { holders, others, wipe, finished } = await backedUp(4, 1);
    await wipe(holders[0]);
    await expect(holders[0].join()).rejects.toThrow(/join refused: .* last copy .* "f".*join --force/);
    expect(holders[0].phase).toBe('outside');
    await holders[0].join({ force: true });
    expect(await finished(holders[0])).toMatch(/"f" have no copy/);

    // What was lost before is not held against the next disk.
    await wipe(others[0]);
    await others[0].join();
  });
});

describe('an eviction', () => {
  test.each([
    ['is incomplete if the other members have no room', 4, false, true],
    ['is complete by force', 4, true, false],
    ['is complete if too few members are left for the degree', 3, false, false],
  ])('%s', async (_, size, force, incomplete) => {
    const { home, holders, crash, finished } = await backedUp(size, 2);
    await crash(holders[0]);
    await home.evict(holders[0], { force });
    expect(await finished(home)).toContain('below their degree');
    expect(home.movement.incomplete).toBe(incomplete);
    // Repeating it gives the same answer, at any member.
    for (const host of [home, holders[1]]) {
      expect(await host.evict(holders[0], { force })).toMatchObject({ changed: false });
      expect(await finished(host)).toContain('below their degree');
      expect(host.movement.incomplete).toBe(incomplete);
    }
  });

  test('ends when the backups have their copies again', async () => {
    const { home, holders, others, id, crash, finished, counts } = await backedUp(4, 2);
    await reclaim(others[0], PLENTY);
    await crash(holders[0]);
    await home.evict(holders[0]);
    expect(await finished(home)).toBe(null);
    expect(counts(id)).toEqual([2, 2, 2, 2]);
  });

  test('needs force to give up a last copy, also if the other holder is only down', async () => {
    const { home, holders, others, crash } = await backedUp(7, 2);
    await crash(...holders);
    await expect(home.evict(holders[0])).rejects.toThrow(/evict refused: .* last copy .* "f".*evict --force/);
    await holders[1].start();
    await crash(others[0]);
    expect(await home.evict(holders[0])).toMatchObject({ changed: true });
  });

  test('by --evict-after waits for a node that has a last copy', async () => {
    const { world, home, holders, crash, soon } = await backedUp(4, 1, { evictAfterMs: 5000 });
    const counting = vi.spyOn(LastCopies.prototype, 'guardEviction');
    onTestFinished(() => counting.mockRestore());
    await crash(holders[0]);
    await world.pass(30_000);
    expect(home.report.members).toHaveLength(4);
    expect(counting).toHaveBeenCalledTimes(1);
    await remove(home, 'f');
    await soon('it is evicted', () => home.report.members.length === 3);
  });
});

test('no store is given up without force while the backups cannot be listed', async () => {
  const { home, holders, crash, wipe } = await backedUp(4, 1);
  const listing = vi.spyOn(BackupAudit.prototype, 'known').mockRejectedValue(new Error('no replica answers'));
  onTestFinished(() => listing.mockRestore());
  await wipe(holders[0]);
  await expect(holders[0].join()).rejects.toThrow(/join refused: .* cannot be listed/);
  await crash(holders[0]);
  await expect(home.evict(holders[0])).rejects.toThrow(/evict refused: .* cannot be listed/);
  expect(await home.evict(holders[0], { force: true })).toMatchObject({ changed: true });
});

test('a check finds damaged and silent holders, and sets the repair going', async () => {
  const { world, home, holders, id, crash } = await backedUp(5, 2);
  const check = () =>
    home.ask(async ({ backups }) => {
      const download = await backups.restore('f');
      return Promise.all(runsOf(download.backup).map((_, index) => download.check(index)));
    });
  const spoil = (host, first) =>
    host.machine.drive.flipFileBit(`${host.folder}/current/chunks/${runFilesOf(host, `${id}.${first}.`)[0]}`);
  const good = { copies: 2, restorable: true, damaged: [], unreachable: [] };
  spoil(holders[0], 1);
  expect(await check()).toEqual([good, { ...good, copies: 1, damaged: [holders[0].name] }, good, good]);
  await world.pass(10_000);
  expect(await check()).toEqual([good, good, good, good]);

  await crash(holders[1]);
  spoil(holders[0], 2);
  expect((await check())[2]).toEqual({
    copies: 0,
    restorable: false,
    damaged: [holders[0].name],
    unreachable: [holders[1].name],
  });
});

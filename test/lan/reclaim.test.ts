import { describe, expect, test } from 'vitest';
import { FILE } from './foreign-peer.js';
import { copies, Group, seeds } from './group.js';

const BODY = Buffer.alloc(1000, 'x');

describe.each(['1.0', '2.0'])('reclaim in version %s', (version) => {
  test('moves the chunks to a peer with room, and everyone counts the new holder', async () => {
    const { group, world, peers } = await Group.of(3, version);
    const [owner, leaver, stayer] = peers;
    const bytes = group.bytes(640_000);
    await owner.backup('f', bytes, 2);
    const [newcomer] = await group.add(1, version);

    expect(await leaver.reclaim(0)).toEqual({ capacity: 0, used: 0, warning: null });
    expect(await leaver.held()).toEqual([]);
    expect(await copies([stayer, newcomer], 11)).toEqual(Array(11).fill(2));
    expect(group.sent('REMOVED', leaver)).toHaveLength(11);
    await world.pass(1000);
    expect(await owner.degrees()).toEqual(Array(11).fill(2));
    for (const holder of [stayer, newcomer]) {
      expect((await holder.state()).chunks.map(({ degree }) => degree)).toEqual(Array(11).fill(2));
    }
    stayer.machine.crash();
    await owner.expectBack('f', bytes);
  });

  test('drops surplus copies first, and no more than it must', async () => {
    const { group, world, peers } = await Group.of(1, version);
    const foreign = await group.addForeign();
    for (const no of [0, 1, 2, 3]) foreign.say('PUTCHUNK', [FILE, no, 2], BODY);
    await world.pass(1000);
    const otherHolders = [[], [11, 12], [11], [11, 12, 13]];
    otherHolders.forEach((ids, no) => ids.forEach((id) => foreign.say('STORED', [FILE, no], undefined, id)));
    await world.pass(10);

    expect(await peers[0].reclaim(2500)).toEqual({ capacity: 2500, used: 2000, warning: null });
    expect(group.sent('REMOVED').map(({ header }) => header.split(' ')[4])).toEqual(['3', '1']);
    expect(group.sent('PUTCHUNK')).toEqual([]);

    foreign.say('PUTCHUNK', [FILE, 4, 2], BODY);
    await world.pass(1000);
    expect(await peers[0].held()).toEqual([0, 2]);
    expect((await peers[0].reclaim(1000)).warning).toContain('1 chunk fell below the degree');
    expect(await peers[0].held()).toEqual([0]);
  });

  test('keeps a last copy that nobody takes, and hands it over once somebody does', async () => {
    const { group, world, peers } = await Group.of(2, version);
    const [owner, holder] = peers;
    await owner.backup('f', BODY, 1);
    await expect(holder.reclaim(0)).rejects.toMatchObject({
      code: 'NO_ROOM',
      message: expect.stringContaining('--force'),
    });
    await world.pass(10);
    expect(await owner.degrees()).toEqual([1]);
    await owner.expectBack('f', BODY);

    const [newcomer] = await group.add(1, version);
    await holder.restart();
    await world.pass(5000);
    expect([await holder.held(), await newcomer.held()]).toEqual([[], [0]]);
  });

  test('drops a last copy by force, and says so', async () => {
    const { peers } = await Group.of(2, version);
    await peers[0].backup('f', BODY, 1);
    expect(await peers[1].reclaim(0, { force: true })).toMatchObject({
      used: 0,
      warning: 'The last known copy of 1 chunk was dropped.',
    });
    expect(await peers[0].degrees()).toEqual([0]);
  });

  test.each([0, 200, 3500])('by both holders, %i ms apart, loses nothing', async (apartMs) => {
    const { group, world, peers } = await Group.of(3, version);
    const [owner, ...holders] = peers;
    const bytes = group.bytes(640_001);
    await owner.backup('f', bytes, 2);
    const first = Promise.allSettled([holders[0].backups.reclaim(0)]);
    await world.pass(apartMs);
    await world.run(Promise.allSettled([first, holders[1].backups.reclaim(0)]));
    await owner.expectBack('f', bytes);
  });

  test('by a foreign holder makes one of ours back the chunk up again, and the others hold back', async () => {
    for (const seed of seeds(5)) {
      const { group, world, peers } = await Group.of(3, version, seed);
      const foreign = await group.addForeign();
      foreign.say('PUTCHUNK', [FILE, 0, 4], BODY);
      foreign.say('STORED', [FILE, 0]);
      await world.pass(1000);
      const newcomer = await group.addForeign();
      foreign.say('REMOVED', [FILE, 0]);
      await world.until(() => newcomer.heardOf('PUTCHUNK').length > 0, { withinMs: 410 });
      newcomer.say('STORED', [FILE, 0]);
      await world.pass(60_000);

      expect(newcomer.heardOf('PUTCHUNK')).toMatchObject([{ fileId: FILE, no: 0, body: BODY }]);
      expect(group.sent('PUTCHUNK')[0].header).toMatch(/ 0 4 $/);
      for (const peer of peers) expect((await peer.state()).chunks[0].degree).toBe(4);
    }
  });
});

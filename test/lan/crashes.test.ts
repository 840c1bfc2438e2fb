import { describe, expect, test } from 'vitest';
import { FILE } from './foreign-peer.js';
import { copies, Group, seeds } from './group.js';

const BODY = Buffer.alloc(1000, 'x');
const LEDGER = 'data/peer-1/ledger';
const filesIn = (peer, folder) => peer.machine.drive.files().filter((path) => path.includes(`/${folder}/`));

describe.each(['1.0', '2.0'])('after a power cut, a peer of version %s', (version) => {
  test('has its files, its chunks, who else holds them, and its limit', async () => {
    const { group, world, peers } = await Group.of(3, version);
    const bytes = group.bytes(200_000);
    await peers[1].reclaim(500_000);
    await peers[0].backup('f', bytes, 2);
    await world.pass(100);
    const states = () => Promise.all(peers.map((peer) => peer.state()));
    const before = await states();
    for (const peer of peers) await peer.restart();

    expect(await states()).toEqual(before);
    expect(before[1]).toMatchObject({ capacity: 500_000, used: 200_000, chunks: Array(4).fill({ degree: 2 }) });
    await peers[0].expectBack('f', bytes);
  });

  test('has every chunk that it confirmed', async () => {
    for (const seed of seeds(10)) {
      const { group, world, peers } = await Group.of(1, version, seed);
      peers[0].machine.drive.syncMs = 40;
      const foreign = await group.addForeign();
      for (const no of seeds(40)) foreign.say('PUTCHUNK', [FILE, no, 1], BODY);
      await world.until(() => group.sent('STORED').length >= seed);
      await peers[0].restart();
      expect(await peers[0].held()).toEqual(expect.arrayContaining(foreign.heardOf('STORED').map(({ no }) => no)));
    }
  });

  test.each([1, 10, 32])('finishes a backup that was cut short at PUTCHUNK %i', async (sent) => {
    const { group, world, peers } = await Group.of(3, version);
    const [owner, ...holders] = peers;
    await owner.backup('f', BODY, 2);
    const bytes = group.bytes(2_000_000);
    const upload = await owner.upload('f', bytes, 2);
    void upload.finish();
    await world.until(() => group.sent('PUTCHUNK').length > sent);
    await owner.restart();
    await owner.expectBack('f', BODY);
    await world.pass(5000);

    expect((await owner.state()).files).toMatchObject([{ id: upload.id }]);
    expect(await copies(holders, 32)).toEqual(Array(32).fill(2));
    expect(filesIn(owner, 'outbox')).toEqual([]);
    await owner.expectBack('f', bytes);
  });

  test('keeps an unfinished backup until its holders are back too', async () => {
    const { group, world, peers } = await Group.of(2, version);
    const [owner, holder] = peers;
    holder.machine.crash();
    void (await owner.upload('f', BODY, 1)).finish();
    await world.until(() => group.sent('PUTCHUNK').length > 0);
    await owner.restart();
    await world.pass(200_000);
    await expect(owner.restore('f')).rejects.toThrow('still being sent');
    await holder.start();
    await world.pass(100_000);
    await owner.expectBack('f', BODY);
  });

  test('lets the client that comes back join the backup under its old id', async () => {
    const { group, world, peers } = await Group.of(2, version);
    const bytes = group.bytes(2_000_000);
    const upload = await peers[0].upload('f', bytes, 1);
    void upload.finish();
    await world.until(() => group.sent('PUTCHUNK').length > 5);
    await peers[0].restart();
    expect(await peers[0].backup('f', bytes, 1)).toEqual({ id: upload.id, degree: 1, warning: null });
    await peers[0].expectBack('f', bytes);
  });

  test('finishes a re-backup', async () => {
    const { group, world, peers } = await Group.of(1, version);
    const foreign = await group.addForeign();
    foreign.say('PUTCHUNK', [FILE, 0, 2], BODY);
    foreign.say('STORED', [FILE, 0]);
    await world.pass(1000);
    foreign.say('REMOVED', [FILE, 0]);
    await world.until(() => group.sent('PUTCHUNK').length === 2);
    peers[0].machine.crash();
    await world.pass(10);
    const [newcomer] = await group.add(1, version);
    await peers[0].start();
    await world.pass(2000);
    expect(await newcomer.held()).toEqual([0]);
  });

  test.each(['owner', 'holder'])('finishes a delete, as its %s', async (role) => {
    const { group, world, peers } = await Group.of(2, version);
    const [owner, holder] = peers;
    await owner.backup('f', group.bytes(2_000_000), 1);
    world.network.filter = () => role === 'holder';
    void owner.backups.delete('f');
    await world.until(() =>
      role === 'owner' ? group.sent('DELETE').length > 0 : filesIn(holder, 'chunks').length < 30,
    );
    owner.machine.crash();
    world.network.filter = undefined;
    await (role === 'owner' ? owner : holder).restart();
    await world.pass(2000);
    expect(filesIn(holder, 'chunks')).toEqual([]);
  });

  test('finishes a reclaim', async () => {
    const { group, world, peers } = await Group.of(3, version);
    const [owner, leaver] = peers;
    await owner.backup('f', group.bytes(2_000_000), 2);
    await group.add(1, version);
    void leaver.backups.reclaim(0);
    await world.until(() => group.sent('REMOVED').length >= 5);
    await leaver.restart();
    await world.pass(10_000);
    expect(await leaver.held()).toEqual([]);
    expect(await owner.degrees()).toEqual(Array(32).fill(2));
  });
});

test('a stop in the middle of a backup leaves it to the next start', async () => {
  const { group, world, peers } = await Group.of(2, '2.0');
  const bytes = group.bytes(2_000_000);
  void (await peers[0].upload('f', bytes, 1)).finish();
  await world.until(() => group.sent('PUTCHUNK').length === 5);
  await world.run(peers[0].running.stop());
  await world.pass(60_000);
  await peers[0].start();
  await world.pass(5000);
  await peers[0].expectBack('f', bytes);
  expect(peers[0].machine.errors).toEqual([]);
});

test.each(['the client', 'the peer'])('nothing stays of a file that %s broke off handing over', async (who) => {
  const { group, world, peers } = await Group.of(2, '2.0');
  const upload = await peers[0].upload('f', group.bytes(200_000), 1);
  expect(filesIn(peers[0], 'outbox')).toHaveLength(4);
  if (who === 'the client') upload.close();
  else await peers[0].restart();
  await world.pass(5000);
  expect([filesIn(peers[0], 'outbox'), (await peers[0].state()).files, group.transcript]).toEqual([[], [], []]);
});

test('a delete stops a backup that is being sent, and leaves nothing', async () => {
  const { group, world, peers } = await Group.of(3, '1.0');
  const failure = (await peers[0].upload('f', group.bytes(2_000_000), 2)).finish().catch((error) => error);
  await world.until(() => group.sent('PUTCHUNK').length === 10);
  await peers[0].delete('f');
  expect((await world.run(failure)).message).toContain('deleted or replaced');
  expect(peers.flatMap((peer) => [...filesIn(peer, 'chunks'), ...filesIn(peer, 'outbox')])).toEqual([]);
});

describe('the data folder', () => {
  async function holder() {
    const { group, world, peers } = await Group.of(1, '1.0');
    const foreign = await group.addForeign();
    foreign.say('PUTCHUNK', [FILE, 0, 1], BODY);
    await world.pass(1000);
    return { group, world, peer: peers[0], drive: peers[0].machine.drive, foreign };
  }

  test('of a newer format is refused by name, untouched', async () => {
    const { world, peer, drive } = await holder();
    peer.machine.crash();
    await world.run(async () => {
      const database = await peer.machine.environment.disk.openDatabase(LEDGER);
      await database.write([[Buffer.from('format'), Buffer.from('2')]]);
      await database.close();
    });
    const before = drive.used;
    await expect(peer.start()).rejects.toThrow(/ledger has format 2.*upgrade/);
    expect(drive.used).toBe(before);
  });

  test('keeps a chunk whose row is damaged', async () => {
    const { world, peer, drive, foreign } = await holder();
    drive.flipRowBit(LEDGER, Buffer.from(`held/${FILE.toLowerCase()}/000000`));
    await peer.restart();
    foreign.say('GETCHUNK', [FILE, 0]);
    await world.pass(1000);
    expect(foreign.heardOf('CHUNK')).toMatchObject([{ body: BODY }]);
  });

  test('with a damaged ledger says what to do', async () => {
    const { peer, drive } = await holder();
    drive.table(LEDGER).unopenable = true;
    await expect(peer.restart()).rejects.toMatchObject({ code: 'DAMAGED', message: expect.stringContaining('aside') });
  });

  test('that lost a chunk makes the peer say REMOVED', async () => {
    const { world, peer, foreign } = await holder();
    await world.run(peer.machine.environment.disk.remove('data/peer-1/chunks'));
    peer.machine.kill();
    await peer.start();
    await world.pass(1000);
    expect(foreign.heardOf('REMOVED')).toMatchObject([{ fileId: FILE, no: 0 }]);
  });

  test('on a full disk confirms nothing, still deletes, and works again once there is room', async () => {
    const { group, world, peer, drive, foreign } = await holder();
    const { capacity } = drive;
    drive.capacity = drive.used;
    foreign.say('PUTCHUNK', [FILE, 1, 1], BODY);
    await world.pass(1000);
    expect(group.sent('STORED')).toHaveLength(1);
    await expect(peer.backup('f', BODY, 1)).rejects.toMatchObject({ code: 'NO_ROOM' });
    foreign.say('DELETE', [FILE]);
    await world.pass(1000);
    expect(await peer.held()).toEqual([]);

    drive.capacity = capacity;
    await peer.backup('f', BODY, 1);
    await peer.restart();
    await peer.expectBack('f', BODY);
  });
});

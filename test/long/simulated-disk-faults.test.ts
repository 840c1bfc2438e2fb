// Disks that hang, fail once, or have no byte left. None of them destroys anything.
import { describe, expect, test } from 'vitest';
import { sleep } from '../../src/runtime/clock.js';
import { OPERATIONS } from '../sim/world/drive.js';
import { ALL, expectContents, fill, ONE, stage } from '../sim/faults/stage.js';

const VALUE = 'v'.repeat(30_000);
const IN_A_FILE = VALUE.repeat(40);
const untilFull = (world, hosts) => world.until(() => hosts.every((host) => host.report.disk.full), { everyMs: 100 });

describe('a disk that hangs', () => {
  test.each([
    ['its own', 0],
    ["another replica's", 2],
  ])('is given a bounded backlog by a coordinator that goes on, if it is %s', async (_, index) => {
    const { world, cluster, hosts } = await stage(3);
    const [coordinator, hung] = [hosts[0], hosts[index]];
    hung.machine.drive.hang();
    for (let i = 0; i < 2000; i += 50) {
      await Promise.all(Array.from({ length: 50 }, (_, j) => coordinator.put(`key-${i + j}`, VALUE)));
    }
    // Cut off from repair, it can write only what it has held in memory.
    for (const host of hosts) if (host !== hung) host.kill();
    hung.machine.drive.resume();
    await world.pass(1000);
    expect((hung.stored().size * VALUE.length) / 2 ** 20).toSatisfy((mebibytes) => mebibytes > 40 && mebibytes < 48);

    await Promise.all(hosts.map((host) => host.start()));
    await cluster.settle();
    await hung.put('later', 'taken', ALL);
    await world.until(() => hung.report.keys === 2001, { everyMs: 500 });
  });

  test('makes a lone node refuse writes by naming it, and serve reads', async () => {
    const { hosts } = await stage(1);
    const [lone] = hosts;
    await lone.put('key', 'value');
    lone.machine.drive.hang();
    await Promise.allSettled(Array.from({ length: 1600 }, () => lone.put('other', VALUE)));
    await expect(lone.put('key', 'refused')).rejects.toThrow(/nothing was written.*disk that hangs/);
    expect(await lone.get('key')).toBe('value');
  });
});

describe('one I/O error', () => {
  test('at any step of a start leaves a lone node its store', async () => {
    const { world, cluster, hosts } = await stage(1);
    const [lone] = hosts;
    const { drive } = lone.machine;
    const contents = await fill(lone, 5);
    let failedStarts = 0;
    // The journal's 1,024 look-ups are all alike, and the notes come after them.
    const lookUps = [0, 1, 2, 1025, 1026, 1027, 1028, 1029].map((after) => ['get', after]);
    const others = ['openDatabase', ...OPERATIONS.files].flatMap((name) => [0, 1, 2].map((after) => [name, after]));
    for (const [operation, after] of [...lookUps, ...others]) {
      await lone.stop();
      drive.failOnce(operation, after);
      await lone.start().catch(() => failedStarts++);
      drive.failOnce(undefined);
      await lone.start();
      await world.pass(100);
      expect(lone.report, `${operation} ${after}`).toMatchObject({ phase: 'member', damaged: 0, keys: 5 });
    }
    expect(failedStarts).toBeGreaterThan(lookUps.length);
    expect(lone.machine.errors).toEqual([]);
    await expectContents(cluster, contents);
  });

  test('in a write fails no read, though the database is opened again', async () => {
    const { world, hosts } = await stage(1);
    const [lone] = hosts;
    await lone.put('key', 'value');
    lone.machine.drive.syncMs = 50;
    lone.machine.drive.failOnce('sync');
    await expect(lone.put('other', 'value', ONE)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    for (const end = world.now + 500; world.now < end; await world.pass(5)) {
      expect(await Promise.all([lone.get('key'), lone.list('key')])).toEqual(['value', ['key']]);
    }
    await lone.put('other', 'value');
  });

  test('in the removal of a value file only delays it', async () => {
    const { cluster, hosts } = await stage(1);
    const [lone] = hosts;
    await lone.put('key', IN_A_FILE);
    lone.machine.drive.failOnce('remove');
    await lone.put('key', 'small');
    await expectContents(cluster, { key: 'small' });
  });

  test('in the look-up of whether a value file is used only delays its removal', async () => {
    const { world, cluster, hosts } = await stage(1);
    const [lone] = hosts;
    // A put that is refused leaves a file that no record names, until its lease ends after 3 s.
    await lone.put('key', 'small');
    await expect(lone.put('key', IN_A_FILE, { ifAbsent: true })).rejects.toMatchObject({ code: 'CONFLICT' });
    await world.pass(2900);
    expect(lone.valueFiles()).toHaveLength(1);
    for (let ms = 0; ms < 200; ms++) {
      lone.machine.drive.failOnce('get');
      await world.pass(1);
    }
    lone.machine.drive.failOnce(undefined);
    await expectContents(cluster, { key: 'small' });
  });

  test('in the removal of half an upload leaves no file, and does not hide why the upload failed', async () => {
    const { cluster, hosts } = await stage(1);
    const [lone] = hosts;
    const brokeOff = new Error('the client went away');
    async function* pieces() {
      yield Buffer.from(IN_A_FILE);
      lone.machine.drive.failOnce('remove');
      throw brokeOff;
    }
    const put = lone.ask(({ operations }) => operations.keys.put(Buffer.from('key'), pieces()));
    await expect(put).rejects.toBe(brokeOff);
    await expectContents(cluster, {});
  });

  test('in the membership log fails a leave by naming that file, and the next try goes through', async () => {
    const { cluster, hosts } = await stage(2);
    const contents = await fill(hosts[0], 5);
    hosts[1].machine.drive.failOnce('syncFolder');
    const message = expect.stringContaining('Cannot write the membership log');
    await expect(hosts[1].leave()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN', message });
    await hosts[1].leave();
    await cluster.settle();
    await expectContents(cluster, contents);
  });
});

describe('a full disk', () => {
  test('serves reads when even its reserves have been taken', async () => {
    const { world, hosts } = await stage(1);
    const [lone] = hosts;
    await lone.put('key', 'value');
    lone.machine.drive.capacity = 1;
    await expect(lone.delete('other')).rejects.toMatchObject({ name: 'StoreError' });
    await world.pass(10_000);
    expect([await lone.get('key'), await lone.get('key', ONE), await lone.list()]).toEqual(['value', 'value', ['key']]);

    lone.machine.drive.makeRoom();
    await world.pass(10_000);
    await lone.put('key', 'new');
  });

  test.each([
    ['two replicas', [2]],
    ['one replica', [1, 2]],
  ])('on every node answers reads of a value that reached only %s', async (_, missing) => {
    const { world, hosts } = await stage(3);
    // On a disk with next to nothing on it, the reserve alone would count as room.
    await hosts[0].put('large', VALUE.repeat(10), ALL);
    for (const at of missing) hosts[at].kill();
    await hosts[0].put('key', 'value', missing.length === 1 ? {} : ONE);
    for (const host of hosts) host.kill();
    for (const { machine } of hosts) machine.drive.fill(1000);
    await Promise.all(hosts.map((host) => host.start()));
    await untilFull(world, hosts);
    // A replica that has just started does not vote yet, and the other two would make a quorum without it.
    await hosts[0].get('large', ALL);
    expect(hosts[2].stored().has('key')).toBe(false);
    for (const host of hosts) expect(await host.get('key')).toBe('value');
  });

  describe('on the node that takes a large value', () => {
    const LARGE = 'large '.repeat(500_000);
    async function withFullNode() {
      const story = await stage(3);
      await story.hosts[0].put('ballast', VALUE.repeat(10), ALL);
      story.hosts[0].machine.drive.fill(1000);
      await untilFull(story.world, story.hosts.slice(0, 1));
      return story;
    }
    const put = (host, key, body, options) =>
      host.ask(({ operations }) => operations.keys.put(Buffer.from(key), body, options));

    test('does not stop the write, and leaves no file behind', async () => {
      const { world, hosts } = await withFullNode();
      await hosts[0].put('plain', LARGE);
      await put(hosts[0], 'conditional', Buffer.from(LARGE), { ifAbsent: true });
      for (const key of ['plain', 'conditional']) {
        for (const host of hosts) expect((await host.get(key)) === LARGE).toBe(true);
        await hosts[1].delete(key);
      }
      await world.until(() => hosts.every((host) => host.valueFiles().length === 0), { withinMs: 60_000 });
    });

    test('takes a body during which it fills', async () => {
      const { world, hosts } = await stage(3);
      await hosts[0].put('ballast', VALUE.repeat(10), ALL);
      const value = Buffer.from(Array.from({ length: 500_000 }, (_, i) => i).join(' '));
      const cut = 2_100_000;
      async function* body() {
        yield value.subarray(0, cut);
        hosts[0].machine.drive.fill(600_000);
        while (!hosts[0].report.disk.full) await sleep(world.clock, 100);
        yield value.subarray(cut, cut + 10);
        yield value.subarray(cut + 10);
      }
      await put(hosts[0], 'key', body());
      for (const host of hosts) expect((await host.get('key')) === String(value)).toBe(true);
      await hosts[1].delete('key');
      await world.until(() => hosts.every((host) => host.valueFiles().length === 0), { withinMs: 60_000 });
    });

    test('stores nothing of a body that breaks off', async () => {
      const { world, hosts } = await withFullNode();
      async function* body() {
        yield Buffer.from(LARGE);
        throw new Error('broke off');
      }
      await expect(put(hosts[0], 'key', body())).rejects.toThrow('broke off');
      await world.pass(1000);
      expect(hosts.flatMap((host) => host.valueFiles())).toEqual([]);
      expect(await hosts[1].get('key')).toBeUndefined();
    });

    test('gives the room back if that node dies meanwhile', async () => {
      const { world, hosts } = await withFullNode();
      const files = () => hosts.flatMap((host) => host.valueFiles());
      async function* body() {
        yield Buffer.from(LARGE);
        await new Promise(() => {});
      }
      put(hosts[0], 'key', body()).catch(() => {});
      await world.until(() => files().length === 1, { everyMs: 100 });
      await world.pass(1000);
      hosts[0].crash();
      await world.until(() => files().length === 0, { withinMs: 35_000, everyMs: 1000 });
    });

    test('waits for a body that takes minutes to fill a span', async () => {
      const { world, hosts } = await withFullNode();
      const piece = LARGE.slice(0, 24_000);
      async function* body() {
        yield Buffer.from(LARGE);
        for (let i = 0; i < 6; i++) {
          await sleep(world.clock, 20_000);
          yield Buffer.from(piece);
        }
      }
      await put(hosts[0], 'key', body());
      expect((await hosts[1].get('key')) === LARGE + piece.repeat(6)).toBe(true);
    });

    test('asks for room, and not for its start, once another replica is down', async () => {
      const { hosts } = await withFullNode();
      hosts[1].kill();
      await expect(hosts[0].put('key', LARGE)).rejects.toMatchObject({
        code: 'UNAVAILABLE',
        message: expect.stringContaining('Free space where the disk is full, or bring the others back.'),
      });
    });

    test('refuses it if no other node has room', async () => {
      const { world, hosts } = await withFullNode();
      for (const { machine } of hosts) machine.drive.fill(1000);
      await untilFull(world, hosts);
      await expect(put(hosts[0], 'key', Buffer.from(LARGE), { ifAbsent: true })).rejects.toMatchObject({
        code: 'NO_ROOM',
        message: expect.stringMatching(/nothing was written.*(has a full disk.*){3}free space/),
      });
    });
  });

  test('is not given as the reason that nothing changed while a silent replica may take the write', async () => {
    const { world, hosts } = await stage(3);
    const [a, b, silent] = hosts;
    await a.put('large', VALUE.repeat(10), ALL);
    for (const { machine } of [a, b]) machine.drive.fill(1000);
    await untilFull(world, [a, b]);
    silent.machine.drive.hang();
    // A call to another node fails when it times out. The coordinator's call to itself just stays open.
    await expect(silent.put('key', 'value', ONE)).rejects.toMatchObject({
      code: 'OUTCOME_UNKNOWN',
      message: expect.stringContaining(`has a full disk, ${silent.name} timed out`),
    });
    silent.machine.drive.resume();
    await world.until(() => silent.stored().has('key'), { everyMs: 100 });
  });

  test('that fails a batch is not given as that reason either, since the batch may be in the log', async () => {
    const { hosts } = await stage(1);
    hosts[0].machine.drive.fill();
    await expect(hosts[0].put('key', 'value', ONE)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  });
});

test.each([
  [1, /writes may be lost/],
  [3, /was repaired/],
])('a dropped commit in a cluster of %i is logged as %s', async (size, verdict) => {
  const lines = [];
  const { world, hosts } = await stage(size, { print: (line) => lines.push(line) });
  const [host] = hosts;
  await host.put('key', 'value', ALL);
  await host.put('later', 'value', ALL);
  host.kill();
  host.dropFrame(host.frameOf('key'));
  await host.start();
  const verdicts = () => lines.filter((line) => line.includes('damage on disk'));
  await world.until(() => verdicts().length > 0, { everyMs: 100 });
  expect(verdicts()).toEqual([expect.stringMatching(verdict)]);
});

test('a join that has no room for a new store says so, and works once there is room', async () => {
  const { world, cluster, hosts } = await stage(3);
  const [first, , host] = hosts;
  const contents = await fill(first, 10);
  const { drive } = host.machine;
  host.kill();
  drive.table(host.databasePath).unopenable = true;
  await host.start();
  drive.fill(0);
  await expect(host.join()).rejects.toMatchObject({ code: 'NO_ROOM', message: expect.stringContaining(host.folder) });
  const { storeId } = host.report;
  drive.makeRoom();
  await world.until(() => host.report.storeId !== storeId, { everyMs: 100 });
  await host.join();
  await expectContents(cluster, contents);
  expect(host.phase).toBe('member');
});

import { describe, expect, test } from 'vitest';
import { ALL, expectContents, fill, ONE, stage, untilSeenDown } from '../sim/faults/stage.js';

/** Too long to stay in the index. */
const SMALL = 'small '.repeat(50);
const LARGE = 'large '.repeat(180_000);

describe('after a full disk', () => {
  async function full(size) {
    const story = await stage(size);
    const contents = await fill(story.hosts[0], 5);
    await story.hosts[0].put('large', LARGE, ALL);
    return { ...story, contents };
  }
  const untilFull = ({ world }, hosts, isFull) =>
    world.until(() => hosts.every((host) => host.report.disk.full === isFull), { everyMs: 100 });

  test('a node catches up by itself once there is room', async () => {
    const story = await full(3);
    const [a, , crowded] = story.hosts;
    crowded.machine.drive.fill();
    await a.put('meanwhile', 'written');
    await untilFull(story, [crowded], true);
    await a.put('later', 'written');
    expect(crowded.stored().has('later')).toBe(false);

    crowded.machine.drive.makeRoom();
    await untilFull(story, [crowded], false);
    await expectContents(story.cluster, { ...story.contents, large: LARGE, meanwhile: 'written', later: 'written' });
  });

  test.each([
    ['as they run', () => {}],
    ['after a restart', (hosts) => Promise.all(hosts.map((host) => (host.crash(), host.start())))],
  ])('the nodes can delete to make room, %s', async (_, interlude) => {
    const story = await full(3);
    const { world, hosts, contents } = story;
    for (const { machine } of hosts) machine.drive.fill();
    await interlude(hosts);
    await untilFull(story, hosts, true);
    await world.pass(3000);
    await expect(hosts[0].put('more', 'refused')).rejects.toMatchObject({ code: 'NO_ROOM' });
    expect(await hosts[0].get('key-0')).toBe(contents['key-0']);

    expect(await hosts[0].delete('large')).toBe(true);
    await untilFull(story, hosts, false);
    await hosts[0].put('more', 'accepted');
    await expectContents(story.cluster, { ...contents, more: 'accepted' });
  });
});

test('a damaged stray is erased, although the replicas have its key', async () => {
  const lines = [];
  const { world, cluster, hosts } = await stage(4, { print: (line) => lines.push(line) });
  const [writer, , away] = cluster.replicasOf('key');
  const standIn = hosts.find((host) => !cluster.replicasOf('key').includes(host));
  away.crash();
  await untilSeenDown(writer, away);
  await writer.put('key', SMALL);
  await world.until(() => standIn.stored().has('key'), { everyMs: 100 });
  await standIn.stop();
  standIn.flipRecord('key');
  await standIn.start();
  await world.until(() => standIn.report.damaged > 0, { everyMs: 100 });
  await away.start();
  await expectContents(cluster, { key: SMALL });
  expect(lines.filter((line) => line.includes('damage on disk'))).toEqual([expect.stringContaining('was repaired')]);
});

test('a record that repair gave up on is erased once its node is no replica of it', async () => {
  const { world, cluster } = await stage(3);
  const hosts = cluster.members();
  const newcomers = await cluster.start(2);
  const replicasOf = cluster.placement([...hosts, ...newcomers]);
  const key = Array.from({ length: 50 }, (_, i) => `key-${i}`).find((one) => !replicasOf(one).includes(hosts[0]));
  await hosts[0].put(key, SMALL, ALL);
  for (const host of hosts) host.flipRecord(key);
  await expect(hosts[0].get(key)).rejects.toMatchObject({ name: 'StoreError' });
  await world.pass(10_000);

  await Promise.all(newcomers.map((host) => host.join()));
  await cluster.settle();
  await world.until(() => !hosts[0].stored().has(key) && hosts[0].report.strays === 0, { everyMs: 500 });
});

describe('flipped bits are neither served nor spread', () => {
  const flipRow = (host, key) => host.flipRecord(key);
  const flipFile = (host) => host.machine.drive.flipFileBit(host.valueFiles()[0]);
  const KINDS = [
    ['a record', SMALL, flipRow],
    ['a value file', LARGE, flipFile],
  ];

  test.each(KINDS)('from %s, and a read has it mended', async (_, value, flip) => {
    const { cluster, hosts } = await stage(3);
    const [a, , rotten] = hosts;
    await a.put('key', value, ALL);
    flip(rotten, 'key');
    expect(await rotten.get('key')).toBe(value);
    expect(await rotten.get('key', ONE)).toBe(value);
    await expectContents(cluster, { key: value });
  });

  test.each(KINDS)('from %s to a replica that missed the write', async (_, value, flip) => {
    const { world, cluster, hosts } = await stage(3);
    const [holder, stale, rotten] = hosts;
    await holder.put('key', 'old', ALL);
    stale.kill();
    await holder.put('key', value);
    holder.kill();
    flip(rotten, 'key');
    await stale.start();
    await world.pass(20_000);
    for (const host of [stale, rotten]) await expect(host.get('key')).rejects.toMatchObject({ name: 'StoreError' });

    await holder.start();
    await cluster.settle();
    expect(await rotten.get('key')).toBe(value);
    await expectContents(cluster, { key: value });
  });

  test('when nobody reads the record, and the scrub finds it', async () => {
    const { cluster, hosts } = await stage(3);
    const contents = await fill(hosts[0], 10);
    hosts[2].crash();
    flipRow(hosts[2], 'key-3');
    await hosts[2].start();
    await expectContents(cluster, contents);
  });

  test.each([0, 1, 2])('when the record is a tombstone on node %i, at any moment before its purge', async (index) => {
    for (let afterMs = 0; ; afterMs += 500) {
      const { world, cluster, hosts } = await stage(3);
      const [deleter, rotten] = [hosts[0], hosts[index]];
      await deleter.delete('key', ALL);
      await world.pass(afterMs);
      if (!rotten.stored().has('key')) return expect(afterMs).toBeGreaterThan(2000);
      flipRow(rotten, 'key');
      await expectContents(cluster, {});
    }
  });

  test('when every copy is bad, and the key can still be written', async () => {
    const { world, cluster, hosts } = await stage(3);
    await hosts[0].put('key', SMALL, ALL);
    for (const host of hosts) flipRow(host, 'key');
    await expect(hosts[0].get('key')).rejects.toMatchObject({ name: 'StoreError' });
    await world.pass(10_000);
    await expect(hosts[0].get('key')).rejects.toMatchObject({ code: 'DAMAGED' });
    await hosts[0].put('key', 'new');
    await expectContents(cluster, { key: 'new' });
  });
});

test.each([
  ['a flipped record', (host) => host.flipRecord('key')],
  ['a dropped commit', (host) => host.dropFrame(host.frameOf('key'))],
])('%s on the last replica standing is not taken for absence at consistency one', async (_, harm) => {
  const { hosts } = await stage(3);
  const [last] = hosts;
  for (const key of ['key', 'later']) await last.put(key, SMALL, ALL);
  for (const host of hosts) host.kill();
  harm(last);
  await last.start();
  await expect(last.get('key', ONE)).rejects.toMatchObject({ code: 'DAMAGED' });
  expect(await last.get('later', ONE)).toBe(SMALL);
});

test('a commit that the disk silently dropped is not taken for absence', async () => {
  const { world, cluster, hosts } = await stage(3);
  const [holder, stale, forgetful] = hosts;
  stale.kill();
  await holder.put('key', 'value');
  await holder.put('later', 'value');
  holder.kill();
  forgetful.kill();
  forgetful.dropFrame(forgetful.frameOf('key'));
  expect(forgetful.stored().has('key')).toBe(false);
  await Promise.all([stale.start(), forgetful.start()]);
  await world.pass(5000);
  await expect(stale.get('key')).rejects.toMatchObject({ code: 'UNAVAILABLE' });

  await holder.start();
  await expectContents(cluster, { key: 'value', later: 'value' });
});

test('an eviction that a full disk made fail does not take effect later', async () => {
  const { world, cluster, hosts } = await stage(3, { spares: 1 });
  const [evictor, , away, joiner] = hosts;
  away.kill();
  evictor.machine.drive.fill();
  await expect(evictor.evict(away, { force: true })).rejects.toThrow();
  evictor.machine.drive.makeRoom();
  await away.start();
  await world.pass(5000);
  await joiner.join();
  await cluster.settle();
  expect(cluster.members()).toHaveLength(4);
});

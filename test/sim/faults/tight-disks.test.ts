// Disks that are not full, but have no room for one large value.
import { expect, test } from 'vitest';
import { ALL, stage } from './stage.js';

const LARGE = 'large '.repeat(500_000);

/** Three nodes, of which the last `count` have room for small values and not for `LARGE`. */
async function withTightDisks(count) {
  const story = await stage(3);
  await story.hosts[0].put('key', 'old', ALL);
  const tight = story.hosts.slice(-count);
  for (const { machine } of tight) machine.drive.fill(LARGE.length + 200_000);
  await story.world.pass(5000);
  expect(tight.filter((host) => host.report.disk.full)).toEqual([]);
  return story;
}

test('a value that fits on one replica is refused, and leaves the old one readable and no file', async () => {
  const { world, hosts } = await withTightDisks(2);
  await expect(hosts[0].put('key', LARGE)).rejects.toMatchObject({
    code: 'NO_ROOM',
    message: expect.stringContaining('nothing was written'),
  });
  for (const host of hosts) expect(await host.get('key')).toBe('old');
  await world.pass(5000);
  expect(hosts.flatMap((host) => host.valueFiles())).toEqual([]);
});

test('repair does not fill a disk with a value that cannot fit, and health tells of the missing copy', async () => {
  const { world, hosts } = await withTightDisks(1);
  const [first, , tight] = hosts;
  expect(tight.report.health.failuresTolerated).toBe(1);
  await first.put('key', LARGE);
  await world.pass(200);
  expect(tight.report.health.failuresTolerated).toBe(0);
  const seen = new Set();
  for (let i = 0; i < 300; i++) {
    await world.pass(200);
    seen.add(`${tight.report.disk.full} ${tight.valueFiles().length}`);
  }
  expect([...seen]).toEqual(['false 0']);
  expect(first.report.health.findings).toMatchObject([
    { condition: 'disk_full', status: 'degraded', message: expect.stringContaining(`does not fit on ${tight.name}`) },
  ]);
  expect(first.report.health).toMatchObject({ summary: 'can take no more failures', unwritableShare: 0 });

  tight.machine.drive.makeRoom();
  await world.until(() => first.report.health.status === 'healthy', { withinMs: 60_000, everyMs: 1000 });
  expect(tight.valueFiles()).toHaveLength(1);
});

test('a value that only one running replica has room for is listed, though it cannot be read', async () => {
  const { world, hosts } = await withTightDisks(1);
  await hosts[0].put('large', LARGE);
  await hosts[1].stop();
  await world.pass(5000);
  await expect(hosts[0].get('large')).rejects.toThrow('bring the others back, or use --consistency one');
  const { keys } = await hosts[0].ask(({ operations }) => operations.keys.list());
  expect([keys.map(String), await hosts[0].get('key')]).toEqual([['key', 'large'], 'old']);
});

test('a full node has the member with the most room keep a body', async () => {
  const { world, hosts } = await stage(4);
  await hosts[0].put('ballast', 'v'.repeat(300_000), ALL);
  hosts[0].machine.drive.fill(1000);
  hosts[1].machine.drive.fill(LARGE.length / 2);
  await world.pass(10_000);
  expect(hosts.map((host) => host.report.disk.full)).toEqual([true, false, false, false]);
  for (let i = 0; i < 6; i++) {
    await hosts[0].put('key', LARGE, { consistency: 'one' });
    expect(hosts[1].valueFiles()).toEqual([]);
  }
});

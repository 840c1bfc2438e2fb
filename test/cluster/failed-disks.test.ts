// Disks that stay broken under a running node, in the simulated world.
import { expect, test } from 'vitest';
import { OPERATIONS } from '../sim/world/drive.js';
import { expectContents, fill, memberNames, stage } from '../sim/faults/stage.js';

const FAULTS = {
  'fails every write': [(drive) => drive.failAlways('append', 'write', 'create'), 'i/o error'],
  'fails everything': [(drive) => drive.failAlways(...OPERATIONS.database, ...OPERATIONS.files), 'i/o error'],
  'is full and then fails': [
    (drive) => (drive.fill(1000), drive.timeline.after(3000, () => drive.failAlways('append', 'create'))),
    'i/o error',
  ],
  hangs: [(drive) => drive.hang(), 'it hangs'],
};

test.each(Object.keys(FAULTS))('a disk that %s shows in every verdict, until it works again', async (name) => {
  const [breakDown, cause] = FAULTS[name];
  const { world, cluster, hosts } = await stage(3);
  const [sound, broken] = hosts;
  const contents = await fill(sound, 10);
  breakDown(broken.machine.drive);
  await world.pass(20_000);
  expect(sound.report.health).toMatchObject({ status: 'degraded', failuresTolerated: 0, serving: true });
  expect(broken.report.health).toMatchObject({
    summary: 'this node cannot write to its disk',
    failuresTolerated: 0,
    serving: false,
  });
  expect(broken.report.problem).toContain(cause);
  await broken.put('key', 'v');

  broken.machine.drive.failAlways();
  broken.machine.drive.resume();
  broken.machine.drive.makeRoom();
  await world.until(() => hosts.every(({ report }) => report.health.status === 'healthy'), { everyMs: 500 });
  await expectContents(cluster, { ...contents, key: 'v' });
});

test.each(Object.keys(FAULTS))('a node whose disk %s refuses what it cannot do, and can be evicted', async (name) => {
  const { world, hosts } = await stage(4);
  const [sound, broken] = hosts;
  const contents = await fill(sound, 10);
  FAULTS[name][0](broken.machine.drive);
  await world.pass(20_000);
  await expect(broken.leave()).rejects.toThrow(`evict ${broken.name}`);
  await expect(broken.evict(sound)).rejects.toThrow('Ask another member');
  await sound.evict(broken);
  await world.until(() => sound.report.settled, { everyMs: 500 });
  await world.pass(3000);
  expect(memberNames(sound)).not.toContain(broken.name);
  await expect(broken.get('key-0')).rejects.toThrow('takes no writes');
  for (const [key, value] of Object.entries(contents)) expect(await sound.get(key)).toBe(value);
});

test('one error, with nothing else to write, is no failed disk', async () => {
  const { world, hosts } = await stage(3);
  hosts[0].machine.drive.failOnce('append');
  for (let second = 0; second < 30; second++) {
    await world.pass(1000);
    expect(hosts[0].report.health.serving).toBe(true);
  }
});

test('a disk that has room and can make no file shows in the verdict', async () => {
  const { world, hosts } = await stage(3);
  hosts[1].machine.drive.hasInodes = false;
  await hosts[0].put('key', 'large '.repeat(500_000));
  await world.pass(5000);
  expect(hosts[0].report.health.findings).toMatchObject([{ message: expect.stringContaining('inodes') }]);
});

test('a disk without a free byte is full, and has not failed', async () => {
  const { world, hosts } = await stage(3);
  await fill(hosts[0], 50);
  // Giving up the reserves frees nothing.
  hosts[1].machine.drive.capacity = 2000;
  await world.pass(30_000);
  await expect(hosts[0].delete('key-0', { consistency: 'all' })).rejects.toThrow(hosts[1].name);
  expect(hosts[0].report.health.findings).toMatchObject([{ condition: 'disk_full' }]);
  expect(hosts[1].report.health.serving).toBe(true);
});

test('a node whose log folder is read-only follows the members, says so, and catches up', async () => {
  const { world, hosts } = await stage(3, { spares: 1 });
  const [host, , , newcomer] = hosts;
  const contents = await fill(host, 10);
  const { drive } = host.machine;
  const logText = () => drive.find(drive.files().find((path) => path.includes(host.settings.logDir))).bytes.toString();
  drive.readOnlyFolder = host.settings.logDir;
  await newcomer.join();
  await world.pass(10_000);
  for (const [key, value] of Object.entries(contents)) expect(await host.get(key)).toBe(value);
  expect(host.report).toMatchObject({ settled: true, health: { status: 'degraded', serving: true } });
  expect(host.report.problem).toContain('Cannot write the membership log');
  expect(logText()).not.toContain(newcomer.name);

  await host.stop();
  await host.start();

  drive.readOnlyFolder = undefined;
  await world.pass(10_000);
  expect(host.report.health.status).toBe('healthy');
  expect(logText()).toContain(newcomer.name);
});

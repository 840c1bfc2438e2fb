// Zones, as stories in the simulator.
import { expect, test } from 'vitest';
import { Layout } from '../../src/membership/view/layout.js';
import { expectContents, fill, memberNames, namesOf, ONE, stage, untilSeenDown } from '../sim/faults/stage.js';
import { countZones, inZone } from '../sim/storm/zones.js';

const ABC = ['a', 'b', 'c'];
const zonesSeenBy = (host) => host.report.members.map(({ zone }) => zone);
const logOf = (host) => String(host.machine.drive.find(`/logs/${host.ip}_9000.log`).bytes);

async function restart(host, settings) {
  await host.stop();
  Object.assign(host.settings, settings);
  await host.start();
}

/** Six nodes in three zones, of which zone c has lost its power. */
async function withoutZoneC(options?) {
  const { world, cluster, hosts } = await stage(6, { zones: ABC, ...options });
  const [lost, others] = [inZone(hosts, 'c'), hosts.filter(({ settings }) => settings.zone !== 'c')];
  const contents = await fill(others[0], 40);
  for (const host of lost) host.crash();
  await Promise.all(others.map((host) => untilSeenDown(host, ...lost)));
  for (const [key, value] of Object.entries(contents)) {
    expect(await others[1].get(key)).toBe(value);
    await others[2].put(key, (contents[key] = `${value}, on two disks`));
  }
  return { world, cluster, lost, others, contents };
}

test.each([1, 2, 3])('a whole zone is replaced at once without force (seed %i)', async (seed) => {
  const { cluster, lost, contents } = await withoutZoneC({ seed });
  for (const { machine } of lost) machine.drive.wipe();
  await Promise.all(lost.map((host) => host.start()));
  await Promise.all(lost.map((host) => host.join()));
  await expectContents(cluster, contents);
  expect(zonesSeenBy(lost[0])).toEqual([...ABC, ...ABC]);
});

test('a replacement in a second zone needs force while the first is unsettled', async () => {
  const { world, lost, others } = await withoutZoneC();
  const second = others[0];
  second.crash();
  for (const host of [lost[0], second]) host.machine.drive.wipe();
  await Promise.all([lost[0].start(), second.start()]);
  await lost[0].join();
  await world.pass(3000);
  await expect(second.join()).rejects.toThrow('join --force');
});

test.each([1, 2])('a whole zone is evicted at once without force, and state then warns (seed %i)', async (seed) => {
  const { cluster, lost, others, contents } = await withoutZoneC({ seed });
  expect(others[0].report.warnings).toEqual([]);
  await Promise.all(lost.map((host, i) => others[i].evict(host)));
  await expectContents(cluster, contents);
  expect(memberNames(others[3])).toEqual(namesOf(others));
  expect(others[3].report.warnings).toEqual([expect.stringContaining('only two zones')]);
});

test('with two zones, losing one stops the keys that had two copies there, until it is evicted by force', async () => {
  const { cluster, hosts } = await stage(4, { zones: ['a', 'b'] });
  const [lost, [survivor]] = [inZone(hosts, 'b'), inZone(hosts, 'a')];
  const contents = await fill(survivor, 20);
  const replicasOf = cluster.placement(hosts);
  for (const host of lost) host.crash();
  await untilSeenDown(survivor, ...lost);
  const stops = Object.keys(contents).filter((key) => inZone(replicasOf(key), 'b').length === 2);
  expect(stops.length).toBeGreaterThan(0);
  for (const [key, value] of Object.entries(contents)) {
    expect(await survivor.get(key).catch(({ code }) => code)).toBe(stops.includes(key) ? 'UNAVAILABLE' : value);
    expect(await survivor.get(key, ONE)).toBe(value);
  }
  await Promise.all(lost.map((host) => survivor.evict(host, { force: true })));
  await expectContents(cluster, contents);
});

test('a cluster is given zones one restart at a time, while a client writes', async () => {
  const { world, cluster, hosts } = await stage(6);
  const contents = await fill(hosts[0], 40);
  expect(logOf(hosts[0])).toMatch(/^(\S+ 0 \w+ 16 v1\n){6}$/);
  for (const [i, host] of hosts.entries()) {
    const restarted = restart(host, { zone: ABC[i % 3] });
    for (let n = 0; n < 15; n++) {
      await hosts[(i + 1) % 6].put(`key-${i * 5 + n}`, (contents[`key-${i * 5 + n}`] = `restart ${i}`));
      await world.pass(40);
    }
    await restarted;
    await cluster.settle();
    if (i === 4) expect(host.report.warnings[0]).toContain(`No zone is set on ${hosts[5].name}.`);
  }
  await expectContents(cluster, contents);
  for (const key of Object.keys(contents)) expect(countZones(hosts.filter((host) => host.stored().has(key)))).toBe(3);
  expect(logOf(hosts[0])).toMatch(/^(\S+ 0 \w+ 16 v2 1 [abc]\n){6}$/);
  expect(hosts[0].report.events.filter(({ event }) => event === 'changed zone').length).toBe(6);

  await restart(hosts[0], { zone: undefined });
  await expectContents(cluster, contents);
  expect(zonesSeenBy(hosts[1])).toEqual([null, 'b', 'c', 'a', 'b', 'c']);
});

test('no number of zone changes undoes an eviction, or the replacement of a disk', () => {
  const entry = { node: '10.0.0.1:9000', counter: 2, storeId: 'f'.repeat(16), tokens: 16 };
  const revised = { ...entry, zone: 'z', revision: 9 };
  for (const later of [
    { ...entry, counter: 3 },
    { ...entry, counter: 4, storeId: '0'.repeat(16) },
  ]) {
    expect(Layout.of([revised]).isBelow(Layout.of([later]))).toBe(true);
  }
  expect(Layout.of([revised, { ...entry, zone: 'a', revision: 10 }]).members[0].zone).toBe('a');
});

test('the stand-in of a replica is in its zone', async () => {
  const { world, cluster, hosts } = await stage(9, { zones: ABC });
  const [away, writer] = hosts;
  const members = cluster.members();
  const replicasOf = cluster.placement(members);
  const keys = Array.from({ length: 60 }, (_, i) => `key-${i}`).filter((key) => replicasOf(key).includes(away));
  away.crash();
  await untilSeenDown(writer, away);
  await Promise.all(keys.map((key) => writer.put(key, 'value')));
  const holdersOf = (key) => hosts.filter((host) => host.stored().has(key));
  await world.until(() => keys.every((key) => holdersOf(key).length === 3), { everyMs: 100 });
  expect(keys.length).toBeGreaterThan(10);
  expect(keys.map((key) => countZones(holdersOf(key)))).toEqual(keys.map(() => 3));
});

// A new machine at a member's address cannot reach the others, and founds a cluster of its own.
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { refusalOf } from '../../../src/client/connection/connection-pool.js';
import { add } from '../../users/visitors.js';
import { Client } from '../client.js';
import { Follower } from '../watch/follower.js';
import { fill, memberNames, stage } from './stage.js';

async function foundAfresh(host, settings = {}) {
  host.kill();
  host.machine.drive.wipe(host.folder);
  host.machine.drive.wipe(host.settings.logDir);
  await host.start(settings);
  await host.join({ force: true });
}

test('a client is not served by it, whether it connected before or after', async () => {
  const { world, network, cluster, hosts } = await stage(4);
  const [first, , , stranger] = hosts;
  const contents = await fill(first, 30);
  const watched = Object.keys(contents).find((key) => cluster.replicasOf(key)[0] === stranger);
  const early = await new Client(world, '10.1.0.1').connect([first, stranger]);
  await early.get(watched);
  network.split([stranger], hosts.slice(0, 3));
  await foundAfresh(stranger);
  const late = await new Client(world, '10.1.0.2').connect([first]);

  for (const client of [early, late]) {
    for (const [key, value] of Object.entries(contents)) {
      await world.pass(300);
      expect(await client.get(key)).toBe(value);
      await client.put(`${client.ip}/${key}`, value);
      expect(await first.get(`${client.ip}/${key}`)).toBe(value);
      expect(await client.list('key-')).toHaveLength(30);
    }
    await new Follower(client, watched).comesTo({ [watched]: contents[watched] });
  }
  expect(stranger.stored().size).toBe(0);
});

test('nor if it was the only seed, and the members are out of reach for a while', async () => {
  const { world, network, hosts } = await stage(4);
  const [members, stranger] = [hosts.slice(0, 3), hosts[3]];
  const client = await new Client(world, '10.1.0.1').connect([stranger]);
  await client.put('k', 'v');
  network.split([stranger], members);
  await foundAfresh(stranger);
  await expect(client.ask(({ backups }) => backups.list())).rejects.toMatchObject({ code: 'NOT_MEMBER' });
  for (const host of members) host.kill();
  await expect(client.get('k')).rejects.toMatchObject({ code: 'NOT_MEMBER' });
  await Promise.all(members.map((host) => host.start()));
  await world.pass(5000);
  expect(await client.get('k')).toBe('v');
});

test('a node of version 1.1.0, which knows no tokens, counts as no member', () => {
  const reason = `"cluster=${'0'.repeat(32)}…" is not an option here. Write GET <key>.`;
  expect(refusalOf({ code: 'MALFORMED', reason }).code).toBe('NOT_MEMBER');
});

test('a client goes on with a cluster that was set up afresh at all its addresses', async () => {
  const { world, hosts } = await stage(1);
  const client = await new Client(world, '10.1.0.1').connect(hosts);
  await client.put('k', 'old');
  await foundAfresh(hosts[0]);
  await client.put('k', 'new');
  expect(await hosts[0].get('k')).toBe('new');
});

const tells = ({ report }) => report.health.findings.some(({ message }) => message.includes('They cannot merge'));

/** The stranger has taken a key, and both clusters have met since. */
async function afterMeeting(seed?) {
  const staged = await stage(4, { seed });
  const { world, network, hosts } = staged;
  const [first, , , stranger] = hosts;
  await first.put('real', 'v');
  await world.pass(31_000);
  network.split([stranger], hosts.slice(0, 3));
  // It hears no multicast and has no seeds, so only the members can tell it of their cluster.
  await foundAfresh(stranger, { group: undefined, seeds: [] });
  await stranger.put('stray', 'v');
  network.heal();
  await world.until(() => hosts.slice(0, 3).some(tells) && !stranger.report.health.serving, {
    everyMs: 100,
    withinMs: 60_000,
  });
  return { ...staged, first, stranger };
}

test.each([1, 2, 3])('no force merges it once it has keys, since they could be left behind (%i)', async (seed) => {
  const { world, hosts, first, stranger } = await afterMeeting(seed);
  await expect(hosts.find(tells).join({ force: true })).rejects.toMatchObject({
    code: 'NOT_ALLOWED',
    message: expect.stringContaining(`at ${stranger.name}. Export what you need`),
  });
  await world.pass(10_000);
  expect([memberNames(stranger), await first.get('real')]).toEqual([[stranger.name], 'v']);
});

test('once it has met the members it serves nobody, but its keys can be exported', async () => {
  const { world, network, hosts, first, stranger } = await afterMeeting();
  network.split([stranger], hosts.slice(0, 3));
  await world.pass(60_000);
  const refusal = { message: expect.stringContaining('so it serves no client') };
  await expect(stranger.get('real')).rejects.toMatchObject({ code: 'NOT_MEMBER', ...refusal });
  await expect(stranger.put('k', 'v', { consistency: 'one' })).rejects.toMatchObject(refusal);
  await expect(stranger.list()).rejects.toMatchObject(refusal);
  await expect(stranger.ask(({ operations }) => operations.users.list())).rejects.toMatchObject(refusal);
  await expect(add(stranger, 'intern')).rejects.toMatchObject(refusal);
  await expect(stranger.join()).rejects.toMatchObject(refusal);

  const client = await new Client(world, '10.1.0.1').connect([stranger, first]);
  await client.put('new', 'v');
  expect([await client.get('real'), await first.get('new')]).toEqual(['v', 'v']);

  const rescuer = await new Client(world, '10.1.0.2').connect([stranger]);
  const rescued = await rescuer.ask((store) => buffer(store.export('', { consistency: 'one' })));
  await client.ask((store) => store.import(Readable.from([rescued]), { ifAbsent: true }));
  expect(await first.get('stray')).toBe('v');
});

test('nodes that were forgotten when a cluster was set up afresh do not stop it', async () => {
  const { world, hosts } = await stage(5, { group: undefined });
  await hosts[0].put('k', 'old');
  for (const host of hosts) host.kill();
  await foundAfresh(hosts[0], { seeds: [] });
  for (const host of hosts.slice(1, 3)) await foundAfresh(host, { seeds: [hosts[0].name] });
  await hosts[0].put('k', 'new');
  await world.pass(31_000);
  for (const host of hosts.slice(3)) await host.start();
  await world.until(() => hosts.slice(0, 3).some(tells), { everyMs: 100, withinMs: 60_000 });
  await world.pass(10_000);
  for (const host of hosts.slice(0, 3)) expect(await host.get('k')).toBe('new');
});

test('join at a member that is cut off says so', async () => {
  const { world, network, hosts } = await stage(3);
  network.split([hosts[0]], hosts.slice(1));
  await world.pass(10_000);
  expect(await hosts[0].join()).toMatchObject({ changed: false, notice: expect.stringContaining('reaches no quorum') });
});

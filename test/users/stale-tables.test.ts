// A node whose user table may have missed a removal, as stories in the simulator.
import { expect, test } from 'vitest';
import { ALL, ONE, stage, untilSeenDown } from '../sim/faults/stage.js';
import { add, remove, request, visit } from './visitors.js';

const KEY = Buffer.from('k');
const read = ({ keys }) => keys.get(KEY, ONE);
const UNCHECKED = { code: 'UNAVAILABLE', message: expect.stringContaining('has yet to check its users') };

test('a node that starts alone serves no user and no certificate, and learns of a removal before it does', async () => {
  const { world, hosts, network } = await stage(3);
  const [a, b, stale] = hosts;
  await a.put('k', 'hidden', ALL);
  const [root, eve] = [await add(a, 'root'), await add(a, 'eve', 'write')];
  await stale.stop();
  await remove(a, 'eve');
  const late = await add(a, 'late', 'read');
  network.split([stale], [a, b]);
  await stale.start();

  const visitors = [await visit(stale, eve), await visit(stale, root), await visit(stale, '', { peerKeyHash: 'ada' })];
  for (const visitor of visitors) {
    for (const use of [read, ({ backups }) => backups.list(ONE), ({ cluster }) => cluster.leave()]) {
      await expect(request(stale, visitor, use)).rejects.toMatchObject(UNCHECKED);
    }
  }
  const { caller } = await visit(stale);
  expect(await stale.ask(() => caller.logIn('late', Buffer.from(late)))).toMatchObject({ code: 'UNAVAILABLE' });

  network.heal();
  await world.until(() => visitors[0].closed, { withinMs: 10_000, everyMs: 50 });
  await world.pass(5000);
  expect(await request(stale, await visit(stale, late), read)).toBeDefined();
});

test('an admin recovers a cluster that has lost its majority, and no other user sees its state meanwhile', async () => {
  const { hosts, cluster } = await stage(3);
  const [survivor, ...lost] = hosts;
  await survivor.put('k', 'kept', ALL);
  const [root, shop] = [await add(survivor, 'root'), await add(survivor, 'shop', 'read')];
  for (const host of hosts) host.crash();
  await survivor.start();
  const [admin, user] = [await visit(survivor, root), await visit(survivor, shop)];
  await expect(request(survivor, user, ({ cluster }) => cluster.report())).rejects.toMatchObject(UNCHECKED);
  expect((await request(survivor, admin, ({ cluster }) => cluster.report())).members).toHaveLength(3);
  for (const { name } of lost) await request(survivor, admin, ({ cluster }) => cluster.evict(name, { force: true }));
  await cluster.settle();
  expect(await request(survivor, user, read)).toBeDefined();
});

test.each([
  ['add a user', (users) => users.add({ name: 'eve2', role: 'admin', prefixes: [] })],
  ['remove one', (users) => users.remove('shop')],
  ['make an S3 key', (users) => users.newS3Key('root')],
  ['list the users', (users) => users.list()],
])('a removed admin cannot %s through a node that has not heard yet', async (_, change) => {
  const { hosts, network } = await stage(3);
  const [a, b, behind] = hosts;
  await add(a, 'root');
  await add(a, 'shop', 'read');
  const eve = await visit(behind, await add(a, 'eve'));
  await request(behind, eve, read);
  network.split([behind], [a, b]);
  await untilSeenDown(a, behind);
  await remove(a, 'eve');
  // The request is under way when the node hears, so expelling its caller does not stop it.
  const { users } = eve.caller.operations;
  network.heal();
  await expect(behind.ask(() => change(users))).rejects.toThrow('Your rights have ended');
  const left = await a.ask(({ operations }) => operations.users.list());
  expect(left.map(({ name }) => name)).toEqual(['root', 'shop']);
});

const ADA = { peerKeyHash: 'ada', ownKeyHash: 'node' };
const MEMBERSHIP_CHANGES = [
  ['evict', (cluster, member, tls) => cluster.evict(member.name, { force: true }, tls)],
  ['leave', (cluster, _, tls) => cluster.leave(tls)],
];

test.each(MEMBERSHIP_CHANGES)('a removed admin cannot %s at a node that is cut off', async (_, change) => {
  const { world, hosts, network } = await stage(3);
  const [a, b, behind] = hosts;
  await add(a, 'root');
  const tls = { peerKeyHash: undefined, ownKeyHash: 'node' };
  const eve = await visit(behind, await add(a, 'eve'), tls);
  await request(behind, eve, read);
  network.split([behind], [a, b]);
  await untilSeenDown(behind, a, b);
  expect(await remove(a, 'eve')).toEqual([behind.name]);
  await expect(request(behind, eve, ({ cluster }) => change(cluster, a, tls))).rejects.toThrow(
    'cannot check your rights',
  );

  const { cluster } = eve.caller.operations;
  network.heal();
  await expect(behind.ask(() => change(cluster, a, tls))).rejects.toThrow('Your rights have ended');
  await world.pass(10_000);
  for (const host of hosts) expect(host.report.members).toHaveLength(3);
  expect(await remove(a, 'root')).toEqual([]);
});

test("with certificates, it takes the node's own to recover a cluster that has lost its majority", async () => {
  const { hosts, cluster } = await stage(3);
  const [survivor, ...lost] = hosts;
  await survivor.put('k', 'kept', ALL);
  const evict = async (member, tls) =>
    request(survivor, await visit(survivor, '', tls), ({ cluster }) =>
      cluster.evict(member.name, { force: true }, tls),
    );
  for (const host of lost) host.crash();
  await expect(evict(lost[0], ADA)).rejects.toThrow("this node's own folder as --certs");
  for (const host of lost) await evict(host, { ...ADA, peerKeyHash: 'node' });
  await cluster.settle();
  expect(await request(survivor, await visit(survivor, '', ADA), read)).toBeDefined();
});

test("the node's own certificate reads the last copy standing, where another administrator's cannot", async () => {
  const { world, hosts } = await stage(3);
  const [survivor, ...lost] = hosts;
  await survivor.put('k', 'kept', ALL);
  await add(survivor, 'root');
  for (const host of lost) host.crash();
  await world.pass(70_000);
  await expect(request(survivor, await visit(survivor, '', ADA), read)).rejects.toMatchObject(UNCHECKED);
  expect(await request(survivor, await visit(survivor, '', { ...ADA, peerKeyHash: 'node' }), read)).toBeDefined();
});

test('a node that has compared its table goes on for a while at consistency one when the others are lost', async () => {
  const { world, hosts } = await stage(3);
  const [survivor, ...lost] = hosts;
  await survivor.put('k', 'kept', ALL);
  const root = await add(survivor, 'root');
  await world.pass(2000);
  for (const host of lost) host.crash();
  await untilSeenDown(survivor, ...lost);
  expect(await request(survivor, await visit(survivor, root), read)).toBeDefined();
});

test('a node that is cut off stops serving a removed user within its lease, and serves the others once it is back', async () => {
  const { world, hosts, network } = await stage(3);
  const [a, b, behind] = hosts;
  await a.put('k', 'hidden', ALL);
  const [root, eve] = [await visit(behind, await add(a, 'root')), await visit(behind, await add(a, 'eve', 'write'))];
  await request(behind, eve, read);
  network.split([behind], [a, b]);
  await untilSeenDown(behind, a, b);
  await remove(a, 'eve');
  await world.pass(62_000);
  for (const use of [read, ({ keys }) => keys.delete(KEY, ONE)]) {
    await expect(request(behind, eve, use)).rejects.toMatchObject(UNCHECKED);
  }
  network.heal();
  await world.until(() => eve.closed, { withinMs: 10_000, everyMs: 50 });
  await world.pass(3000);
  expect(await request(behind, root, read)).toBeDefined();
});

test.each([
  ['with half of the members, which no removal can pass by', 4, 5000],
  ['alone, under a longer lease', 3, 3_600_000],
])('a node goes on serving %s', async (_, size, accessLeaseMs) => {
  const { world, hosts } = await stage(size, { accessLeaseMs });
  const [survivor] = hosts;
  await survivor.put('k', 'kept', ALL);
  const root = await visit(survivor, await add(survivor, 'root'));
  await world.pass(2000);
  for (const host of hosts.slice(-2)) host.crash();
  await world.pass(Math.min(3 * accessLeaseMs, 70_000));
  expect(await request(survivor, root, read)).toBeDefined();
});

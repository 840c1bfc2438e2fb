// A machine that goes from one cluster to another, as stories in the simulator.
import { expect, test } from 'vitest';
import { expectContents, fill, memberNames, namesOf, stage } from '../sim/faults/stage.js';
import { add } from './visitors.js';

const usersAt = async (host) => (await host.ask(({ operations }) => operations.users.list())).map(({ name }) => name);

/** `moves` and `stays` are one cluster and `other` is another. Only their seeds keep the two apart. */
async function twoClusters(cluster) {
  const staged = await stage(2, { spares: 1, group: undefined });
  const [stays, moves, other] = staged.hosts;
  await Promise.all([stays.stop(), other.stop()]);
  await stays.start({ seeds: [] });
  await other.start({ cluster, seeds: [] });
  await other.join();
  await add(stays, 'intern');
  await add(other, 'root');
  return { ...staged, stays, moves, other };
}

test.each(['production', 'simulated'])('a node that has left brings nothing into the cluster %s', async (cluster) => {
  const { world, stays, moves, other } = await twoClusters(cluster);
  await moves.leave();
  await world.until(() => moves.phase === 'outside', { everyMs: 100 });
  await Promise.all([moves.stop(), other.stop()]);
  await moves.start({ cluster, seeds: [other.name] });
  // The new cluster asks its seed for a view before that node is told to join.
  await other.start({ cluster, seeds: [moves.name] });
  await world.pass(12_000);
  await moves.join();
  await world.pass(12_000);
  for (const host of [moves, other]) {
    expect([memberNames(host), await usersAt(host)]).toEqual([namesOf([moves, other]), ['root']]);
  }
  expect([memberNames(stays), await usersAt(stays)]).toEqual([[stays.name], ['intern']]);
});

test('a member does not start for another cluster, and loses nothing by the attempt', async () => {
  const { hosts, cluster } = await stage(1);
  const [host] = hosts;
  const contents = await fill(host, 5);
  await host.stop();
  await expect(host.start({ cluster: 'production' })).rejects.toThrow('belongs to the cluster "simulated"');
  await host.start();
  await expectContents(cluster, contents);
});

/** The same two, with one name, and long enough ago that nobody could take them for one that is still forming. */
async function namesakes() {
  const story = await twoClusters('simulated');
  await story.stays.put('k', 'staging');
  await story.other.put('k', 'production');
  await story.world.pass(31_000);
  return story;
}

test('a member that is given the seeds of a namesake stays apart, until an operator forces the merge', async () => {
  const { world, cluster, stays, moves, other } = await namesakes();
  await moves.stop();
  await moves.start({ seeds: [other.name] });
  await world.pass(15_000);
  expect((await moves.join()).changed).toBe(false);
  expect(moves.report.problem).toContain(`that of ${other.name}, since both have keys or users`);
  expect([memberNames(other), await usersAt(other), await other.get('k')]).toEqual([
    [other.name],
    ['root'],
    'production',
  ]);
  expect([await usersAt(moves), await moves.get('k')]).toEqual([['intern'], 'staging']);

  expect((await moves.join({ force: true })).changed).toBe(true);
  await expectContents(cluster, { k: 'production' });
  expect([memberNames(other), await usersAt(stays)]).toEqual([namesOf([stays, moves, other]), ['intern', 'root']]);
  expect(moves.report.problem).toBeNull();
});

test('a member that was carried off brings nothing into a namesake that is still empty', async () => {
  const { world, network, hosts } = await stage(2, { spares: 1, group: undefined });
  const [stays, moves, other] = hosts;
  await add(stays, 'intern');
  await Promise.all([moves.stop(), other.stop()]);
  network.split([stays], [moves, other]);
  await other.start({ seeds: [moves.name] });
  await other.join({ force: true });
  await moves.start({ seeds: [other.name] });
  await world.pass(20_000);
  expect([memberNames(other), await usersAt(other)]).toEqual([[other.name], []]);
  expect(other.report.problem).toContain('half the members of one do not answer');
});

test('a cluster that was founded by mistake, and holds nothing, merges by itself', async () => {
  const { world, network, cluster, hosts } = await stage(2, { spares: 1 });
  const [a, b, late] = hosts;
  const contents = await fill(a, 5);
  network.split([a, b], [late]);
  await late.join({ force: true });
  await world.pass(31_000);
  network.heal();
  await world.until(() => memberNames(a).length === 3, { everyMs: 100 });
  await expectContents(cluster, contents);
});

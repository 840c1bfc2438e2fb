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

// A cluster that merges brings a horizon and a purge mark that have waited for none of the members here.
import { expect, test } from 'vitest';
import { PurgeGuard } from '../../../src/replication/local/purge-guard.js';
import { sectionOfKey } from '../../../src/storage/index/stored-key.js';
import { openStore, recordOf } from '../../storage/one-store.js';
import { Client } from '../client.js';
import { foundApart } from '../stranger.js';
import { Follower } from '../watch/follower.js';
import { World } from '../world/world.js';
import { ALL, keyWhere, ONE, stage } from './stage.js';

const SHORT_GRACE = { tombstoneGraceMs: 200 };

test('a replica that heals keeps a write below them that it has yet to deliver', async () => {
  const { world, cluster, hosts } = await stage(3);
  const [holder, other, absent] = hosts;
  const merge = await foundApart(cluster, SHORT_GRACE);
  const [key, lost, last] = ['key', 'lost', 'last'].map((prefix) => {
    const isHere = (one) => cluster.replicasOf(one, hosts).every((host) => host !== hosts.at(-1));
    return `${prefix}-${keyWhere((one) => isHere(`${prefix}-${one}`))}`;
  });
  for (const host of [other, absent]) host.kill();
  for (const one of [key, lost, last]) await holder.put(one, 'the only copy', ONE);
  holder.crash();
  holder.dropFrame(holder.frameOf(lost));
  // It cannot heal, and so delivers nothing, until the third replica is back.
  await Promise.all([holder.start(), other.start()]);
  await merge(holder);
  await absent.start();
  await world.pass(20_000);
  expect(await holder.get(key, ALL)).toBe('the only copy');
});

test('a replica that heals takes a tombstone below them, since an older value may follow', async () => {
  const world = new World(1);
  const { environment } = world.machine('10.0.0.1');
  const { records } = await world.run(openStore(environment));
  const localNode = { view: { places: () => true, settled: true } };
  const heartbeats = { own: { clean: 0 }, marks: { horizon: 100, purged: 100, expired: 0 } };
  const guard = new PurgeGuard(localNode, heartbeats, records, environment.clock);
  const { key, head } = recordOf(1, 7);
  const refusal = () => guard.refusalOf(key, head, undefined, { via: 'sync', horizon: 100, isFormer: false });
  expect(refusal()).toBe('it is due to be purged');
  records.quarantine.add(sectionOfKey(key));
  expect(refusal()).toBeUndefined();
});

test('a watch tells of a write below them that spreads later', async () => {
  const { world, cluster, hosts, network } = await stage(3, SHORT_GRACE);
  const [own, other, cutOff] = hosts;
  const client = await new Client(world, '10.1.0.1').connect([own], { timeoutMs: 60_000 });
  const key = keyWhere((one) => cluster.replicasOf(one)[0] === own);
  const follower = new Follower(client, key);
  await own.put(key, 'old', ALL);
  await follower.comesTo({ [key]: 'old' });
  await own.delete(key, ALL);
  const merge = await foundApart(cluster, { tombstoneGraceMs: 3_600_000 });
  network.split([cutOff], [own, other]);
  await cutOff.put(key, 'late', ONE);
  await merge(own, [cutOff]);
  await world.pass(5000);
  network.heal();
  await follower.comesTo({ [key]: 'late' }, 30_000);
  expect(follower.seen.slice(-2)).toEqual([`delete ${key}`, `put ${key} late`]);
});

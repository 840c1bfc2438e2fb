import assert from 'node:assert';
import { Client } from '../client.js';
import { Cluster } from '../cluster.js';
import { World } from '../world/world.js';
import { Follower } from './follower.js';

export const ALL = { consistency: 'all' };

/** A cluster, and a client whose watches of `prefix` go to the node `own`. */
export async function scene(size, { seed = 1, print = undefined, spares = 0, prefix = 'w/', timeoutMs = 60_000 } = {}) {
  const world = new World(seed, { print });
  const cluster = await Cluster.form(world, size, { tokens: 16 }, spares);
  const client = await new Client(world, '10.1.0.1').connect(cluster.members(), { timeoutMs });
  const [own] = cluster.replicasOf(prefix);
  const others = cluster.members().filter((host) => host !== own);
  const follow = () => new Follower(client, prefix, { prefix: true });
  return { world, network: world.network, cluster, client, own, others, follow };
}

const keyAwayFrom = (host, cluster) =>
  Array.from({ length: 200 }, (_, i) => `w/${i}`).find((key) => !cluster.replicasOf(key).includes(host));

/** Each fails if a promise of the watch is broken. */
export const WATCH_STORIES = {
  /** The watcher's node holds no copy of the key, and its connections to the replicas break with the hints in them. */
  async lostHint(options) {
    const { world, network, cluster, own, others, follow } = await scene(4, options);
    const key = keyAwayFrom(own, cluster);
    const follower = follow();
    await follower.comesTo({});
    await world.pass(100);
    for (const host of others) network.cut(host, own);
    await others[0].put(key, 'unheard', ALL);
    for (const host of others) network.reset(host, own);
    network.heal();
    await follower.comesTo({ [key]: 'unheard' }, 2000);
  },

  /** One replica has the write long before the two that the watcher's node reads from. */
  async earlyHint(options) {
    const { network, cluster, own, others, follow } = await scene(4, options);
    const key = keyAwayFrom(own, cluster);
    await own.put(key, 'old', ALL);
    const follower = follow();
    await follower.comesTo({ [key]: 'old' });
    const [first, second, writer] = others;
    for (const host of [first, second]) network.lag(writer, host, 200);
    await writer.put(key, 'new');
    await follower.comesTo({ [key]: 'new' });
  },

  /** When the watcher is back, nothing in the cluster shows that the key ever was. */
  async purgedDelete(options) {
    const { network, cluster, client, own, follow } = await scene(3, options);
    for (const key of ['w/deleted', 'w/changed', 'w/same']) await own.put(key, 'old');
    const follower = follow();
    await follower.comesTo({ 'w/deleted': 'old', 'w/changed': 'old', 'w/same': 'old' });
    network.split([client], cluster.hosts);
    await own.delete('w/deleted');
    await own.put('w/changed', 'new');
    await cluster.rest();
    for (const host of cluster.hosts) network.reset(host, client);
    network.heal();
    await follower.comesTo({ 'w/changed': 'new', 'w/same': 'old' }, 10_000);
    assert.deepEqual(follower.seen.slice(4), ['put w/changed new', 'delete w/deleted']);
  },
};

export function tellWatchStory(name, options) {
  return WATCH_STORIES[name](options).then(
    () => ({}),
    (error) => ({ failure: error.message }),
  );
}

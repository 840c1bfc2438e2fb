import { tolerate } from './operator.js';

function joins(storm, most) {
  const { cluster, operator, dice } = storm;
  const outside = cluster.hosts.filter((host) => host.isUp && host.phase !== 'member');
  const hosts = dice.sample(outside, dice.between(1, most));
  return { hosts, done: Promise.all(hosts.map((host) => operator.join(host))) };
}

function leaves({ operator, dice }, most) {
  const hosts = [];
  const requests = [];
  for (let left = dice.between(1, most), host; left > 0 && (host = dice.pick(operator.removable())); left--) {
    hosts.push(host);
    requests.push(operator.leave(host));
  }
  return { hosts, done: Promise.all(requests) };
}

async function watch(storm, ...moves) {
  await Promise.all([storm.hold(100), ...moves.map(({ done }) => done)]);
}

/** Changes of membership. */
export const MOVES = {
  join: (storm) => watch(storm, joins(storm, 3)),
  leave: (storm) => watch(storm, leaves(storm, 2)),
  replace: (storm) => watch(storm, joins(storm, 3), leaves(storm, 2)),

  async crashInMove(storm) {
    const { hosts, done } = storm.dice.pick([joins, leaves])(storm, 2);
    await storm.hold(storm.dice.spread(2, 800));
    const victims = storm.free(storm.dice.chance(0.5) ? hosts : undefined).slice(0, 1);
    await Promise.all([done, storm.outage(victims)]);
  },

  evict(storm) {
    const { operator, dice } = storm;
    const [host] = storm.free(operator.removable());
    if (!host) return undefined;
    operator.wanted.delete(host);
    return storm.outage([host], 'kill', async () => {
      await storm.hold(dice.spread(20, 1000));
      await dice.pick(operator.reachable())?.evict(host).catch(tolerate);
      await storm.hold();
    });
  },
};

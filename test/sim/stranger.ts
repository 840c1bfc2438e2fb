/**
 * A new node founds a cluster of its own, out of reach and with a fast clock, so its marks get ahead of every version in
 * `cluster`. Resolves to a function that lets it merge, and waits until `member` has had time to take its marks.
 */
export async function foundApart(cluster, settings) {
  const { world } = cluster;
  const members = [...cluster.hosts];
  const stranger = await cluster.startAt(cluster.freshIp(), settings);
  world.network.split(members, [stranger]);
  stranger.machine.skewMs = 60_000;
  await stranger.join({ force: true });
  await world.pass(30_000);
  return async (member, stillCutOff = []) => {
    world.network.heal();
    world.network.split(
      stillCutOff,
      cluster.hosts.filter((host) => !stillCutOff.includes(host)),
    );
    await world.until(() => member.report.members.length === cluster.hosts.length, { everyMs: 10 });
    await world.pass(1100);
  };
}

import { Cluster } from './cluster.js';
import { World } from './world/world.js';

const JOINS_AT_ONCE = 20;
const WARM_UP_MS = 10_000;
const IDLE_MS = 20_000;

/** What a cluster of this size says while idle, and what one more join costs. Times are virtual. */
export async function measureScale(size, seed = 1) {
  const world = new World(seed);
  const cluster = await Cluster.form(world, Math.min(size, 3));
  while (cluster.hosts.length < size) {
    const hosts = await cluster.start(Math.min(JOINS_AT_ONCE, size - cluster.hosts.length));
    await Promise.all(hosts.map((host) => host.join()));
    await cluster.settle();
  }
  const members = [...cluster.hosts];
  const [joiner] = await cluster.start(1);
  await world.pass(WARM_UP_MS);

  const idle = meter(members);
  await world.pass(IDLE_MS);
  const idlePerNodePerSecond = idle(IDLE_MS / 1000);

  const began = world.now;
  const join = meter(members);
  const joined = joiner.join();
  const unaware = [...members];
  const knows = (host) => host.node.operations.cluster.ring().members.some(({ node }) => node === joiner.name);
  const allKnow = () => {
    while (unaware.length > 0 && knows(unaware.at(-1))) unaware.pop();
    return unaware.length === 0;
  };
  await world.until(allKnow, { everyMs: 1 });
  const knownToAllMs = Math.round(world.now - began);
  await joined;
  await cluster.settle();
  return {
    nodes: size,
    idlePerNodePerSecond,
    knownToAllMs,
    settledMs: Math.round(world.now - began),
    joinPerNode: join(1),
  };
}

/** Starts counting. The result gives the mean traffic of a host since then, divided by its argument. */
function meter(hosts) {
  const FIELDS = {
    messagesSent: ['sent', 'messages'],
    messagesReceived: ['received', 'messages'],
    bytesSent: ['sent', 'bytes'],
  };
  const total = ([way, unit]) => hosts.reduce((sum, { machine }) => sum + machine.traffic[way][unit], 0);
  const starts = Object.entries(FIELDS).map(([name, field]) => [name, field, total(field)]);
  return (divisor) =>
    Object.fromEntries(
      starts.map(([name, field, start]) => [
        name,
        Number(((total(field) - start) / hosts.length / divisor).toFixed(1)),
      ]),
    );
}

import assert from 'node:assert';
import { TRUSTED_MS } from '../../src/client/connection/idle-check.js';
import { Client } from './client.js';
import { ADDRESS_CHANGES } from './storm/addresses.js';
import { CLIENT_FAULTS } from './storm/client-faults.js';

/** Starts the library clients of one seed. Some do without the ring, and some have little patience. */
export async function connectClients(count, { cluster, operator, dice, plan }, { watch = false } = {}) {
  const { world, hosts } = cluster;
  const isBarred = (node) => operator.mayBeApart(hosts.find(({ name }) => name === node));
  const changesAddresses = plan.faults.some((name) => name in ADDRESS_CHANGES);
  // Where every node may move, a client needs seeds whose names follow them.
  const seedOf = (host) => (changesAddresses ? { name: `host-${hosts.indexOf(host)}:9000` } : host);
  const resolve = (node) => hosts.find((host) => seedOf(host).name === node)?.name ?? node;
  const clients = Array.from(
    { length: count },
    (_, i) => new Client(world, `10.1.${+watch}.${i + 1}`, isBarred, resolve),
  );
  operator.joinBegins.listen((host) => {
    for (const client of clients) world.network.reset(client, host);
  });
  const connect = (client) =>
    client.connect(dice.sample(hosts).map(seedOf), {
      ring: watch || dice.chance(0.75),
      timeoutMs: dice.pick([2000, 15_000]),
    });
  return Promise.all(clients.map(connect));
}

/** Puts one fault after another between the clients and the nodes, for as long as the storm lasts. */
export async function troubleClients(clients, storm) {
  const { dice, world } = storm;
  const faults = dice.sample(Object.values(CLIENT_FAULTS), dice.between(0, 3));
  while (clients.length > 0 && faults.length > 0) {
    await world.pass(dice.spread(100, 1500));
    if (storm.over) return;
    await dice.pick(faults)(storm, dice.pick(clients));
  }
}

/**
 * A simulated node is back from a power cut in milliseconds. A real one takes longer than the library trusts a silent
 * connection, so the library gets that time to find such a connection dead by itself.
 */
export async function outlastReboots(clients, world) {
  const isStale = ({ isHalfOpen, process }) => isHalfOpen && clients.some(({ ip }) => ip === process.ip);
  if ([...world.network.sockets].some(isStale)) await world.pass(TRUSTED_MS + 1);
}

export async function closeClients(clients) {
  for (const client of clients) {
    await client.close();
    assert(client.connections === 0, `After its close, ${client.name} still has a connection open.`);
  }
}

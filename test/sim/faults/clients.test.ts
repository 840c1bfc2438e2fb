import { expect, test } from 'vitest';
import { Client } from '../client.js';
import { fill, keyWhere, stage } from './stage.js';

const LARGE = 'x'.repeat(200_000);

async function stageWithClient(size, options?) {
  const staged = await stage(size);
  return { ...staged, client: await new Client(staged.world, '10.1.0.1').connect(staged.hosts, options) };
}

test('a write whose reply is lost is unknown, and is not sent again over a later one', async () => {
  const { world, cluster, network, client } = await stageWithClient(3);
  const [owner, other] = cluster.replicasOf('key');
  await client.put('key', 'first');
  network.cut(owner, client);
  const outcome = client.put('key', 'second').catch(({ code }) => code);
  await world.pass(100);
  expect(await other.get('key')).toBe('second');
  await other.put('key', 'third');
  network.reset(owner, client);
  expect(await outcome).toBe('OUTCOME_UNKNOWN');
  expect(await client.get('key')).toBe('third');
});

test('a client without the ring follows a redirect', async () => {
  const { cluster, hosts, client } = await stageWithClient(5, { ring: false });
  const key = keyWhere((candidate) => !cluster.replicasOf(candidate).includes(hosts[0]));
  await client.put(key, 'value');
  expect(client.connections).toBe(2);
  expect(await hosts[0].get(key)).toBe('value');
});

test('a streamed put ends as unknown when its node loses power and is soon back', async () => {
  const { world, hosts, client } = await stageWithClient(1);
  const [host] = hosts;
  host.machine.drive.syncMs = 1000;
  const outcome = client.put('key', LARGE, { streamed: true }).catch(({ code }) => code);
  await world.pass(100);
  host.crash();
  host.machine.drive.syncMs = 1;
  await host.start();
  expect(await outcome).toBe('OUTCOME_UNKNOWN');
});

test('a streamed put waits beyond the timeout for a node that is only slow', async () => {
  const { hosts, client } = await stageWithClient(1, { timeoutMs: 100 });
  hosts[0].machine.drive.syncMs = 500;
  await client.put('key', LARGE, { streamed: true });
  expect(await client.list()).toEqual(['key']);
});

const REQUESTS = [
  ['get', (client) => client.get('key-0'), 'value 0'],
  ['delete', (client) => client.delete('key-1'), false],
  ['list', (client) => client.list('key-0'), ['key-0']],
  ['large put', (client) => client.put('large', LARGE), { version: expect.any(String) }],
];

test.each(REQUESTS)(
  'a %s succeeds though the only node lost power while the connections were idle',
  async (_, request, result) => {
    const { world, hosts, client } = await stageWithClient(1);
    await fill(hosts[0], 1);
    await request(client);
    hosts[0].crash();
    await world.pass(30_000);
    await hosts[0].start();
    expect(await request(client)).toEqual(result);
  },
);

test.each(REQUESTS)(
  'a %s succeeds though the idle connections lead to an address that is gone',
  async (_, request, result) => {
    const { world, cluster, hosts } = await stage(1);
    const [host] = hosts;
    const client = new Client(world, '10.1.0.1', undefined, (node) => (node === 'store:9000' ? host.name : node));
    await client.connect([{ name: 'store:9000' }], { ring: false });
    await fill(host, 1);
    await Promise.all([request(client), request(client)]);
    host.crash();
    cluster.readdress(hosts);
    await host.start();
    await cluster.settle();
    expect(await request(client)).toEqual(result);
  },
);

test('a read finds a node at its new address, though a ping from before the pause is still unanswered', async () => {
  const { world, cluster, network, hosts } = await stage(1);
  const [host] = hosts;
  const client = new Client(world, '10.1.0.1', undefined, (node) => (node === 'store:9000' ? host.name : node));
  await client.connect([{ name: 'store:9000' }], { timeoutMs: 2000 });
  await client.put('key', 'value');
  // Both of the node's names fail, so the client takes both for down and goes on pinging them.
  host.kill();
  await expect(client.get('key')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  await host.start();
  network.cut(host, client);
  await expect(client.get('key')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  host.crash();
  cluster.readdress(hosts);
  await host.start();
  await cluster.settle();
  expect(await client.get('key')).toBe('value');
});

test('a streamed put ends as unknown when its node loses power and its host name follows it elsewhere', async () => {
  const { world, cluster, hosts } = await stage(1);
  const [host] = hosts;
  const client = new Client(world, '10.1.0.1', undefined, (node) => (node === 'store:9000' ? host.name : node));
  await client.connect([{ name: 'store:9000' }], { ring: false });
  host.machine.drive.syncMs = 1000;
  const outcome = client.put('key', LARGE, { streamed: true }).catch(({ code }) => code);
  await world.pass(100);
  host.crash();
  host.machine.drive.syncMs = 1;
  cluster.readdress(hosts);
  await host.start();
  expect(await outcome).toBe('OUTCOME_UNKNOWN');
});

test('a streamed put waits for a slow node whose host name has come to lead nowhere', async () => {
  const { world, hosts } = await stage(1);
  let address = hosts[0].name;
  const client = new Client(world, '10.1.0.1', undefined, () => address);
  await client.connect([{ name: 'store:9000' }], { ring: false, timeoutMs: 200 });
  hosts[0].machine.drive.syncMs = 2000;
  const written = client.put('key', LARGE, { streamed: true });
  await world.pass(50);
  address = '10.9.9.9:9000';
  expect(await written).toEqual({ version: expect.any(String) });
  await client.close();
  expect(client.connections).toBe(0);
});

test('a read gets past all of the addresses that the nodes have left, asking each once', async () => {
  const { world, cluster, hosts } = await stage(4);
  const client = new Client(world, '10.1.0.1', undefined, (node) => (node === 'store:9000' ? hosts[0].name : node));
  await client.connect([{ name: 'store:9000' }], { timeoutMs: 2000 });
  const contents = await fill(hosts[0], 20);
  // This leaves a connection for reads to each node.
  for (const key of Object.keys(contents)) await client.get(key);
  for (const host of hosts) host.crash();
  cluster.readdress(hosts);
  await Promise.all(hosts.map((host) => host.start()));
  await cluster.settle();
  await world.pass(2000);
  const [[key, value]] = Object.entries(contents);
  expect(await client.get(key)).toBe(value);
});

test('a read moves on in time from a dead node whose only handshake was slow', async () => {
  const { world, cluster, hosts, network } = await stage(3);
  const [owner] = cluster.replicasOf('key');
  const seed = hosts.find((host) => host !== owner);
  await seed.put('key', 'value');
  const client = await new Client(world, '10.1.0.1').connect([seed], { timeoutMs: 2000 });
  network.cut(owner, client);
  const first = client.get('key');
  await world.pass(600);
  network.heal();
  await first;
  await world.pass(500);
  expect(await client.get('key')).toBe('value');
  owner.crash();
  expect(await client.get('key')).toBe('value');
});

import { expect, test } from 'vitest';
import { Client } from '../client.js';
import { stage } from './stage.js';

test('library clients see no error while every node restarts under their writes', async () => {
  const { world, hosts, network } = await stage(3);
  network.conditions.delayMs = 20;
  const client = await new Client(world, '10.1.0.1').connect(hosts);
  let [running, sum] = [true, 0];
  const repeat = async (step) => {
    while (running) await step();
  };
  const work = Promise.all([
    ...['a', 'b', 'c', 'd'].map((key) => repeat(() => client.put(key, key))),
    repeat(() => client.put('large', 'x'.repeat(200_000), { streamed: true })),
    repeat(() => client.ask((keys) => keys.increment('count')).then(() => sum++)),
  ]);
  for (const host of hosts) {
    await world.pass(700);
    await host.stop();
    await host.start();
  }
  running = false;
  await work;
  expect(sum).toBeGreaterThan(10);
  expect(await client.get('count')).toBe(String(sum));
});

test('the peers of a node that stops route around it while it finishes a request', async () => {
  const { world, hosts } = await stage(3);
  const [stopping, ...peers] = hosts;
  const client = await new Client(world, '10.1.0.1').connect([stopping], { ring: false });
  for (const { machine } of hosts) machine.drive.syncMs = 1000;
  const put = client.put('key', 'value');
  await world.pass(50);
  const stopped = stopping.stop();
  await world.pass(50);
  for (const peer of peers) {
    const { members } = await peer.ask((node) => node.operations.cluster.ring());
    expect(members.filter(({ up }) => !up).map(({ node }) => node)).toEqual([stopping.name]);
  }
  await Promise.all([put, stopped]);
  expect(await peers[0].get('key')).toBe('value');
});

test('the library leaves a node that is far from its peers, and comes back when it is near again', async () => {
  const { world, cluster, hosts, network } = await stage(3);
  const [far] = cluster.replicasOf('key');
  const client = await new Client(world, '10.1.0.1').connect(hosts);
  const delay = network.delay.bind(network);
  const isPeerLink = (...ends) => ends.includes(far.ip) && !ends.includes(client.ip);
  const useFor = async (ms) => {
    for (let left = ms; left > 0; left -= 50) await Promise.all([client.put('key', 'value'), world.pass(50)]);
  };
  const servedByFar = async () => {
    let served = 0;
    far.node.admission.observe((_, operation) => (served += Number(operation !== 'ring')));
    await client.ask((keys) => Promise.all([keys.put('key', '1'), keys.get('key')]));
    await client.ask((keys) => keys.increment('key'));
    return served;
  };
  expect(await servedByFar()).toBe(3);
  network.delay = (from, to) => delay(from, to) + (isPeerLink(from, to) ? 50 : 0);
  await useFor(8000);
  expect(await servedByFar()).toBe(0);
  network.delay = delay;
  await useFor(11_000);
  expect(await servedByFar()).toBe(3);
});

import { expect, onTestFinished, test, vi } from 'vitest';
import { Grant } from '../../../src/api/operations/grant.js';
import { checkedWatches } from '../../../src/api/operations/watching.js';
import { Coordinator } from '../../../src/replication/coordinator.js';
import { LIMITS } from '../../../src/runtime/limits.js';
import { Peers } from '../../../src/transport/peers.js';
import { Client } from '../client.js';
import { fill } from '../faults/stage.js';
import { Follower } from './follower.js';
import { ALL, scene, WATCH_STORIES } from './stories.js';

test.each(Object.keys(WATCH_STORIES))('the story %s', (name) => WATCH_STORIES[name]());

function lower(name, value) {
  const usual = LIMITS[name];
  LIMITS[name] = value;
  onTestFinished(() => void (LIMITS[name] = usual));
}

/** The names of the calls between nodes from now on. */
function calls() {
  const spy = vi.spyOn(Peers.prototype, 'send');
  onTestFinished(() => spy.mockRestore());
  return (name) => spy.mock.calls.filter(([, method]) => method.name === name).length;
}

const open = (host, key, isPrefix = true) =>
  host.ask(({ operations }) => operations.watches.open({ key: Buffer.from(key), isPrefix }));

test.each(['its client', 'the other nodes'])('a watch moves on when its node is cut off from %s', async (whom) => {
  const { network, client, own, others, follow } = await scene(3);
  const follower = follow();
  await follower.comesTo({});
  network.split([own], whom === 'its client' ? [client] : others);
  await others[0].put('w/key', 'value');
  await follower.comesTo({ 'w/key': 'value' }, 8000);
});

test('a watch without a quorum anywhere fails, and says why', async () => {
  const { world, others, follow } = await scene(3, { timeoutMs: 5000 });
  const follower = follow();
  await follower.comesTo({});
  for (const host of others) host.crash();
  await world.until(() => follower.error, { withinMs: 30_000, everyMs: 100 });
  expect(follower.error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('too few replicas') });
});

test('with the other nodes silent, its node ends a watch after 4 s, and the library after its timeout more', async () => {
  const { world, network, client, own, others, follow } = await scene(3, { timeoutMs: 15_000 });
  const [follower, watcher] = [follow(), await open(own, 'w/')];
  await follower.comesTo({});
  network.split([own, client], others);
  await world.pass(4500);
  expect(() => watcher.take(1)).toThrow('too few replicas');
  await world.pass(13_000);
  expect(follower.error).toBeUndefined();
  await world.pass(2000);
  expect(follower.error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('too few replicas') });
});

test('a watcher is told of the deletes of just the keys that it was shown', async () => {
  const { world, own } = await scene(3);
  const watcher = await open(own, 'w/');
  const next = (weight = Infinity) => watcher.take(weight).map(({ type, key = '' }) => `${type} ${key}`.trim());
  async function write(...steps) {
    for (const step of steps) {
      const key = `w/${step.slice(1)}`;
      await (step.startsWith('+') ? own.put(key, 'v', ALL) : own.delete(key, ALL));
      await world.pass(50);
    }
  }
  await world.pass(100);
  expect(next()).toEqual(['synced']);
  await write('+unseen', '-unseen', '+passed', '+shown', '+passed');
  expect(next(1)).toEqual(['put w/shown']);
  await write('-passed', '-shown', '+shown', '-shown');
  expect(next()).toEqual(['delete w/shown']);
  // Enough keys come and go for the picture to forget some, and to give their slots to others.
  const names = Array.from({ length: 40 }, (_, i) => String(i));
  for (const name of names) {
    await write(`+${name}`, `+x${name}`, `-x${name}`);
    expect(next()).toEqual([`put w/${name}`]);
  }
  await write(...names.map((name) => `-${name}`));
  expect(next()).toEqual(names.map((name) => `delete w/${name}`));
});

test('watches that wait for their turn to begin all get it, though many before them have ended', async () => {
  const { world, own } = await scene(3);
  await own.put('w/799/key', 'v');
  const count = calls();
  const watchers = await own.ask(({ operations }) =>
    Array.from({ length: 800 }, (_, i) =>
      operations.watches.open({ key: Buffer.from(`w/${i}/`), isPrefix: i % 2 > 0 }),
    ),
  );
  await world.until(() => watchers[0].position !== Infinity, { everyMs: 0.1 });
  await own.ask(() => watchers.splice(0, 400).forEach((watcher) => watcher.close()));
  await world.pass(1000);
  expect(watchers.map((watcher) => watcher.position)).toEqual([...Array(399).fill(0), 1]);
  expect(count('sorted-scan')).toBeLessThan(60);
});

test('a watch that waits behind thousands to subscribe at distant nodes does not fail', async () => {
  const { world, network, own, others } = await scene(3);
  for (const host of others) network.lag(host, own, 1200);
  const watchers = await own.ask(({ operations }) =>
    Array.from({ length: 2100 }, (_, i) => operations.watches.open({ key: Buffer.from(`w/${i}/`), isPrefix: true })),
  );
  await world.pass(3500);
  network.heal();
  await world.pass(5000);
  expect(watchers.at(-1).take(Infinity)).toEqual([{ type: 'synced' }]);
});

test('a watch outlasts every node that its client was given, and repeats nothing', async () => {
  const { world, cluster, own, follow } = await scene(3, { spares: 3 });
  const contents = await fill(own, 20, 'w/');
  const follower = follow();
  for (const at of [0, 1, 2]) {
    await cluster.hosts[3 + at].join();
    await cluster.hosts[at].leave();
    await cluster.settle();
    await world.pass(6000);
    cluster.hosts[at].kill();
    await cluster.hosts[3].put(`w/${at}`, (contents[`w/${at}`] = 'new'));
    await follower.comesTo(contents);
  }
  expect(follower.seen).toHaveLength(20 + 1 + 3);
});

test('an expiry shows at its time, though nobody reads the key', async () => {
  const { world, own, follow } = await scene(3);
  await own.put('w/early', 'v', { ttlMs: 500 });
  const follower = follow();
  await own.put('w/late', 'v', { ttlMs: 1000 });
  await follower.comesTo({ 'w/early': 'v', 'w/late': 'v' }, 100);
  await world.pass(550);
  await follower.comesTo({ 'w/late': 'v' }, 10);
  await follower.comesTo({}, 550);
});

test('resuming reads no value that the watcher has, and watchers of one prefix share their reads', async () => {
  const { world, network, client, own, others, follow } = await scene(3);
  const contents = await fill(own, 100, 'w/');
  const followers = Array.from({ length: 10 }, follow);
  for (const follower of followers) await follower.comesTo(contents);
  const count = calls();
  network.reset(own, client);
  await world.pass(1000);
  expect(count('query')).toBe(0);
  await others[0].put('w/new', 'v', ALL);
  for (const follower of followers) await follower.comesTo({ ...contents, 'w/new': 'v' });
  expect(count('query')).toBeLessThan(12);
});

test('once the last watcher has gone, no node asks for hints', async () => {
  const { world, client, own, follow } = await scene(3);
  await follow().comesTo({});
  await client.close();
  await world.pass(1000);
  const count = calls();
  await own.put('w/key', 'v');
  await world.pass(30_000);
  expect([count('poll-hints'), count('subscribe'), client.connections]).toEqual([0, 0, 0]);
});

test('too many keys or watchers are refused by name', async () => {
  lower('watchedKeys', 10);
  lower('watchers', 2);
  const { world, own, follow } = await scene(3);
  const follower = follow();
  await follower.comesTo(await fill(own, 10, 'w/'));
  await open(own, 'other');
  await expect(open(own, 'other')).rejects.toThrow('This node has 2 watchers, which is its limit.');
  await own.put('w/one more', 'v');
  await world.until(() => follower.error, { withinMs: 1000 });
  expect(follower.error).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining('10 keys at most') });
});

test.each(['watchedKeys', 'allWatchedKeys'])('at %s, a watcher that leaves deletes unread gives way', async (limit) => {
  lower(limit, 10);
  const { own, follow } = await scene(3);
  const [idle, follower] = [await open(own, 'w/'), follow()];
  for (let i = 0; i < 30; i++) {
    await own.put(`w/${i}`, 'v');
    await follower.comesTo({ [`w/${i}`]: 'v' });
    await own.delete(`w/${i}`);
    await follower.comesTo({});
  }
  expect(() => idle.take(1000)).toThrow('too many deletes unread');
});

test('one who waits for a lock sends nothing meanwhile, and has it as soon as it is released or expires', async () => {
  const { world, cluster, client, own } = await scene(3);
  await own.put('lock', 'ringstore-lock/1 holder', { ttlMs: 3_600_000 });
  const second = await new Client(world, '10.1.0.2').connect(cluster.hosts);
  const held = [];
  const wait = (one) => void one.start((store) => store.lock('lock', { ttlMs: 8000 })).then(() => held.push(one));
  wait(client);
  await world.pass(1000);
  const count = calls();
  await world.pass(60_000);
  expect([held, count('query')]).toEqual([[], 0]);
  await own.delete('lock');
  await world.until(() => held.length === 1, { withinMs: 50 });
  wait(second);
  await world.pass(1000);
  client.machine.crash();
  await world.until(() => held.length === 2, { withinMs: 7100 });
});

test('a key that is written all the time does not keep the mark from a slow reader', async () => {
  const { world, client, own } = await scene(3);
  const value = (tag) => Buffer.alloc(20_000, `${tag},20000;`);
  const keys = Array.from({ length: 60 }, (_, i) => `w/${i}`);
  for (const key of keys) await own.put(key, value('first'));
  const onEvent = () => new Promise((resolve) => client.machine.environment.clock.after(20, resolve));
  const follower = new Follower(client, 'w/', { prefix: true, onEvent });
  for (let i = 0; !follower.isSynced && i < 1000; i++) await own.put(keys[(i * 7) % 60], value(`v${i}`));
  expect([follower.isSynced, follower.seen.indexOf('synced')]).toEqual([true, 60]);
  await world.pass(5000);
  follower.check();
});

test('a delete that overtakes the listing of a watch that resumes is not lost', async () => {
  const { world, network, client, own, others, follow } = await scene(3);
  await own.put('w/key', 'v', ALL);
  const follower = follow();
  await follower.comesTo({ 'w/key': 'v' });
  const { list } = Coordinator.prototype;
  const pages = [];
  const spy = vi.spyOn(Coordinator.prototype, 'list').mockImplementation(async function (options) {
    const page = await list.call(this, options);
    return new Promise((resolve) => pages.push(() => resolve(page)));
  });
  onTestFinished(() => spy.mockRestore());
  network.reset(own, client);
  await world.until(() => pages.length > 0);
  await others[0].delete('w/key', ALL);
  await world.pass(100);
  spy.mockRestore();
  for (const handOver of pages) handOver();
  await follower.comesTo({});
});

test("the keys of others do not count against the watch of a user's prefixes", async () => {
  lower('watchedKeys', 5);
  const { world, own } = await scene(3);
  const others = Array.from({ length: 10 }, (_, i) => `w/b/${i}`);
  for (const key of ['w/a/1', 'w/c/1', 'w/d/1', ...others]) await own.put(key, 'v', ALL);
  const watchOf = (...prefixes) =>
    own.ask(({ operations }) => {
      const grant = new Grant(
        'ann',
        'read',
        prefixes.map((prefix) => Buffer.from(prefix)),
      );
      return checkedWatches(operations.watches, grant).open({ key: Buffer.alloc(0), isPrefix: true });
    });
  async function linesOf(watcher) {
    const lines = [];
    for (let round = 0; round < 3; round++) {
      await world.pass(500);
      lines.push(...watcher.take(Infinity).map(({ type, key = '' }) => `${type} ${key}`.trim()));
    }
    return lines;
  }
  // Both are subscribed to w/.
  const [first, second] = [await watchOf('w/a/', 'w/c/'), await watchOf('w/a/', 'w/d/')];
  expect(await linesOf(first)).toEqual(['put w/a/1', 'put w/c/1', 'synced']);
  expect(await linesOf(second)).toEqual(['put w/a/1', 'put w/d/1', 'synced']);
  for (const key of [...others, 'w/c/1']) await own.put(key, 'new', ALL);
  expect([await linesOf(first), await linesOf(second)]).toEqual([['put w/c/1'], []]);
  await own.ask(() => first.close());
  await own.delete('w/d/1', ALL);
  expect(await linesOf(second)).toEqual(['delete w/d/1']);
});

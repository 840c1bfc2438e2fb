// Libraries from npm, set up as their own docs show, with a client on each of three nodes while one node is killed.
import { once } from 'node:events';
import KeyvRedis from '@keyv/redis';
import { RedisStore as SessionStore } from 'connect-redis';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import session from 'express-session';
import Keyv from 'keyv';
import { RedisStore as RateLimitStore } from 'rate-limit-redis';
import { RateLimiterRedis } from 'rate-limiter-flexible';
import Redlock4 from 'redlock';
import Redlock5 from 'redlock5';
import { expect, onTestFinished, test } from 'vitest';
import { expectExactCount, ioredis, killableCluster, LEASE_MS, nodeRedis, urlOf } from './kill.js';

// Of these libraries only Keyv needs the option, for its calls on many keys.
const { nodes, coordinatorOf, throughAKill, takeTurns } = await killableCluster();
const HOUR_S = 3600;

/** Resolves to the address of a web application. */
async function serve(app) {
  const server = app.listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

async function visit(url: string, cookie = '') {
  const response = await fetch(url, { headers: { cookie } });
  const body = await response.text();
  if (response.status >= 500) throw new Error(body);
  return { body, status: response.status, headers: response.headers };
}

test('connect-redis keeps and renews sessions', async () => {
  const clients = await Promise.all(nodes.map(nodeRedis));
  const stores = clients.map((client) => new SessionStore({ client, prefix: 'myapp:' }));
  const sites = await Promise.all(
    stores.map((store) => {
      const app = express().use(session({ store, resave: false, saveUninitialized: false, secret: 'keyboard cat' }));
      app.get('/login/:user', (request, response) => {
        request.session.user = request.params.user;
        response.send(request.sessionID);
      });
      app.get('/me', (request, response) => response.send(request.session.user ?? 'nobody'));
      app.get('/logout', (request, response) => request.session.destroy(() => response.end()));
      return serve(app);
    }),
  );
  async function login(at: number, user: string) {
    const { body, headers } = await visit(`${sites[at]}/login/${user}`);
    return { user, key: `myapp:${body}`, cookie: headers.get('set-cookie').split(';')[0] };
  }

  const alice = await login(0, 'alice');
  const names = new Set();
  const { survivors } = await throughAKill(await coordinatorOf(alice.key), async (at) => {
    names.add((await visit(`${sites[at]}/me`, alice.cookie)).body);
  });
  expect([...names]).toEqual(['alice']);

  const [one, other] = survivors;
  await clients[one].expire(alice.key, HOUR_S);
  await visit(`${sites[other]}/me`, alice.cookie);
  expect(await clients[one].ttl(alice.key), 'a visit renews the session').toBeGreaterThan(23 * HOUR_S);

  const bob = await login(one, 'bob');
  expect((await stores[other].all()).map(({ user }) => user).sort()).toEqual(['alice', 'bob']);
  await visit(`${sites[other]}/logout`, bob.cookie);
  expect((await visit(`${sites[one]}/me`, bob.cookie)).body).toBe('nobody');
  await stores[one].clear();
  expect(await stores[other].length()).toBe(0);
});

test('Keyv stores what it says it has stored', async () => {
  const errors = nodes.map(() => 0);
  const caches = nodes.map((node, at) => {
    const store = new KeyvRedis(urlOf(node));
    onTestFinished(() => store.disconnect(true));
    return new Keyv(store, { namespace: 'cache' }).on('error', () => errors[at]++);
  });
  const stored: string[] = [];
  let next = 0;
  const { survivors } = await throughAKill(0, async (at) => {
    const [first, ...rest] = [next++, next++, next++].map(String);
    const errorsBefore = errors[at];
    await caches[at].set(first, { first }, HOUR_S * 1000);
    await caches[at].setMany(rest.map((key) => ({ key, value: { first: key } })));
    // Keyv reports a failure by an event alone.
    if (errors[at] > errorsBefore) throw new Error('Keyv has reported an error');
    stored.push(first, ...rest);
  });

  const [one, other] = survivors.map((at) => caches[at]);
  expect(await one.getMany(stored)).toEqual(stored.map((first) => ({ first })));
  expect(await one.deleteMany(stored.slice(0, 2))).toBe(true);
  expect(await other.hasMany(stored.slice(0, 3))).toEqual([false, false, true]);
  const listed = [];
  for await (const [key] of other.iterator()) listed.push(key);
  expect(listed).toEqual(expect.arrayContaining(stored.slice(2)));
  await one.clear();
  expect((await other.hasMany(stored)).filter(Boolean)).toEqual([]);
});

test.for([
  ['ioredis', ioredis, {}],
  ['redis', nodeRedis, { useRedisPackage: true }],
] as const)('rate-limiter-flexible counts every request once, with %s', async ([user, connect, options]) => {
  const points = 100_000;
  const limiters = await Promise.all(
    nodes.map(
      async (node) => new RateLimiterRedis({ storeClient: await connect(node), points, duration: HOUR_S, ...options }),
    ),
  );
  const seen = [];
  const run = await throughAKill(await coordinatorOf(`rlflx:${user}`), async (at) => {
    seen.push((await limiters[at].consume(user)).consumedPoints);
  });

  const [one, other] = run.survivors.map((at) => limiters[at]);
  const { consumedPoints, msBeforeNext } = await one.get(user);
  expectExactCount(consumedPoints, seen, run);
  expect(msBeforeNext).toBeGreaterThan(0);

  await one.penalty(user, points - consumedPoints - 5);
  const rush = await Promise.allSettled(Array.from({ length: 40 }, (_, i) => (i % 2 ? one : other).consume(user)));
  expect(rush.filter(({ status }) => status === 'fulfilled')).toHaveLength(5);
  expect(await other.delete(user)).toBe(true);
  await one.block(user, HOUR_S);
  await expect(other.consume(user)).rejects.toMatchObject({ remainingPoints: 0 });
});

test('rate-limit-redis counts every request once', async () => {
  let limit = 100_000;
  const clients = await Promise.all(nodes.map(nodeRedis));
  const stores = clients.map((client) => new RateLimitStore({ sendCommand: (...args) => client.sendCommand(args) }));
  const sites = await Promise.all(
    stores.map((store) => {
      const app = express().use(rateLimit({ windowMs: HOUR_S * 1000, limit: () => limit, store }));
      return serve(app.get('/', (request, response) => response.json(request.rateLimit.used)));
    }),
  );
  const seen = [];
  const run = await throughAKill(await coordinatorOf('rl:127.0.0.1'), async (at) => {
    seen.push(Number((await visit(sites[at])).body));
  });
  const [one, other] = run.survivors;
  const { totalHits } = await stores[one].get('127.0.0.1');
  expectExactCount(totalHits, seen, run);

  // A node that has restarted has forgotten the scripts in the same way.
  await clients[other].scriptFlush();
  limit = totalHits + 5;
  const rush = await Promise.all(Array.from({ length: 20 }, (_, i) => visit(sites[run.survivors[i % 2]])));
  expect(rush.map(({ status }) => status).sort()).toEqual([...Array(5).fill(200), ...Array(15).fill(429)]);
  await stores[one].resetKey('127.0.0.1');
  expect((await visit(sites[other])).body).toBe('1');
});

test.for([
  [4, Redlock4, 'lock', 'unlock'],
  [5, Redlock5, 'acquire', 'release'],
] as const)('redlock %i gives a lock to one holder at a time', async ([version, Redlock, acquire, release]) => {
  const [busy, kept] = [`locks:busy:${version}`, `locks:kept:${version}`];
  const victim = await coordinatorOf(busy);
  const clients = nodes.map(ioredis);
  const redlocks = clients.map((client) => new Redlock([client], { retryCount: 0 }));
  await redlocks[victim][acquire]([kept], HOUR_S * 1000);

  const survivors = await takeTurns(victim, {
    tryLock: (at) => redlocks[at][acquire]([busy], LEASE_MS).catch(() => undefined),
    extend: (lock) => lock.extend(LEASE_MS),
    release: (lock) => lock[release](),
  });
  for (const at of survivors) await expect(redlocks[at][acquire]([kept], 1000)).rejects.toThrow(/attempts|quorum/);
  expect(await clients[survivors[0]].ttl(kept)).toBeGreaterThan(HOUR_S / 2);
});

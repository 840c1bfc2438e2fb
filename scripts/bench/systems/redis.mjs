import { Redis } from 'ioredis';
import { until } from '../../../dist/drill/until.js';
import { Dataset } from '../dataset.mjs';

const REPLICAS = 2;
const CONNECTIONS = 64;
const LOAD = { batch: 500, inFlight: 4 };

/** A primary and two replicas that sync every write, holding `keys` keys. */
export async function startRedis(scope, keys) {
  const port = await scope.port();
  const servers = [startServer(scope, port)];
  await until('Redis listens', () => servers[0].output.stdout.includes('Ready to accept connections'));
  for (let i = 0; i < REPLICAS; i++) {
    servers.push(startServer(scope, await scope.port(), '--replicaof', '127.0.0.1', port));
  }
  const pool = await Promise.all(Array.from({ length: CONNECTIONS }, () => connect(scope, port)));
  const automatic = await connect(scope, port, { enableAutoPipelining: true });
  const [first] = pool;
  const online = async () => (await first.info('replication')).match(/state=online/g)?.length === REPLICAS;
  await until('the Redis replicas are online', online);

  const dataset = new Dataset(keys);
  await dataset.grow(keys, (entries) => first.mset(entries.flat()), LOAD);
  await until('the Redis replicas have caught up', async () => (await first.wait(REPLICAS, 1000)) === REPLICAS);

  const over = (count) => (lane) => corked(pool[lane % count]);
  const connections = {
    'a connection each': over(CONNECTIONS),
    'four shared connections': over(4),
    'one shared connection': over(1),
    'auto-pipelining': () => automatic,
  };
  const ways = (operation) =>
    Object.fromEntries(Object.entries(connections).map(([name, connectionOf]) => [name, operation(connectionOf)]));
  const system = { pids: servers.map(({ pid }) => pid), dataset };
  const get = ways((connectionOf) => (key, lane) => connectionOf(lane).getBuffer(key));
  const put = ways((connectionOf) => (key, value, lane) => {
    const redis = connectionOf(lane);
    return Promise.all([redis.set(key, value), replicated(redis)]);
  });
  const sharingWaits = {
    ...system,
    name: 'Redis, one WAIT a batch',
    ways: { put: { 'one shared connection': batched(first) } },
  };
  const untuned = {
    ...system,
    name: 'Redis, ioredis as it comes',
    ways: { get: { 'one shared connection, a write for each get': (key) => first.getBuffer(key) } },
  };
  return { ...system, name: 'Redis', ways: { put, get }, variants: { put: sharingWaits, get: untuned } };
}

function startServer(scope, port, ...more) {
  const durable = ['--appendonly', 'yes', '--appendfsync', 'always', '--save', ''];
  const place = ['--bind', '127.0.0.1', '--port', port, '--dir', scope.folder('redis')];
  return scope.serve('redis-server', [...place, ...durable, '--repl-diskless-sync-delay', 0, ...more]);
}

async function connect(scope, port, options) {
  const redis = new Redis(port, '127.0.0.1', { lazyConnect: true, retryStrategy: null, ...options });
  // A lost connection fails the commands on it, and they report it.
  redis.on('error', () => {});
  scope.defer(() => redis.disconnect());
  await redis.connect();
  return redis;
}

/** Sends all commands of one turn of the event loop in one write, at less cost than an ioredis pipeline. */
function corked(redis) {
  const { stream } = redis;
  if (!stream.writableCorked) {
    stream.cork();
    process.nextTick(() => stream.uncork());
  }
  return redis;
}

async function replicated(redis) {
  if ((await redis.wait(1, 0)) < 1) throw new Error('no Redis replica has the write');
}

/** A WAIT covers all earlier writes of its connection, so a client written for it can have many puts share one. */
function batched(redis) {
  let wait;
  const waitSoon = (resolve) =>
    setImmediate(() => {
      wait = undefined;
      resolve(replicated(redis));
      redis.stream.uncork();
    });
  return (key, value) => {
    if (!wait) redis.stream.cork();
    return Promise.all([redis.set(key, value), (wait ??= new Promise(waitSoon))]);
  };
}

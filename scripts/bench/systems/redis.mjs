import { Redis } from 'ioredis';
import { until } from '../../../dist/drill/until.js';
import { Dataset } from '../dataset.mjs';

/** @import { Put, System } from '../types.js' */
/** @import { Scope } from '../scope.mjs' */

const REPLICAS = 2;
const CONNECTIONS = 64;
const LOAD = { batch: 500, inFlight: 4 };
/** Redis's defaults: it rewrites its log whenever that has doubled. */
const REWRITING = ['--auto-aof-rewrite-percentage', 100, '--auto-aof-rewrite-min-size', '64mb'];

export const CONNECTION_EACH = 'Redis, a connection each';

/**
 * A primary and two replicas that sync every write, holding `keys` keys, with room in the dataset for `capacity`.
 * @param {Scope} scope
 * @param {number} keys
 * @returns {Promise<System & { pool: Redis[] }>}
 */
export async function startRedis(scope, keys, capacity = keys) {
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

  const dataset = new Dataset(capacity);
  await dataset.grow(keys, (entries) => first.mset(entries.flat()), LOAD);
  await until('the Redis replicas have caught up', async () => (await first.wait(REPLICAS, 1000)) === REPLICAS);

  /** @type {(count: number) => (lane: number) => Redis} */
  const over = (count) => (lane) => corked(pool[lane % count]);
  const connections = {
    'a connection each': over(CONNECTIONS),
    'four shared connections': over(4),
    'one shared connection': over(1),
    'auto-pipelining': () => automatic,
  };
  /** @type {System['ways']} */
  const ways = { put: {}, get: {} };
  for (const [name, connectionOf] of Object.entries(connections)) {
    ways.get[name] = (key, lane) => connectionOf(lane).getBuffer(key);
    ways.put[name] = (key, value, lane) => {
      const redis = connectionOf(lane);
      return Promise.all([redis.set(key, value), replicated(redis)]);
    };
  }
  const system = { name: 'Redis', pids: servers.map(({ pid }) => pid), dataset, ways };
  /** @type {(name: string, only: Partial<System['ways']>) => System} */
  const variant = (name, only) => ({ ...system, name, ways: { ...ways, ...only } });
  const variants = {
    put: [variant('Redis, one WAIT a batch', { put: { 'one shared connection': batched(first) } })],
    get: [
      variant(CONNECTION_EACH, { get: { 'a connection each': ways.get['a connection each'] } }),
      variant('Redis, ioredis as it comes', {
        get: { 'one shared connection, a write for each get': (key) => first.getBuffer(key) },
      }),
    ],
  };
  const background = async () =>
    `${/aof_rewrites:(\d+)/.exec(await first.info('persistence'))?.[1] ?? 'n/a'} log rewrites`;
  return { ...system, variants, background, pool };
}

/**
 * @param {Scope} scope
 * @param {number} port
 * @param {(string | number)[]} more
 */
function startServer(scope, port, ...more) {
  const durable = ['--appendonly', 'yes', '--appendfsync', 'always', '--save', ''];
  const place = ['--bind', '127.0.0.1', '--port', port, '--dir', scope.folder('redis')];
  return scope.serve('redis-server', [...place, ...durable, ...REWRITING, '--repl-diskless-sync-delay', 0, ...more]);
}

/**
 * @param {Scope} scope
 * @param {number} port
 * @param {{ enableAutoPipelining?: boolean }} options
 */
export async function connect(scope, port, options = {}) {
  const redis = new Redis(port, '127.0.0.1', { lazyConnect: true, retryStrategy: () => null, ...options });
  // A lost connection fails the commands on it, and they report it.
  redis.on('error', () => {});
  scope.defer(() => redis.disconnect());
  await redis.connect();
  return redis;
}

/**
 * Sends all commands of one turn of the event loop in one write, at less cost than an ioredis pipeline.
 * @param {Redis} redis
 */
export function corked(redis) {
  const { stream } = redis;
  if (!stream.writableCorked) {
    stream.cork();
    process.nextTick(() => stream.uncork());
  }
  return redis;
}

/** @param {Redis} redis */
export async function replicated(redis) {
  if ((await redis.wait(1, 0)) < 1) throw new Error('no Redis replica has the write');
}

/**
 * A WAIT covers all earlier writes of its connection, so a client written for it can have many puts share one.
 * @param {Redis} redis
 * @returns {Put}
 */
function batched(redis) {
  /** @type {Promise<void> | undefined} */
  let wait;
  /** @param {(replicated: Promise<void>) => void} resolve */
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

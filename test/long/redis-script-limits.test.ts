// What scripts do here that they do not in Redis. test/long/redis-scripts/ compares all else with a real server.
import { beforeAll, expect, test } from 'vitest';
import { LIMITS } from '../../src/runtime/limits.js';
import { sharedSandbox } from '../support/sandbox.js';
import { rawRedis } from '../ports/raw-redis.js';

const box = await sharedSandbox();
let nodes;
beforeAll(async () => {
  nodes = await box.cluster(2, { apis: true });
});

const clients = () => Promise.all(nodes.map((node) => rawRedis(node.respPort)));
const script = (source, key, ...args) => ['EVAL', source, 1, key, ...args];

test('scripts from two nodes on one key lose no update', async () => {
  const add = script("local n = (redis.call('get', KEYS[1]) or 0) + 1 redis.call('set', KEYS[1], n) return n", 'sum');
  const senders = [...(await clients()), ...(await clients())];
  const replies = await Promise.all(senders.map((send) => send(...Array(15).fill(add))));
  expect(replies.flat().sort()).toEqual(Array.from({ length: 60 }, (_, at) => `:${at + 1}`).sort());
});

test('a script that one node has loaded runs on any key, and the other node asks for it', async () => {
  const [one, other] = await clients();
  const sha = (await one(['SCRIPT', 'LOAD', 'return KEYS[1]']))[0].slice(1);
  const keys = [...'abcdefghijkl'];
  expect(await one(...keys.map((key) => ['EVALSHA', sha, 1, key]))).toEqual(keys.map((key) => `$${key}`));
  expect(await other(['EVALSHA', sha, 1, 'a'])).toEqual(['-NOSCRIPT No matching script. Please use EVAL.']);
});

test.for([
  ['loops', 'while true do pcall(function() while true do end end) end', /stopped.*more than 1000 ms/],
  ['is stuck in a pattern', "string.find(('a'):rep(60), ('a*'):rep(30) .. 'b')", /stopped.*more than 1000 ms/],
  ['needs too much memory', "pcall(string.rep, 'x', 2^26)", /stopped.*bytes of memory/],
  ['uses another key', "pcall(redis.call, 'set', 'other', 1)", /key "other", which it has not declared/],
  ['uses another key among its own', "redis.pcall('del', KEYS[1], 'other')", /has not declared/],
  ['calls what scripts lack', "redis.pcall('flushall')", /Unknown Redis command called from script: "flushall"/],
  ['returns too much', "local s = ('x'):rep(2^20) return {s, s, s, s, s}", /reply may have 4194304 bytes/],
  ['writes too much', "redis.pcall('append', KEYS[1], ('x'):rep(2^20))", /compute on at most 1048576/],
  ['fills a hash', "redis.call('del', KEYS[1]) redis.call('hset', KEYS[1], 1, ('x'):rep(2^20))", /hash may have/],
  ['returns a table inside itself', 'local t = {} t[1] = t return t', /nested 100 deep/],
] as const)('a script that %s changes nothing', async ([key, source, complaint]) => {
  const [send] = await clients();
  const sent = script(`redis.call('set', KEYS[1], 'after') ${source}`, key);
  expect(
    await send(['SET', key, 'before'], sent, script("return redis.call('get', KEYS[1])", key), 'GET other'),
  ).toEqual(['+OK', expect.stringMatching(complaint), '$before', 'nil']);
});

test('while a script runs away, its node serves commands and other scripts', async () => {
  const [[stuck], [free]] = [await clients(), await clients()];
  const trivial = ['EVAL', 'return 1', 0];
  // Two at once start both workers.
  await Promise.all([stuck(trivial), free(trivial)]);
  const runaways = stuck(...Array(2).fill(['EVAL', 'while true do end', 0]));
  const others = free('SET meanwhile 1', trivial);
  expect(await Promise.race([runaways, others])).toEqual(['+OK', ':1']);
  await runaways;
});

test('a script is refused if it is too long', async () => {
  const [send] = await clients();
  const long = `return 1 --${'-'.repeat(LIMITS.scriptSourceBytes)}`;
  expect((await send(script(long, 'p')))[0]).toMatch(/^-ERR A script may have 1048576 bytes/);
});

test('a script is atomic over its keys, and may move a value that it cannot read', async () => {
  const [one, other] = await clients();
  const onBoth = (source) => ['EVAL', source, 2, 'p', 'q'];
  const move = onBoth("return redis.call('decr', KEYS[1]) + redis.call('incr', KEYS[2])");
  const sums = await Promise.all([one, other].map((send) => send(...Array(10).fill(move))));
  expect(sums.flat()).toEqual(Array(20).fill(':0'));
  const halfDone = onBoth("redis.call('del', KEYS[1], KEYS[2]) redis.call('get', 'other')");
  expect(await one(halfDone, 'MGET p q')).toEqual([expect.stringMatching(/not declared/), ['*', '$-20', '$20']]);

  const value = 'v'.repeat(LIMITS.computedValueBytes + 1);
  const replies = await one(['SET', 'p', value], onBoth("return redis.call('rename', KEYS[1], KEYS[2])"), 'MGET p q');
  expect([replies[1], replies[2][1], replies[2][2] === `$${value}`]).toEqual(['+OK', 'nil', true]);
});

test('a script changes the expiry of a value of any size, and leaves its bytes', async () => {
  const [send] = await clients();
  const expire = "redis.call('expire', KEYS[1], 5000) return redis.call('strlen', KEYS[1])";
  for (const size of [100_000, LIMITS.computedValueBytes + 1]) {
    const value = 'v'.repeat(size);
    const [, length, ttl, got] = await send(['SET', 'big', value], script(expire, 'big'), 'TTL big', 'GET big');
    expect([length, Number(ttl.slice(1)) > 4000, got === `$${value}`]).toEqual([`:${size}`, true, true]);
  }
});

test('in a transaction, a script sees the commands before it, and one that passes a bound undoes them all', async () => {
  const [send] = await clients();
  const double = "return redis.call('incrby', KEYS[1], redis.call('get', KEYS[1]))";
  expect((await send('MULTI', 'SET tx 21', script(double, 'tx'), 'GET tx', 'EXEC')).at(-1)).toEqual([
    '*',
    '+OK',
    ':42',
    '$42',
  ]);
  for (const source of ["redis.call('lpush', KEYS[1], 1)", "return ('x'):rep(2^23)", "return ('x'):rep(2^26)"]) {
    const replies = await send('MULTI', 'INCR tx', script(source, 'tx'), 'DEL tx', 'EXEC', 'GET tx');
    expect(replies.slice(-2)).toEqual([expect.stringMatching(/^-ERR .*othing changed/), '$42']);
  }
  expect((await send('MULTI', 'DEL tx', ['EVAL', 'return 7', 0], 'EXEC')).at(-1)).toEqual(['*', ':1', ':7']);
});

test('the cache forgets the script that was used longest ago', async () => {
  const [send] = await clients();
  const load = async (at) => (await send(['SCRIPT', 'LOAD', `--${at}`.padEnd(LIMITS.scriptSourceBytes)]))[0].slice(1);
  const [first, second] = [await load('first'), await load('second')];
  for (let at = 0; at < LIMITS.scriptCacheBytes / LIMITS.scriptSourceBytes - 2; at++) {
    await send(['EVALSHA', first, 0]);
    await load(at);
  }
  expect(await send(['SCRIPT', 'EXISTS', first, second])).toEqual([['*', ':1', ':0']]);
});

test('without a quorum a script fails with no word that makes a library send it again', async () => {
  const [send] = await clients();
  await nodes[1].kill();
  expect((await send(script("return redis.call('INCR', KEYS[1])", 'k')))[0]).toMatch(
    /^-(UNAVAILABLE|OUTCOME_UNKNOWN) /,
  );
});

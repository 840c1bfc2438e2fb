// The tools that people already have, as they would type them, against real nodes.
import { spawnSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { createClient } from 'redis';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { needs, needsProgram } from '../support/needs.js';
import { sharedSandbox } from '../support/sandbox.js';
import { redisClient } from '../ports/api-clients.js';

const box = await sharedSandbox();
let nodes;
beforeAll(async () => {
  nodes = await box.cluster(3, { apis: true });
});

test.for([2, 3])('redis from npm, with RESP%i', async (RESP) => {
  const client = await createClient({ RESP, name: 'me', url: `redis://127.0.0.1:${nodes[0].respPort}/0` }).connect();
  onTestFinished(() => client.isOpen && client.destroy());
  const [a, b, c] = ['a', 'b', 'c'].map((name) => `npm${RESP}:${name}`);
  await client.mSet({ [a]: '1', [b]: 'é' });
  await client.set(c, '3', { expiration: { type: 'EX', value: 1000 } });
  expect(await client.set(a, 'x', { condition: 'NX' })).toBeNull();
  expect(await client.multi().incr(a).decr(a).exec()).toEqual([2, 1]);
  expect(await client.multi().get(a).strLen(b).exec()).toEqual(['1', 2]);
  await client.hSet(`hash${RESP}`, { f: 'v' });
  expect({ ...(await client.hGetAll(`hash${RESP}`)) }).toEqual({ f: 'v' });
  expect(await client.mGet([a, 'absent', b])).toEqual(['1', null, 'é']);
  expect(await Promise.all([client.strLen(b), client.ttl(a), client.del(b), client.exists([a, b])])).toEqual([
    2, -1, 1, 1,
  ]);
  const found = [];
  for await (const page of client.scanIterator({ MATCH: `npm${RESP}:*` })) found.push(...page);
  expect(found.sort()).toEqual([a, c]);
  expect(await client.configGet('appendonly')).toEqual({ appendonly: 'yes' });
  expect(await client.clientGetName()).toBe('me');
  expect(await client.quit()).toBe('OK');
});

test('ioredis pipelines on one key, and stores the largest value that fits', async () => {
  const redis = redisClient(nodes[1]);
  const pipeline = redis.pipeline();
  for (let i = 0; i < 300; i++) pipeline.set('hot', i).get('hot');
  const expected = Array.from({ length: 300 }, (_, i) => ['OK', String(i)]).flat();
  expect((await pipeline.exec()).map(([error, result]) => error ?? result)).toEqual(expected);

  const value = randomBytes(2 ** 24 - 'SETlarge'.length);
  await redis.set('large', value);
  expect((await redisClient(nodes[2]).getBuffer('large')).equals(value)).toBe(true);
});

test('a SCAN goes on at any node, and shows each live key once', async () => {
  const clients = nodes.map((node) => redisClient(node));
  const keys = Array.from({ length: 600 }, (_, i) => `scan:${i}`);
  await clients[0].mset(keys.flatMap((key) => [key, 'v']));
  await clients[1].del(keys.slice(0, 100));
  const found = [];
  let [cursor, pages] = ['0', 0];
  do {
    const [next, page] = await clients[pages++ % 3].scan(cursor, 'MATCH', 'scan:*[^7]', 'COUNT', 25);
    found.push(...page);
    cursor = next;
  } while (cursor !== '0');
  expect(pages).toBeGreaterThan(3);
  expect(found.sort()).toEqual(
    keys
      .slice(100)
      .filter((key) => !key.endsWith('7'))
      .sort(),
  );
});

test('redis-cli', async (context) => {
  needsProgram(context, 'redis-cli');
  const cli = async (args, input?) =>
    (await box.spawn('redis-cli', ['-p', nodes[0].respPort, ...args], { input }).done).out;
  expect(await cli(['-x', 'SET', 'cli:a'], 'from stdin')).toBe('OK');
  expect(await cli(['-3', 'GET', 'cli:a'])).toBe('from stdin');
  expect(await cli([], 'INCR cli:a\nSTRLEN cli:a\n')).toMatch(/^ERR value is not an integer.*\n10$/s);
  expect(await cli(['--pipe'], 'SET cli:b 1\r\nSET cli:c 2\r\n')).toMatch(/errors: 0, replies: 2/);
  expect((await cli(['--scan', '--pattern', 'cli:*'])).split('\n').sort()).toEqual(['cli:a', 'cli:b', 'cli:c']);
  await cli([], 'HSET big:hash a 1 b 2\nSADD big:set a b c\n');
  const biggest = await cli(['--bigkeys']);
  expect(biggest).toMatch(/Biggest +hash found .*big:hash.* has 2 fields/);
  expect(biggest).toMatch(/Biggest +set found .*big:set.* has 3 members/);
});

test('redis-benchmark', async (context) => {
  needsProgram(context, 'redis-benchmark');
  const args = [
    '-p',
    nodes[0].respPort,
    '-t',
    'ping,set,get,incr,hset,sadd,mset',
    '-n',
    400,
    '-c',
    5,
    '-P',
    8,
    '-r',
    100,
    '--csv',
  ];
  const { code, out, err } = await box.spawn('redis-benchmark', args).done;
  expect({ code, err }).toEqual({ code: 0, err: '' });
  expect(out.match(/^"[A-Z_]+/gm)).toEqual([
    '"PING_INLINE',
    '"PING_MBULK',
    '"SET',
    '"GET',
    '"INCR',
    '"SADD',
    '"HSET',
    '"MSET',
  ]);
});

test('redis-py, which sends a whole pipeline before it reads', async (context) => {
  const hasRedis = (python) => spawnSync(python, ['-c', 'import redis']).status === 0;
  const python = ['/usr/bin/python3', 'python3'].find(hasRedis);
  needs(context, 'redis-py', python !== undefined);
  const script = `
import sys, redis
pipe = redis.Redis('127.0.0.1', int(sys.argv[1])).pipeline(transaction=False)
values = [b'%05d' % i * 4000 for i in range(2000)]
for i, value in enumerate(values): pipe.set(f'py:{i % 50}', value).get(f'py:{i % 50}')
print(pipe.execute() == [reply for value in values for reply in (True, value)])
key = 'py:' + 'k' * 100
pipe.set(key, b'v' * 1000)
for _ in range(100_000): pipe.get(key)
print(pipe.execute().count(b'v' * 1000))
`;
  expect(await box.spawn(python, ['-c', script, nodes[0].respPort]).done).toMatchObject({
    out: 'True\n100000',
    err: '',
  });
});

test('curl', async (context) => {
  needsProgram(context, 'curl');
  const url = `http://127.0.0.1:${nodes[0].httpPort}/v1/keys`;
  const curl = async (args, input?) => {
    const result = await box.spawn('curl', ['-sSf', '--noproxy', '*', ...args], { input }).done;
    expect(result.err).toBe('');
    return result;
  };
  const value = randomBytes(2_500_000);
  const file = box.file('a photo.jpg', value);
  const hash = createHash('sha256').update(value).digest('hex');

  await curl(['-T', file, `${url}/photos/`]);
  await curl(['-T', '-', `${url}/piped`], value);
  await curl(['--data-binary', `@${file}`, `${url}/posted`]);
  expect(JSON.parse((await curl(['--data-binary', `@${file}`, url])).out)).toEqual({ key: hash });
  for (const key of ['photos/a%20photo.jpg', 'piped', 'posted', hash]) {
    expect((await curl([`${url}/${key}`])).bytes.equals(value)).toBe(true);
  }

  const partial = box.file('partial', value.subarray(0, 1_234_567));
  await curl(['-C', '-', '-o', partial, `${url}/piped`]);
  expect(fs.readFileSync(partial).equals(value)).toBe(true);
});

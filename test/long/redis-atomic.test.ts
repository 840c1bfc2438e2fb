// What a comparison with one Redis server cannot show: several clients and nodes, the limits, and the other ports.
import { randomBytes, randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { LIMITS } from '../../src/runtime/limits.js';
import { sharedSandbox, until } from '../support/sandbox.js';
import { httpRequest, redisClient } from '../ports/api-clients.js';
import { rawRedis } from '../ports/raw-redis.js';

const MiB = 1024 * 1024;
const box = await sharedSandbox();
const nodes = [
  await box.node({ apis: true }),
  await box.node({ apis: true }),
  await box.node({ apis: true, args: ['--resp-split-transactions'] }),
  await box.node({ apis: true, args: ['--insecure'] }),
];
await box.form(nodes);
const [plain, other, splitting, insecure] = nodes;
const range = (count) => Array.from({ length: count }, (_, i) => i);
const keys = (count) => range(count).map(() => randomUUID());
const clients = () => nodes.map((node) => redisClient(node));
const refusal = (pattern) => expect.stringMatching(pattern);

describe('clients on several nodes', () => {
  test('lose no increment, field or member', async () => {
    const [counter, hash, set] = keys(3);
    const all = clients();
    const each = (command) => Promise.all(range(400).map((i) => command(all[i % all.length], i)));
    const [sums] = await Promise.all([
      each((redis) => redis.incr(counter)),
      each((redis, i) => redis.hset(hash, i, i)),
      each((redis, i) => redis.sadd(set, i)),
    ]);
    const ascending = (numbers) => numbers.map(Number).sort((a, b) => a - b);
    expect(ascending(sums)).toEqual(range(400).map((i) => i + 1));
    expect(ascending(await all[0].hvals(hash))).toEqual(range(400));
    expect(ascending(await each((redis) => redis.spop(set)))).toEqual(range(400));
    expect(await all[1].exists(set)).toBe(0);
  });

  test('have one winner for SET NX, and one for DEL', async () => {
    const all = clients();
    for (const key of keys(10)) {
      expect((await Promise.all(all.map((redis) => redis.set(key, 1, 'NX')))).filter(Boolean)).toEqual(['OK']);
      await all[0].set(`${key}:plain`, 1);
      expect((await Promise.all(all.map((redis) => redis.del(`${key}:plain`)))).sort()).toEqual([0, 0, 0, 1]);
    }
  });

  test('count exactly with WATCH, GET and SET', async () => {
    const key = randomUUID();
    await Promise.all(
      clients().map(async (redis) => {
        for (let done = 0; done < 5;) {
          await redis.watch(key);
          const next = Number(await redis.get(key)) + 1;
          if (await redis.multi().set(key, next).exec()) done++;
        }
      }),
    );
    expect(await redisClient(plain).get(key)).toBe('20');
  });
});

describe('transactions', () => {
  test('WATCH notices a key that was set and deleted again, and one that expired, but no read or failed write', async () => {
    const [send, rival] = [await rawRedis(plain.respPort), redisClient(other)];
    const execAfter = async (key, meanwhile) => {
      await send(['WATCH', key]);
      await meanwhile();
      return (await send('MULTI', ['APPEND', key, 'x'], 'EXEC'))[2];
    };
    const [a, b, c] = keys(3);
    expect(await execAfter(a, () => rival.pipeline().set(a, 1).del(a).exec())).toBe('*-1');
    expect(await execAfter(b, () => rival.pipeline().get(b).del(b).set(b, 1, 'XX').exec())).toEqual(['*', ':1']);
    await rival.set(c, 1, 'PX', 1500);
    const [, existed] = await send(['WATCH', c], ['EXISTS', c]);
    const exec = await execAfter(c, () => until('it expires', async () => !(await rival.exists(c))));
    // On a slow machine the key may have gone before it was watched.
    if (existed === ':1') expect(exec).toBe('*-1');
  });

  test('over several keys are seen whole, by MGET too', async () => {
    const [[a, b], all] = [keys(2), [plain, other, insecure].map((node) => redisClient(node))];
    const sums = [];
    await Promise.all(
      all.map(async (redis, at) => {
        for (let round = 0; round < 8; round++) {
          if (at > 0) await redis.multi().decrby(a, at).incrby(b, at).exec();
          else sums.push((await redis.mget(a, b)).reduce((sum, value) => sum + Number(value), 0));
        }
      }),
    );
    expect([sums, await all[0].mget(a, b)]).toEqual([Array(8).fill(0), ['-24', '24']]);
  });

  test.for([0, 2])('are guarded by a watched key that they do not use, on node %i', async (at) => {
    const [send, [a, b, c]] = [await rawRedis(nodes[at].respPort), keys(3)];
    const exec = async () => (await send('MULTI', `INCR ${b}`, `INCR ${c}`, 'EXEC'))[3];
    await send(`WATCH ${a} ${b}`);
    await redisClient(other).set(a, 1);
    expect(await exec()).toBe('*-1');
    await send(`WATCH ${a}`, `WATCH ${b}`);
    expect(await exec()).toEqual(['*', ':1', ':1']);
  });

  test('are refused past the limits, where MSET, MGET, EXISTS and DEL go on key by key', async () => {
    const [redis, many] = [redisClient(plain), keys(LIMITS.transactionKeys + 1)];
    const pairs = many.flatMap((key) => [key, 1]);
    await expect(redis.multi().mset(pairs).exec()).rejects.toThrow(/at most 1000 keys.*Nothing changed/);
    await expect(redis.msetnx(pairs)).rejects.toThrow(/at most 1000 keys/);
    await expect(redis.watch(many)).rejects.toThrow(/at most 1000 keys/);
    await expect(redis.multi().set(many[0], 1).exec()).rejects.toThrow(/^EXECABORT/);
    expect(await redis.exists(many)).toBe(0);
    expect([await redis.mset(pairs), await redis.mget(many)]).toEqual(['OK', many.map(() => '1')]);
    expect(await redis.del(many)).toBe(many.length);

    const [[a, b], value] = [many, randomBytes(3 * MiB)];
    await expect(redis.multi().set(a, value).set(b, value).exec()).rejects.toThrow(/writes at most 4194304/);
    expect([await redis.exists(a, b), await redis.mset(a, value, b, value)]).toEqual([0, 'OK']);
    expect([await redis.mset(a, value.subarray(1), b, 'x'), await redis.rename(a, b)]).toEqual(['OK', 'OK']);
    const [[, [none, moved]]] = await redis.pipeline().mgetBuffer(a, b).mset(a, 1, b, 2).exec();
    expect([none, moved.equals(value.subarray(1))]).toEqual([null, true]);
  });

  test('are split with the option', async () => {
    const [send, [a, b], many] = [await rawRedis(splitting.respPort), keys(2), keys(200)];
    const replies = await send(
      'MULTI',
      `MSET ${a} 1 ${b} x`,
      `INCR ${a}`,
      `INCR ${b}`,
      'PING',
      `MGET ${b} ${a}`,
      'EXEC',
    );
    expect(replies.at(-1)).toEqual([
      '*',
      '+OK',
      ':2',
      refusal(/^-ERR value is not an int/),
      '+PONG',
      ['*', '$x', '$2'],
    ]);
    expect((await send('MULTI', ...many.map((key) => `INCR ${key}`), 'EXEC', ['DEL', a, b, ...many])).at(-1)).toBe(
      ':202',
    );
  });

  test('take no command on all keys or on the session', async () => {
    const [send, key] = [await rawRedis(plain.respPort), randomUUID()];
    for (const command of ['FLUSHALL', 'KEYS *', 'HELLO 3', ['SET', '', 1], 'LPUSH a b']) {
      const replies = await send('MULTI', `SET ${key} 1`, command, 'EXEC', `EXISTS ${key}`);
      expect(replies.slice(2)).toEqual([refusal(/^-ERR/), refusal(/^-EXECABORT .*previous errors/), ':0']);
    }
  });
});

test('a flag that is pipelined behind its data is never seen without it', async () => {
  const [writer, reader] = clients();
  // A large value is a write of its own, and small ones go as a run.
  for (const sizes of [[MiB], [MiB], [MiB], Array(50).fill(10_000), Array(50).fill(10_000)]) {
    const [flag, ...data] = keys(sizes.length + 1);
    const written = writer
      .pipeline([...data.map((key, at) => ['set', key, Buffer.alloc(sizes[at])]), ['set', flag, 1]])
      .exec();
    while (!(await reader.get(flag)));
    expect(await reader.exists(data)).toBe(data.length);
    await written;
  }
});

describe('large values', () => {
  test('above 1 MiB can be set on a condition, expired and read in parts, but not computed on', async () => {
    const [redis, key, value] = [redisClient(plain), randomUUID(), randomBytes(3 * MiB)];
    expect([await redis.set(key, value, 'NX'), await redis.setnx(key, Buffer.alloc(2 * MiB))]).toEqual(['OK', 0]);
    expect([await redis.expireat(key, 4e10), await redis.expiretime(key)]).toEqual([1, 4e10]);
    expect([await redis.persist(key), await redis.ttl(key), await redis.strlen(key)]).toEqual([1, -1, 3 * MiB]);
    expect(await redis.getrangeBuffer(key, -10, -1)).toEqual(value.subarray(-10));
    expect(await redis.getbit(key, 16 * MiB)).toBe(value[2 * MiB] >> 7);
    for (const command of [['APPEND', 'x'], ['GETDEL'], ['GETSET', 'x'], ['SETBIT', 0, 1]])
      await expect(redis.call(command[0], key, ...command.slice(1))).rejects.toThrow(
        /at most 1048576.*Nothing changed/,
      );
    await expect(redis.hget(key, 'f')).rejects.toThrow(/^WRONGTYPE/);
    expect((await redisClient(other).getBuffer(key)).equals(value)).toBe(true);

    const replies = await redis.multi().set(key, value.subarray(1)).expire(key, 1000).strlen(key).exec();
    expect(replies.map(([error, reply]) => error ?? reply)).toEqual(['OK', 1, 3 * MiB - 1]);
    expect((await redisClient(other).getBuffer(key)).equals(value.subarray(1))).toBe(true);
  });

  test('a transaction with a command that is too large changes nothing', async () => {
    const [redis, [text, hash], value] = [redisClient(plain), keys(2), randomBytes(2 * MiB)];
    await Promise.all([redis.set(text, value), redis.hset(hash, 'old', 'v')]);
    await expect(redis.multi().get(text).del(text).exec()).rejects.toThrow(/at most 1048576.*Nothing changed/);
    await expect(redis.multi().del(hash).hset(hash, 'new', value).exec()).rejects.toThrow(/hash may have 1048576/);
    expect([await redis.strlen(text), await redis.hgetall(hash)]).toEqual([2 * MiB, { old: 'v' }]);
  });

  test('a hash grows to 1 MiB and no further, and its replies keep their order and their bound', async () => {
    const [redis, key, value] = [redisClient(plain), randomUUID(), 'v'.repeat(100_000)];
    const pipeline = redis.pipeline();
    for (const field of range(11)) pipeline.hset(key, field, value).hlen(key);
    const replies = (await pipeline.hdel(key, 0).exec()).map(([error, reply]) => error?.message ?? reply);
    expect(replies).toEqual([...range(10).flatMap((i) => [1, i + 1]), refusal(/hash may have 1048576/), 10, 1]);
    expect(await redisClient(other).hgetall(key)).toEqual(Object.fromEntries(range(9).map((i) => [i + 1, value])));
    await expect(redis.hrandfield(key, -1000, 'WITHVALUES')).rejects.toThrow(/reply may have 4194304/);
    await expect(redis.hrandfield(key, -1e12)).rejects.toThrow(/sample may have/);
    const greedy = range(5).reduce((multi) => multi.hvals(key), redis.multi());
    await expect(greedy.del(key).exec()).rejects.toThrow(/reply may have 4194304.*nothing changed/);
    expect(await redis.hlen(key)).toBe(9);
  });
});

test('the other ports name the type of a hash or a set, and a put replaces it', async () => {
  const [redis, store] = [redisClient(plain), await box.connect([other])];
  const [hash, set] = keys(2);
  await Promise.all([redis.hset(hash, 'secret', 'v'), redis.sadd(set, 'secret'.repeat(10_000))]);
  for (const [type, key] of Object.entries({ hash, set })) {
    const error = { code: 'WRONG_TYPE', message: expect.stringContaining(`holds a ${type}`) };
    await expect(store.get(key)).rejects.toMatchObject(error);
    await expect(store.update(key, () => 'x')).rejects.toMatchObject(error);
    const { status, bytes } = await httpRequest(other, 'GET', `/v1/keys/${key}`);
    expect([status, JSON.parse(bytes).error]).toMatchObject([409, error]);
    expect(await redis.scan(0, 'MATCH', key, 'TYPE', type)).toEqual(['0', [key]]);
    expect(await redis.scan(0, 'MATCH', key, 'TYPE', 'string')).toEqual(['0', []]);
    await store.put(key, 'text');
    expect([await redis.type(key), await redis.get(key)]).toEqual(['string', 'text']);
  }
});

test('a flush deletes all keys but those under restic/, leaves backups, and is refused with --insecure', async () => {
  const [redis, store] = [redisClient(plain), await box.connect([other])];
  await box.must(plain, 'backup', box.file('kept', 'backed up'), 2, '--name', 'kept');
  await redis.flushall();
  expect([await redis.dbsize(), await redis.randomkey()]).toEqual([0, null]);
  await Promise.all([
    store.put('restic/laptop/config', 'c'),
    redis.mset('restic', 1, 'restic0', 1),
    redis.sadd('z', 1),
  ]);
  const names = ['restic', 'restic/laptop/config', 'restic0', 'z'];
  await expect(redisClient(insecure).flushdb()).rejects.toThrow(/--insecure/);
  expect([await redis.keys('*'), await redis.keys('r*[0g]'), await redis.dbsize()]).toEqual([
    names,
    names.slice(1, 3),
    4,
  ]);
  const seen = new Set();
  await until('RANDOMKEY has shown two keys', async () => seen.add(await redis.randomkey()).size > 1);
  expect(names).toEqual(expect.arrayContaining([...seen]));

  expect(await redis.pipeline().flushdb('ASYNC').keys('*').exec()).toEqual([
    [null, 'OK'],
    [null, [names[1]]],
  ]);
  await box.must(other, 'restore', 'kept', '-o', box.file('restored'));
  expect(fs.readFileSync(box.file('restored'), 'utf8')).toBe('backed up');
});

test('samples are distinct, and reach every member', async () => {
  const [redis, key] = [redisClient(plain), randomUUID()];
  await redis.sadd(key, range(6));
  const samples = await Promise.all(range(200).map(() => redis.srandmember(key, 5)));
  expect(samples.filter((sample) => new Set(sample).size !== 5)).toEqual([]);
  for (const place of range(5)) expect(new Set(samples.map((sample) => sample[place])).size).toBe(6);
});

import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import Redis from 'ioredis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../src/drill/until.js';
import { OR_CONSISTENCY_ONE, StoreError } from '../../src/runtime/errors.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { exchange, levelsOff, memoryApis, wire } from './memory-apis.js';

const MiB = 1024 * 1024;

async function opened(settings?) {
  const apis = await memoryApis();
  if (settings) await apis.close().then(() => apis.reopen(settings));
  const redis = new Redis({ port: apis.respPort, host: apis.host, retryStrategy: () => null });
  onTestFinished(() => redis.disconnect());
  const replies = async (...lines) =>
    (await exchange(apis.respPort, `${lines.join('\r\n')}\r\n`)).split('\r\n').slice(0, -1);
  return { ...apis, redis, replies };
}

describe('commands', () => {
  test('inline commands are answered in order, also after the client has closed its side', async () => {
    const { replies } = await opened();
    const sent = [
      'set k "a b"',
      'GET k',
      'STRLEN k',
      'EXISTS k k x',
      'MGET x k',
      'TTL k',
      'DEL k k x',
      'PTTL k',
      'STRLEN k',
    ];
    expect((await replies(...sent)).join(' ')).toBe('+OK $3 a b :3 :2 *2 $-1 $3 a b :-1 :1 :-2 :0');
  });

  test('HELLO changes the protocol from its own reply on', async () => {
    const { replies } = await opened();
    const lines = await replies(
      'GET k',
      'HELLO 3 SETNAME me',
      'GET k',
      'CONFIG GET sav?',
      'CLIENT GETNAME',
      'HELLO 4',
      'HELLO 2',
      'GET k',
    );
    expect(lines.join(' ')).toMatch(
      /^\$-1 %7 .* proto :3 .* _ %1 \$4 save \$0 {2}\$2 me -NOPROTO .* \*14 .* proto :2 .* \$-1$/,
    );
  });

  test('QUIT waits for earlier commands, and nothing runs after it', async () => {
    const { replies, memory } = await opened();
    expect(await replies('SET a 1', 'QUIT', 'SET b 2')).toEqual(['+OK', '+OK']);
    expect([...memory.records.keys()]).toEqual(['a']);
  });

  test('what clients ask when they connect', async () => {
    const { redis } = await opened();
    expect(await redis.ping('x')).toBe('x');
    expect(await redis.echo('é')).toBe('é');
    expect(await redis.select(0)).toBe('OK');
    expect(await redis.client('ID')).toBe(1);
    expect(await redis.info('ringstore')).toMatch(/^# Ringstore\r\n.*members_up:1\r\n/s);
    expect(await redis.command('INFO', 'mset', 'lpush')).toEqual([['mset', -3, ['write'], 1, -1, 2, []], null]);
    expect(await redis.command()).toHaveLength(await redis.command('COUNT'));
  });

  test('each way to give an expiry arrives in milliseconds', async () => {
    const { redis, memory } = await opened();
    await redis.pipeline().set('a', 1, 'ex', 500).set('b', 1, 'PX', 7).setex('c', 9, 1).psetex('d', 11, 1).exec();
    expect(memory.calls.map(({ ttlMs }) => ttlMs)).toEqual([500_000, 7, 9000, 11]);
    expect(await redis.ttl('a')).toBeOneOf(Array.from({ length: 200 }, (_, i) => 500 - i));
  });

  test('a computed write is an atomic operation, and a read is a plain get', async () => {
    const { replies, memory } = await opened();
    const sent = ['HSET k a 1', 'HINCRBY k a 2', 'INCR k', 'EXPIRE k 100', 'HGET k a'];
    expect((await replies(...sent)).join(' ')).toMatch(/^:1 :3 -WRONGTYPE .* :1 \$1 3$/);
    expect(memory.calls.map(({ operation }) => operation)).toEqual([...Array(4).fill('apply'), 'get']);
  });

  test("TIME is the node's wall clock", async () => {
    const { redis, clock } = await opened();
    clock.wall = () => 1_700_000_000_250;
    expect(await redis.time()).toEqual(['1700000000', '250000']);
  });

  test('large values go in whole and come out streamed, also within MGET', async () => {
    const { redis } = await opened();
    const large = randomBytes(15 * MiB);
    await Promise.all([redis.set('a', large, 'EX', 1000), redis.mset('b', large.subarray(0, MiB), 'c', 'small')]);
    const [b, none, a, c] = await redis.mgetBuffer('b', 'none', 'a', 'c');
    expect([a.equals(large), b.equals(large.subarray(0, MiB)), String(c), none]).toEqual([true, true, 'small', null]);
  });

  test('later commands do not overtake one on many keys, and SCAN sees earlier ones', async () => {
    const { redis, memory } = await opened();
    memory.before = (operation) => operation === 'put' && setImmediate();
    const keys = Array.from({ length: 500 }, (_, i) => `k${i}`);
    const pipeline = redis.pipeline().mset(keys.flatMap((key) => [key, 'old']));
    const results = await pipeline.set('k499', 'new').mget(keys).del(keys).set('z', 1).scan(0).exec();
    expect(results.map(([, result]) => result)).toEqual([
      'OK',
      'OK',
      [...Array(499).fill('old'), 'new'],
      500,
      'OK',
      ['0', ['z']],
    ]);
  });
});

describe('the order of a pipeline', () => {
  const sets = (...keys) => keys.map((key) => `SET ${key} 1`);
  const callsOf = (memory) => memory.calls.map(({ operation, key }) => `${operation} ${key}`).join(', ');
  const failing = (code) => (_, key) => key === 'bad' && Promise.reject(new StoreError(code, 'No.'));

  test('a run of writes is one transaction, with the reads among them, and reads behind it are plain', async () => {
    const { replies, memory } = await opened();
    const sent = [...sets('a', 'b'), 'GET a', 'HSET b f v', 'HELLO 3', 'GET x', 'INCR c', 'RENAME c d', 'GET d'];
    expect((await replies(...sent)).join(' ')).toMatch(/^\+OK \+OK \$1 1 -WRONGTYPE .* _ :1 \+OK \$1 1$/);
    expect(callsOf(memory)).toBe('put a, transact b, transact a, transact x, transact c, transact d, get d');
  });

  test.for([false, true])(
    'a write waits for the one before it, unless the node splits: %s',
    async (splitsTransactions) => {
      const { replies, memory } = await opened({ splitsTransactions });
      memory.before = (_, key) => key === 'slow' && setImmediate();
      await replies(...sets('slow', 'fast'));
      expect([...memory.records.keys()]).toEqual(splitsTransactions ? ['fast', 'slow'] : ['slow', 'fast']);
    },
  );

  test("one key's failure is not that of the others", async () => {
    const { replies, memory } = await opened();
    memory.before = failing('UNAVAILABLE');
    expect((await replies(...sets('a', 'b', 'bad', 'c', 'd'))).join(' ')).toBe('+OK +OK -UNAVAILABLE No. +OK +OK');
    expect([...memory.records.keys()]).toEqual(['a', 'b', 'c', 'd']);
  });

  test('a run of unknown outcome is not repeated', async () => {
    const { replies, memory } = await opened();
    memory.before = failing('OUTCOME_UNKNOWN');
    const words = (await replies(...sets('a', 'b', 'bad'), 'GET b', 'INCR c', 'GET a')).map(
      (reply) => reply.split(' ')[0],
    );
    expect(words.join(' ')).toBe('+OK -OUTCOME_UNKNOWN -OUTCOME_UNKNOWN -UNAVAILABLE -OUTCOME_UNKNOWN $1 1');
    expect([...memory.records.keys()]).toEqual(['a']);
  });

  test('until the cluster allows transactions, commands go one by one and key by key', async () => {
    const { replies, memory } = await opened();
    memory.keys.allowsTransactions = () => false;
    const sent = [...sets('a', 'b', 'c', 'd', 'e'), 'MSET f 1 g 1', 'EXISTS a g', 'DEL a b'];
    expect((await replies(...sent)).slice(-3)).toEqual(['+OK', ':2', ':2']);
    expect(callsOf(memory)).not.toMatch(/transact/);
  });

  test('MSET and DEL of several keys change nothing if their transaction finds no room', async () => {
    const { replies, memory } = await opened();
    await replies('MSET a 1 b 1');
    memory.before = (operation) => operation === 'transact' && Promise.reject(new StoreError('NO_ROOM', 'Full.'));
    const refusal = expect.stringMatching(/Full/);
    expect(await replies('MSET c 1 d 1', 'DEL a b c', 'EXISTS b', 'DEL a')).toEqual([refusal, refusal, ':1', ':1']);
  });

  test('only a DEL that must be atomic asks for the headroom of a full disk', async () => {
    const { replies, memory } = await opened();
    const transact = vi.spyOn(memory.keys, 'transact');
    await replies(...[...'abcdef'].map((key) => `DEL ${key}`));
    await replies('DEL a b');
    expect(transact.mock.calls.map(([{ neverGrows }]) => neverGrows)).toEqual([false, true]);
  });

  test('MSET and DEL of several keys change nothing if one is damaged', async () => {
    const { replies, memory } = await opened();
    await replies('MSET a 1 b 1');
    memory.before = (operation) => operation === 'transact' && Promise.reject(new StoreError('DAMAGED', 'No.'));
    const refusal = '-DAMAGED No.';
    const sent = ['MSET a 2 c 2', 'DEL a b', 'EXISTS b', 'EXISTS c', 'DEL a'];
    expect(await replies(...sent)).toEqual([refusal, refusal, ':1', ':0', ':1']);
  });

  test('a refusal suggests no consistency level', async () => {
    const { replies, memory } = await opened();
    memory.before = () => Promise.reject(new StoreError('UNAVAILABLE', `Start one of them${OR_CONSISTENCY_ONE}.`));
    expect(await replies('GET a')).toEqual(['-UNAVAILABLE Start one of them.']);
  });
});

describe('refusals', () => {
  test('each names its reason, writes nothing and leaves the connection usable', async () => {
    const { redis, memory } = await opened();
    const cases = [
      [/wrong number of arguments for 'get'/, 'GET'],
      [/wrong number of arguments for 'mset'/, 'MSET', 'a', 1, 'b'],
      [/key is empty/, 'MSET', 'a', 1, '', 2],
      [/may have 1024/, 'MSET', 'a', 1, 'k'.repeat(1025), 2],
      [/16777216 bytes at most/, 'SET', 'k', Buffer.alloc(17 * MiB)],
      [/^ERR LPUSH is not supported.*no lists/, 'LPUSH', 'k', 'v'],
      [/no sorted sets/, 'zadd', 'k', 1, 'v'],
      [/no streams/, 'XADD', 'k', '*', 'f', 'v'],
      [/no publish.subscribe/, 'PUBLISH', 'k', 'v'],
      [/^ERR unknown command 'a\\r\\n\+OK'$/, 'a\r\n+OK', 'b'],
      [/^ERR unknown command 'AUHT'$/, 'AUHT', 'shop', 'hunter2'],
      [/^ERR unknown command 'c0dec0de...'$/, 'c0de'.repeat(16)],
      [/^ERR unknown subcommand .* "c0dec0de..."/, 'CONFIG', 'c0de'.repeat(16)],
      [/^ERR unknown subcommand 'c0dec0de...'/, 'SCRIPT', 'c0de'.repeat(16)],
      [/syntax error/, 'FLUSHALL', 'NOW'],
      [/Use CONFIG GET/, 'CONFIG', 'SET', 'save', ''],
      [/Use CLIENT SETNAME/, 'CLIENT', 'TRACKING', 'ON'],
      [/invalid cursor/, 'SCAN', 4096],
    ];
    for (const [reason, ...command] of cases) await expect(redis.call(...command)).rejects.toThrow(reason);
    expect(await redis.ping()).toBe('PONG');
    expect(memory.calls).toEqual([]);
  });

  test.for([
    ['SELECT 1', /^-ERR DB index is out of range.*\/0.*key prefix/, /^-ERR The last SELECT/],
    ['SELECT one', /^-ERR value is not an integer/, /^-ERR The last SELECT/],
    ['AUTH me secret', /^-WRONGPASS .*has no users/, /^-NOAUTH The last login/],
    ['HELLO 2 AUTH me secret', /^-WRONGPASS .*has no users/, /^-NOAUTH The last login/],
    ['HELLO 2 AUTH secret', /^-ERR syntax error/, /^-NOAUTH The last login/],
    ['RESET', /^-ERR unknown command/, /^-NOAUTH The last login/],
  ])('after a refused %s the connection reaches no key', async ([command, refused, barred]) => {
    const { replies, memory } = await opened();
    const rest = ['FLUSHDB', 'GET k', 'SET k 1', 'WATCH k'];
    const expected = [refused, ...rest.map(() => barred), /^\+PONG/].map((pattern) => expect.stringMatching(pattern));
    expect(await replies(command, ...rest, 'PING')).toEqual(expected);
    expect((await replies('MULTI', 'SET k 1', command, 'EXEC')).at(-1)).toMatch(/^-EXECABORT/);
    expect(memory.calls).toEqual([]);
  });

  test('SELECT 0 makes up for a refused SELECT', async () => {
    const { replies } = await opened();
    expect((await replies('SELECT 1', 'SELECT 0', 'SET k 1')).slice(1)).toEqual(['+OK', '+OK']);
  });

  test.for(['UNAVAILABLE', 'OUTCOME_UNKNOWN'])('after %s, no GET and SET can stand in for a script', async (code) => {
    const { replies, memory } = await opened();
    memory.before = (operation) => operation === 'apply' && Promise.reject(new StoreError(code, 'A node died.'));
    expect(await replies('EVAL return 1 k')).toEqual([`-${code} A node died.`]);
    expect(await replies('SET k 1')).toEqual(['+OK']);
    await replies('GET k', 'GET other');
    expect(await replies('SET k 2 PX 9999', 'SET other 2')).toEqual([
      expect.stringMatching(/^-UNAVAILABLE Nothing was written: a script/),
      '+OK',
    ]);
    expect(String(memory.records.get('k').bytes)).toBe('1');
  });

  test('the EXEC behind a WATCH that failed does not run', async () => {
    const { replies, memory } = await opened();
    memory.before = (operation) => operation === 'apply' && Promise.reject(new StoreError('UNAVAILABLE', 'No.'));
    expect(await replies('WATCH k', 'MULTI', 'SET k 1', 'EXEC')).toEqual(['-UNAVAILABLE No.', '+OK', '+QUEUED', '*-1']);
    expect(memory.records.size).toBe(0);
  });

  test('a transaction that fails on some of its keys says so, and a flush that stops half way', async () => {
    const { replies, memory } = await opened({ splitsTransactions: true });
    memory.before = (_, key) => key === 'bad' && Promise.reject(new StoreError('UNAVAILABLE', 'No quorum.'));
    expect((await replies('MULTI', 'SET bad 1', 'EXEC'))[2]).toMatch(/^-UNAVAILABLE/);
    expect((await replies('MULTI', 'SET a 1', 'SET bad 1', 'EXEC'))[3]).toMatch(/^-OUTCOME_UNKNOWN 1 of 2 keys/);
    for (const key of ['a2', 'a3', 'bad']) memory.records.set(key, memory.records.get('a'));
    expect(await replies('FLUSHDB')).toEqual([expect.stringMatching(/^-OUTCOME_UNKNOWN .*after 3 keys.*No quorum/)]);
  });

  test('a failure of the cluster keeps its code, and one that follows other writes never claims that nothing changed', async () => {
    const { redis, memory } = await opened({ splitsTransactions: true });
    memory.before = (_, key) => key === 'bad' && Promise.reject(new StoreError('UNAVAILABLE', 'No quorum.'));
    await expect(redis.mget('a', 'bad')).rejects.toThrow(/^UNAVAILABLE No quorum/);
    await expect(redis.mset('bad', 1)).rejects.toThrow(/^UNAVAILABLE/);
    await expect(redis.mset('a', 1, 'bad', 2)).rejects.toThrow(/^OUTCOME_UNKNOWN 1 of 2 keys were written/);
  });

  test('a value that fails half way breaks the connection', async () => {
    const { redis, memory, respPort } = await opened();
    await redis.set('k', Buffer.alloc(MiB));
    memory.before = (step, _, at) =>
      step === 'piece' && at > MiB / 2 && Promise.reject(new StoreError('DAMAGED', 'Bad.'));
    const answer = await exchange(respPort, 'GET k\r\nPING\r\n');
    expect(answer.length).toBeLessThan(MiB);
    expect(answer).not.toMatch(/PONG|Bad/);
  });

  test("a browser's request runs none of the commands in its body", async () => {
    const { respPort, host, memory } = await opened();
    await expect(fetch(`http://${host}:${respPort}/`, { method: 'POST', body: 'SET k v\r\n' })).rejects.toThrow();
    expect(memory.calls).toEqual([]);
  });
});

describe('bounds', () => {
  test('open transactions share a bounded memory, which a closed connection gives back', async () => {
    const { redis, respPort, memory } = await opened();
    const set = (size) => `*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$${size}\r\n${'v'.repeat(size)}\r\n`;
    const queue = (...sizes) => exchange(respPort, `MULTI\r\n${sizes.map(set).join('')}DISCARD\r\n`);
    expect(await queue(9 * MiB, 9 * MiB)).toMatch(/QUEUED\r\n-ERR A transaction may have 16777216/);
    const lines = await Promise.all(Array.from({ length: 4 }, () => wire(respPort)));
    for (const line of lines) {
      line.send('MULTI\r\n', set(16 * MiB - 1000));
      await line.hears('+QUEUED');
    }
    expect(await queue(MiB)).toMatch(/-UNAVAILABLE The open transactions/);
    expect(await redis.multi().incr('small').exec()).toEqual([[null, 1]]);
    lines[0].socket.destroy();
    await until('there is room again', async () => (await queue(MiB)).includes('+QUEUED'));
    expect([...memory.records.keys()]).toEqual(['small']);
  });

  test('a long transaction on a large value lets other work go on, and is refused beyond a bound', async () => {
    const { redis, memory } = await opened();
    await redis.set('k', Buffer.alloc(MiB));
    const reading = (count) => Array.from({ length: count }).reduce((multi) => multi.strlen('k'), redis.multi());
    let wasWrittenAtOnce;
    memory.before = () => void setImmediate().then(() => (wasWrittenAtOnce ??= !memory.records.has('k')));
    await expect(reading(513).del('k').exec()).rejects.toThrow(/too many commands.*nothing changed/);
    wasWrittenAtOnce = undefined;
    expect(await reading(511).del('k').exec()).toHaveLength(512);
    expect([wasWrittenAtOnce, memory.records.size]).toEqual([false, 0]);
  });

  test('transactions whose replies are not read stop running', async () => {
    const { redis, memory, respPort } = await opened();
    await redis.set('k', Buffer.alloc(MiB));
    const line = await wire(respPort);
    line.socket.removeAllListeners('data').pause();
    line.socket.end('MULTI\r\nGET k\r\nEXEC\r\n'.repeat(100));
    expect(await levelsOff(() => memory.calls.length)).toBeLessThan(50);
    line.socket.resume();
    await line.closed;
    expect(line.socket.bytesRead).toBe(100 * (MiB + `+OK\r\n+QUEUED\r\n*1\r\n$${MiB}\r\n\r\n`.length));
  });

  test('a client that does not read is no longer served, until it does', async () => {
    const { redis, memory, respPort } = await opened();
    await redis.set('k', Buffer.alloc(30_000));
    const line = await wire(respPort);
    line.socket.removeAllListeners('data').pause();
    line.socket.end(Array.from({ length: 4000 }, (_, i) => `GET k\r\nEXISTS x${i}\r\n`).join(''));
    const served = () => memory.calls.filter(({ key }) => key[0] === 'x').length;
    expect(await levelsOff(served)).toBeLessThan(2000);
    line.socket.resume();
    await line.closed;
    expect(served()).toBe(4000);
  });

  test('unread MGETs keep to the limit, and one that fails on a key holds nothing for the others', async () => {
    const { respPort, memory, admission } = await opened();
    const keys = Array.from({ length: 10 }, (_, i) => `k${i}`);
    for (const key of keys) await memory.keys.put(Buffer.from(key), Buffer.alloc(30_000, 'v'));
    memory.before = (_, key) => key === 'bad' && Promise.reject(new StoreError('UNAVAILABLE', 'No quorum.'));
    const line = await wire(respPort);
    line.send('PING\r\n'.repeat(200), 'ECHO ready\r\n');
    await line.hears('ready');
    line.socket.pause().end(`MGET bad ${keys.join(' ')}\r\nMGET ${keys.join(' ')}\r\n`.repeat(60));
    expect(await levelsOff(() => admission.unreadBytes)).toBeLessThan(LIMITS.slowReaderBytes + 300_000);
    line.socket.resume();
    const replies = (await line.closed).replaceAll(`$30000\r\n${'v'.repeat(30_000)}\r\n`, 'v');
    expect(replies === '-UNAVAILABLE No quorum.\r\n*10\r\nvvvvvvvvvv'.repeat(60)).toBe(true);
  });

  test('a pipeline too long to send without reading gets an error for each command that did not run', async () => {
    const { respPort, memory, clock, warnings } = await opened();
    const [pairs, value] = [4500, 'v'.repeat(20_000)];
    const line = await wire(respPort);
    line.socket.pause();
    let sent = 0;
    const sending = (async () => {
      for (; sent < pairs; sent++) {
        const key = String(sent).padStart(4, '0');
        const pair = `*3\r\n$3\r\nSET\r\n$4\r\n${key}\r\n$20000\r\n${value}\r\nGET ${key}\r\n`;
        await new Promise((resolve) => line.socket.write(pair, resolve));
      }
    })();
    await until('the backlog is full', () => sent * value.length > LIMITS.backlogBytes);
    expect(await levelsOff(() => sent)).toBeLessThan(pairs);
    clock.skip(LIMITS.stalledTransferMs);
    await sending;
    line.socket.resume();

    const replies = (await line.closed).replaceAll(`$20000\r\n${value}`, '$').split('\r\n').slice(0, -1);
    const ran = replies.findIndex((reply) => reply[0] === '-');
    expect(replies).toHaveLength(2 * pairs);
    expect(replies.slice(0, ran).join('')).toMatch(/^(\+OK\$)+(\+OK)?$/);
    expect([...new Set(replies.slice(ran))]).toEqual([expect.stringMatching(/^-ERR Not run.*64 MiB/)]);
    expect(memory.records.size).toBe(Math.ceil(ran / 2));
    expect(warnings).toEqual([expect.stringContaining('refused the rest of a pipeline')]);
  });

  test('unfinished commands share a bounded memory, which those that stall give back', async () => {
    const { redis, respPort, clock, admission, memory } = await opened();
    const lines = await Promise.all([wire(respPort), wire(respPort), wire(respPort)]);
    for (const line of lines) line.send(`*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$${15 * MiB}\r\nx`);
    await until('all three are waited for', () => clock.timers.size === 3);
    expect(admission.enter(MiB)).toBe(false);
    expect(await redis.set('small', 'still served')).toBe('OK');
    const waiting = redis.set('large', Buffer.alloc(MiB));
    clock.skip(LIMITS.stalledTransferMs);
    for (const line of lines) expect(await line.closed).toMatch(/^-ERR The request stopped/);
    expect(await waiting).toBe('OK');
    expect([...memory.records.keys()]).toEqual(['small', 'large']);
  });
});

describe('large replies', () => {
  test('of writes wait for their reader, and each write takes effect once and in order', async () => {
    const { respPort, admission, redis } = await opened();
    const size = 900_000;
    await redis.set('big', 'v'.repeat(size));
    const line = await wire(respPort);
    line.socket.pause().end('GETEX big EX 1000\r\nAPPEND big v\r\n'.repeat(40));
    expect(await levelsOff(() => admission.unreadBytes)).toBeLessThan(LIMITS.slowReaderBytes + 2 * MiB);
    line.socket.resume();
    const replies = (await line.closed).split('\r\n').filter((reply) => reply.length < 100);
    expect(replies).toEqual([
      ...Array.from({ length: 40 }, (_, at) => [`$${size + at}`, `:${size + at + 1}`]).flat(),
      '',
    ]);
  });

  test('have one bound for all connections, while small ones go on', async () => {
    const { respPort, admission, redis } = await opened();
    await redis.hset('h', 'f', 'v'.repeat(1000));
    for (let count = 0; count < 60; count++)
      (await wire(respPort)).socket.pause().write('HRANDFIELD h -4000 WITHVALUES\r\n'.repeat(3));
    await until('the node is full', () => admission.isShortOfRoom);
    expect(await levelsOff(() => admission.unreadBytes)).toBeLessThan(2.3 * LIMITS.unreadReplyBytes);
    expect(await redis.hlen('h')).toBe(1);
  });

  test('of commands without a key count toward the bound of their transaction', async () => {
    const { replies, memory } = await opened();
    const all = await replies('MULTI', 'SET k 1', ...Array(2000).fill('COMMAND'), 'EXEC');
    expect([all.at(-1), memory.records.size]).toEqual([expect.stringMatching(/^-ERR The reply may have 4194304/), 0]);
  });
});

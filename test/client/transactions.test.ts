// Transactions as users get them, on real nodes: in the library, over HTTP and over TCP.
import { randomBytes } from 'node:crypto';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
const nodes = await box.cluster(3, { apis: true });
const store = await box.connect(nodes);
const range = (count) => Array.from({ length: count }, (_, i) => i);
const texts = async (...keys) => (await store.getMany(keys)).map((value) => value?.toString());
const setBoth = (a, b, value) => store.transaction((tx) => (tx.put(a, value), tx.put(b, value)));
const MiB = 1024 * 1024;

describe('the library', () => {
  test('a transaction sees its own writes, and stores them with their options', async () => {
    await store.put('own/b', 'old');
    const result = await store.transaction(async (tx) => {
      const bytes = Buffer.from('new');
      tx.put('own/é %', bytes, { ttlMs: 1e7, contentType: 'text/plain' });
      bytes.fill(0);
      tx.delete('own/b');
      return [String(await tx.get('own/é %')), await tx.get('own/b'), String(await store.get('own/b'))];
    });
    expect(result).toEqual(['new', undefined, 'old']);
    expect(await texts('own/é %', 'own/b', 'own/é %')).toEqual(['new', undefined, 'new']);
    expect(await store.getEntry('own/é %')).toMatchObject({ contentType: 'text/plain', expiresAt: expect.any(Number) });
    expect(await store.getMany([])).toEqual([]);
  });

  test.each(['result', 'error', 'write'])('the %s of a run that saw two instants is dropped', async (kind) => {
    await setBoth('x', 'y', '1');
    const seen = [];
    const outcome = await store
      .transaction(async (tx) => {
        const x = await tx.get('x');
        if (seen.length === 0) await setBoth('x', 'y', '2');
        seen.push(`${x} ${await tx.get('y')}`);
        if (kind === 'write') tx.put('z', seen.at(-1));
        if (kind === 'error') throw new Error(seen.at(-1));
        return seen.at(-1);
      })
      .catch((error) => error.message);
    expect([seen, outcome]).toEqual([['1 2', '2 2'], '2 2']);
    if (kind === 'write') expect(await texts('z')).toEqual(['2 2']);
  });

  test('one that only reads gets through although its keys change during every run', async () => {
    let runs = 0;
    const [x, y] = await store.transaction(async (tx) => {
      const first = await tx.get('x');
      await setBoth('x', 'y', `run ${++runs}`);
      return [first, await tx.get('y')].map(String);
    });
    expect([x, y, runs]).toEqual(['run 1', 'run 1', 2]);
  });

  test('nothing is written if the function throws, a get fails, the signal fires or the attempts run out', async () => {
    await text(net.connect(nodes[0].respPort, '127.0.0.1').end('HSET hash f v\r\nQUIT\r\n'));
    const attempt = (rest, options?) => store.transaction(async (tx) => (tx.put('never', 'v'), rest(tx)), options);
    const [error, controller] = [new Error('no'), new AbortController()];
    await expect(attempt(() => Promise.reject(error))).rejects.toBe(error);
    await expect(attempt((tx) => tx.get('hash').catch(() => {}))).rejects.toMatchObject({ code: 'WRONG_TYPE' });
    await expect(attempt(() => controller.abort(error), { signal: controller.signal })).rejects.toBe(error);
    const losing = (tx) => tx.get('rival').then(() => store.increment('rival'));
    await expect(attempt(losing, { attempts: 3 })).rejects.toMatchObject({ code: 'CONFLICT' });
    expect(await texts('never', 'rival')).toEqual([undefined, '3']);
    const over = await store.transaction((tx) => tx);
    expect(() => over.put('never', 'v')).toThrow('The transaction is over');
  });

  test('transfers that race keep the total in every view, and each takes effect once', async () => {
    const accounts = range(4).map((i) => `account/${i}`);
    const transfer = (from, to) =>
      store.transaction(async (tx) => {
        tx.put(from, String(Number((await tx.get(from)) ?? 0) - 1));
        tx.put(to, String(Number((await tx.get(to)) ?? 0) + 1));
      });
    const client = async (i) => {
      for (let round = 0; round < 4; round++) {
        await transfer(accounts[1 + (i % 3)], accounts[0]);
        expect((await texts(...accounts)).reduce((sum, balance) => sum + Number(balance ?? 0), 0)).toBe(0);
      }
    };
    await Promise.all(range(12).map(client));
    expect(await texts(...accounts)).toEqual(['48', '-16', '-16', '-16']);
  });

  test('those of one client that change one key take turns, and so need few runs', async () => {
    const order = () =>
      store.transaction(
        async (tx) => {
          const number = Number((await tx.get('orders')) ?? 0) + 1;
          expect(await tx.get(`order/${number}`)).toBeUndefined();
          tx.put(`order/${number}`, 'placed');
          tx.put('orders', String(number));
          return number - 1;
        },
        { attempts: 4 },
      );
    expect((await Promise.all(range(40).map(order))).sort((a, b) => a - b)).toEqual(range(40));
  });

  test.each(['throws', 'returns'])('so does one that %s before it writes, because it saw two instants', async (way) => {
    const order = (between, last = () => {}) =>
      store.transaction(async (tx) => {
        const number = Number((await tx.get(way)) ?? 0) + 1;
        await between();
        if (await tx.get(`${way}/${number}`)) return way === 'throws' ? Promise.reject(new Error('taken')) : 'taken';
        tx.put(`${way}/${number}`, 'placed');
        tx.put(way, String(number));
        last();
        return number;
      });
    // Two rivals commit between its reads. The third is ready to commit first, and has to wait.
    const rivals = [];
    const meetRival = () =>
      new Promise<void>((ready) => {
        if (rivals.length < 2) rivals.push(order(() => {}).finally(ready));
        else if (rivals.length === 2) rivals.push(order(() => {}, ready));
        else ready();
      });
    expect([await order(meetRival), await Promise.all(rivals)]).toEqual([3, [1, 2, 4]]);
  });

  test('so do its updates', async () => {
    const add = () => store.update('updated', (old) => String(Number(old ?? 0) + 1), { attempts: 3 });
    await Promise.all(range(40).map(add));
    expect(await texts('updated')).toEqual(['40']);
  });

  test('one that has the turn may wait for another on the same key', async () => {
    const append = (letter, meanwhile = async () => {}) =>
      store.transaction(async (tx) => {
        const old = (await tx.get('nested')) ?? '';
        await meanwhile();
        tx.put('nested', old + letter);
      });
    let runs = 0;
    await append('o', async () => void (++runs <= 2 && (await append('i'))));
    expect(await texts('nested')).toEqual(['iio']);
  });

  test('a function that did not await its gets stores none of its writes', async () => {
    const careless = (tx) => {
      tx.put('half/a', 'v');
      tx.get('half/b')
        .then(() => tx.put('half/b', 'v'))
        .catch(() => {});
    };
    await expect(store.transaction(careless)).rejects.toThrow('must await');
    expect(await texts('half/a', 'half/b')).toEqual([undefined, undefined]);
  });

  test('the limits can be reached, and not passed', async () => {
    const keys = range(1000).map((i) => `limit/${i}`);
    const bytes = randomBytes(4 * MiB);
    await store.transaction((tx) => keys.forEach((key, at) => tx.put(key, at === 0 ? bytes : '')));
    const values = await store.getMany(keys);
    expect([values[0].equals(bytes), values[999].length]).toEqual([true, 0]);
    for (const tooMuch of [
      () => store.getMany([...keys, 'more']),
      () => store.transaction((tx) => [...keys, 'more'].forEach((key) => tx.delete(key))),
      () => store.transaction((tx) => (tx.put('more', bytes), tx.put('limit/1', 'v'))),
    ]) {
      await expect(tooMuch()).rejects.toMatchObject({ code: 'TOO_LARGE' });
    }
    expect(await texts('more', 'limit/1')).toEqual([undefined, '']);
  });

  test('getMany gives more than one answer holds', async () => {
    const values = range(6).map(() => randomBytes(MiB));
    await Promise.all(values.map((value, at) => store.put(`large/${at}`, value)));
    const found = await store.getMany(range(6).map((at) => `large/${at}`));
    expect(found.map((value, at) => value.equals(values[at]))).toEqual(Array(6).fill(true));
  });
});

async function post(body, headers = {}) {
  const url = `http://127.0.0.1:${nodes[0].httpPort}/v1/transactions`;
  const response = await fetch(url, {
    method: 'POST',
    body: typeof body === 'string' ? body : JSON.stringify(body),
    headers,
  });
  return { status: response.status, ...(await response.json()) };
}

describe('one request', () => {
  test('checks, gets, puts and deletes over HTTP, and names the check that fails', async () => {
    const { version } = await store.put('h/ä', 'old');
    const request = {
      checks: [
        { key: 'h/new', absent: true },
        { key: 'h/%C3%A4', version },
      ],
      gets: [{ key: 'h/ä' }, { key: 'h/new' }],
      puts: [{ key: 'h/ä', base64: '/w==' }],
      deletes: [{ key: 'h/none' }],
    };
    const answer = await post(`\ufeff${JSON.stringify(request)}\r\n`);
    const entry = await store.getEntry('h/ä');
    expect(entry.value).toEqual(Buffer.of(255));
    expect(answer).toEqual({
      status: 200,
      gets: [{ key: 'h/ä', type: 'string', size: 3, version, value: 'old' }, null],
      puts: [{ key: 'h/ä', version: entry.version }],
      deletes: [{ key: 'h/none', existed: false }],
    });
    const message = `Nothing changed: checks[1] failed, as the key "h/ä" has version ${entry.version}.`;
    expect(await post(request)).toEqual({ status: 412, error: { code: 'CONFLICT', message, check: 1 } });
    expect(await post({})).toEqual({ status: 200, gets: [], puts: [], deletes: [] });
  });

  test('a check takes an ETag as it came, and a key of another type is named', async () => {
    const { headers } = await fetch(`http://127.0.0.1:${nodes[0].httpPort}/v1/keys/x`, { method: 'HEAD' });
    expect((await post({ checks: [{ key: 'x', version: headers.get('etag') }] })).status).toBe(200);
    await expect(store.getMany(['x', 'hash'])).rejects.toThrow('The key "hash" holds a hash');
  });

  const put = { key: 'bad', value: 'v' };
  test.each([
    ['no JSON', '{', 400, 'is JSON'],
    ['no object', 'null', 400, 'at its top'],
    ['a mistyped list', { check: [], puts: [put] }, 400, '"check"'],
    [
      'two lists of checks',
      `{"checks":[{"key":"x","absent":true}],"puts":[${JSON.stringify(put)}],"checks":[]}`,
      400,
      '"checks" twice',
    ],
    ['a check of nothing', { checks: [{ key: 'k' }], puts: [put] }, 400, 'checks[0]: Give either'],
    ['a mistyped ttl', { puts: [{ ...put, ttl: 5 }] }, 400, '"ttl"'],
    ['bad base64', { puts: [{ key: 'bad', base64: 'a b' }] }, 400, 'puts[0].base64'],
    ['a lone surrogate', { puts: [{ ...put, value: '\ud800' }] }, 400, 'lone surrogate'],
    ['an empty key', { puts: [put], gets: [{ key: '' }] }, 400, 'empty'],
    ['two writes of a key', { puts: [put], deletes: [{ key: '%62ad' }] }, 400, 'twice'],
    ['too many keys', { puts: [put], gets: range(1000).map((i) => ({ key: `${i}` })) }, 413, '1000 keys'],
    ['too many bytes', { puts: [{ ...put, value: 'v'.repeat(4 * MiB + 1) }] }, 413, 'writes at most'],
    [
      'a get that would be lost',
      { puts: [put], gets: [{ key: 'limit/0' }], deletes: [{ key: 'limit/0' }] },
      413,
      'no room',
    ],
  ])('one with %s is refused, and changes nothing', async (_, body, status, words) => {
    expect(await post(body)).toMatchObject({ status, error: { message: expect.stringContaining(words) } });
    expect(await store.get('bad')).toBeUndefined();
  });

  test.each([' inline=1', ''])('TRANSACT%s keeps its place among the requests of its connection', async (inline) => {
    const body = JSON.stringify({
      gets: [{ key: 't/a' }],
      puts: [
        { key: 't/a', value: '2' },
        { key: 't/b', value: '2' },
      ],
    });
    const requests = `PUT t/a 1 inline=1\n1TRANSACT ${body.length}${inline}\n${body}GET t/b\nPUT t/b 1 inline=1\n3GET t/a\n`;
    const replies = await text(net.connect(nodes[0].accessPoint.split(':')[1], '127.0.0.1').end(requests));
    expect(replies).toMatch(/"value":"1"\}\],"puts".*\}200 1\r\n2200 0 \w+\r\n200 1\r\n2$/);
    expect(await texts('t/a', 't/b')).toEqual(['2', '3']);
  });
});

// This one is last, because from here on the cluster has users.
test('roles and prefixes bind every key', async () => {
  await store.put('mine/a', 'old');
  const administrator = await box.must(nodes[0], 'user', 'add', 'root', '--role', 'admin');
  const loginOf = async (role) => {
    const args = ['user', 'add', role, '--role', role, '--prefix', 'mine/', '--user', 'root'];
    const { out } = await box.spawnTestclient(nodes[0], args, { env: { RINGSTORE_PASSWORD: administrator } }).done;
    return { authorization: `Basic ${btoa(`${role}:${out}`)}` };
  };
  const [reader, writer] = [await loginOf('read'), await loginOf('write')];
  const puts = [{ key: 'mine/a', value: 'new' }];
  const refused = [
    [{ puts }, reader],
    [{ puts, gets: [{ key: 'x' }] }, writer],
    [{ puts, checks: [{ key: 'x', absent: true }] }, writer],
    [{ puts, deletes: [{ key: 'x' }] }, writer],
  ];
  await until('the writer is known', async () => (await post({}, writer)).status === 200);
  for (const [body, login] of refused) expect((await post(body, login)).status).toBe(403);
  expect((await post({ puts })).status).toBe(401);
  expect((await post({ gets: [{ key: 'mine/a' }, { key: 'mine/b' }] }, reader)).gets).toMatchObject([
    { value: 'old' },
    null,
  ]);
  expect((await post({ puts, deletes: [{ key: 'mine/b' }] }, writer)).status).toBe(200);
});

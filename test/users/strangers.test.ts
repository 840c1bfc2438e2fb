// What a connection can cost the node before it has logged in. The ports' long waits pass only when a test says so.
import { expect, test } from 'vitest';
import { LIMITS } from '../../src/runtime/limits.js';
import { sha256 } from '../../src/users/user-table.js';
import { exchange, memoryApis, wire } from '../ports/memory-apis.js';

const userOf = (name, role, prefixes = []) => ({
  name,
  role,
  prefixes,
  hash: sha256(`${name}-secret`).toString('hex'),
});
const get = (name?) =>
  `GET /v1/keys/a HTTP/1.1\r\nHost: node\r\n${name ? `Authorization: Basic ${btoa(`${name}:${name}-secret`)}\r\n` : ''}\r\n`;
const set = (bytes) => `*3\r\n$3\r\nSET\r\n$1\r\na\r\n$${bytes}\r\n${'x'.repeat(bytes)}\r\n`;

async function apisWithUsers() {
  const apis = await memoryApis();
  apis.users.merge({ users: [userOf('root', 'admin'), userOf('shop', 'write', ['shop/'])] });
  return apis;
}

test.each(['httpPort', 'respPort'])('at %s, a silent stranger is dropped after a few seconds', async (port) => {
  const apis = await apisWithUsers();
  const line = await wire(apis[port]);
  await apis.clock.waitsFor(LIMITS.loginMs);
  apis.clock.skip(LIMITS.loginMs);
  expect(await line.closed).toBe('');
});

test('whoever has logged in may stay', async () => {
  const apis = await apisWithUsers();
  const line = await wire(apis.respPort);
  line.send('AUTH root-secret\r\n');
  await line.hears('+OK');
  apis.clock.skip(LIMITS.loginMs);
  line.send('PING\r\n');
  await line.hears('+PONG');
});

test('a stranger is cut off after a few kB or a few requests, and a login in front of them lets any amount pass', async () => {
  const { respPort, httpPort, memory } = await apisWithUsers();
  const [long, many, head] = [await wire(respPort), await wire(respPort), await wire(httpPort)];
  long.send(set(1_000_000).slice(0, LIMITS.strangerBytes + 1));
  many.send('GET a\r\n'.repeat(1000));
  head.send(`GET / HTTP/1.1\r\nCookie: ${'x'.repeat(LIMITS.strangerBytes)}`);
  expect(await long.closed).toMatch(/^-NOAUTH [^\n]*\n$/);
  expect((await many.closed).match(/-NOAUTH/g)).toHaveLength(LIMITS.strangerRequests + 1);
  expect(await head.closed).toBe('');
  expect(memory.calls).toEqual([]);

  expect(await exchange(respPort, `AUTH root root-secret\r\n${set(1_000_000)}`)).toBe('+OK\r\n+OK\r\n');
});

test('a length that strangers declare takes no memory from users', async () => {
  const { respPort } = await apisWithUsers();
  for (let count = 0; count < 4; count++) {
    const line = await wire(respPort);
    line.send(`PING\r\n${set(16_000_000).slice(0, 100)}`);
    await line.hears('-NOAUTH');
  }
  expect(await exchange(respPort, `AUTH root-secret\r\n${set(100_000)}`)).toBe('+OK\r\n+OK\r\n');
});

test('an upload gets its 401 without a login, and passes with one', async () => {
  const { url } = await apisWithUsers();
  const put = async (headers) =>
    (await fetch(`${url}/v1/keys/a`, { method: 'PUT', body: Buffer.alloc(3_000_000), headers })).status;
  expect([await put({}), await put({ authorization: `Basic ${btoa('root:root-secret')}` })]).toEqual([401, 200]);
});

test('each HTTP request on a connection is judged by its own header', async () => {
  const { httpPort } = await apisWithUsers();
  const answers = await exchange(httpPort, get('root') + get('shop') + get('root') + get() + get('root'));
  expect(answers.match(/(?<=HTTP\/1.1 )\d+/g)).toEqual(['404', '403', '404', '401']);
});

test('the answers to wrong secrets come later and later', async () => {
  const { respPort, clock } = await apisWithUsers();
  const [waits, after] = [[], clock.after];
  clock.after = (ms, action) => (waits.push(ms), after(ms, action));
  expect((await exchange(respPort, 'AUTH wrong\r\n'.repeat(3))).match(/-WRONGPASS/g)).toHaveLength(3);
  expect(waits).toEqual(expect.arrayContaining([1, 2, 3].map((nth) => nth * LIMITS.failedLoginMs)));
});

test('requests behind a second login wait for those before it, and have the new rights', async () => {
  const { respPort, memory } = await apisWithUsers();
  memory.before = (operation) => operation === 'put' && new Promise((resolve) => setTimeout(resolve, 20));
  const answers = await exchange(
    respPort,
    'AUTH root-secret\r\nSET shop/a 1\r\nAUTH shop-secret\r\nGET shop/a\r\nGET b\r\n',
  );
  expect(answers).toMatch(/^(\+OK\r\n){3}\$1\r\n1\r\n-NOPERM /);
});

test('the first user ends the connections of an open cluster, which until then ignores a Basic header', async () => {
  const { respPort, httpPort, users } = await memoryApis();
  const [redis, http] = [await wire(respPort), await wire(httpPort)];
  redis.send('PING\r\n');
  http.send(get('proxy'));
  await Promise.all([redis.hears('+PONG'), http.hears('No such key')]);
  users.merge({ users: [userOf('root', 'admin')] });
  expect(await Promise.all([redis.closed, http.closed])).toEqual(['', '']);
});

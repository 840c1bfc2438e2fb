import { expect, test } from 'vitest';
import { rawRedis } from '../ports/raw-redis.js';
import { sandbox } from '../support/sandbox.js';

test('roles and prefixes bind transactions, scripts and the commands on all keys', async () => {
  const box = await sandbox();
  const [node] = await box.cluster(1, { apis: true });
  const password = await box.must(node, 'user', 'add', 'root', '--role', 'admin');
  const env = { RINGSTORE_USER: 'root', RINGSTORE_PASSWORD: password };
  async function loggedIn(user, role?) {
    const adding = ['user', 'add', user, '--role', role, '--prefix', 'shop/'];
    const secret = role ? (await box.spawnTestclient(node, adding, { env }).done).out : password;
    const send = await rawRedis(node.respPort);
    expect(await send(['AUTH', user, secret])).toEqual(['+OK']);
    return send;
  }
  const [root, shop, guest] = await Promise.all([
    loggedIn('root'),
    loggedIn('shop', 'write'),
    loggedIn('guest', 'read'),
  ]);
  const denied = expect.stringMatching(/^-NOPERM/);
  const discarded = expect.stringMatching(/^-EXECABORT/);
  await root('MSET bank/a 1 bank/b 2 zoo 3', 'HSET shop/a f v');

  expect(await guest('KEYS *', 'DBSIZE', 'RANDOMKEY')).toEqual([['*', '$shop/a'], ':1', '$shop/a']);
  expect((await guest('WATCH shop/a', 'MULTI', 'HGET shop/a f', 'EXEC'))[3]).toEqual(['*', '$v']);
  expect(await guest('FLUSHALL', 'HDEL shop/a f', 'WATCH bank/a')).toEqual([denied, denied, denied]);
  expect(await guest('MULTI', 'DEL shop/a', 'EXEC')).toEqual(['+OK', denied, discarded]);
  expect((await shop('MULTI', 'SET shop/b 1', 'GET zoo', 'EXEC', 'EXISTS shop/b')).slice(2)).toEqual([
    denied,
    discarded,
    ':0',
  ]);

  expect(await shop('RENAME shop/a bank/c', 'COPY zoo shop/z', 'SUNION shop/s zoo', 'MGET shop/a zoo')).toEqual(
    Array(4).fill(denied),
  );
  expect(await guest('SUNION shop/s shop/t', 'SUNIONSTORE shop/s shop/t')).toEqual([['*'], denied]);

  const script = (source, ...keys) => ['EVAL', source, keys.length, ...keys];
  const [own, other] = ["return redis.call('type', KEYS[1])", "return redis.call('get', 'zoo')"];
  const undeclared = expect.stringMatching(/has not declared/);
  expect(await guest(script(own, 'shop/a'), script('return 1'), 'SCRIPT FLUSH')).toEqual([denied, denied, denied]);
  expect(await shop(script(own, 'shop/a'), script(own, 'zoo'))).toEqual(['+hash', denied]);
  expect(await shop(script(other, 'shop/a'), script(other))).toEqual([undeclared, undeclared]);

  expect(await shop('FLUSHALL', 'DBSIZE', 'RANDOMKEY')).toEqual(['+OK', ':0', 'nil']);
  expect(await root('KEYS *')).toEqual([['*', '$bank/a', '$bank/b', '$zoo']]);
});

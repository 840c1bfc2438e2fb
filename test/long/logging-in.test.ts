// Real nodes with certificates, and the clients that people use.
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/index.js';
import { writeCredentials } from '../../src/node/credential-folders.js';
import { launchBrowser } from '../support/browser.js';
import { sharedSandbox, until } from '../support/sandbox.js';
import { overTls } from '../users/tls-clients.js';

const box = await sharedSandbox();
const certs = join(box.dir, 'certs');
await box.store('certs', certs, '127.0.0.2', '127.0.0.3', '127.0.0.4', '--client', 'ada');
const nodes = await box.cluster(3, { certs, apis: true, ownIp: true });
const [first, second, third] = nodes;
const ca = fs.readFileSync(join(certs, 'client/ca.pem'));
const trust = join(box.file('trust/ca.pem', ca), '..');
const apisOf = (node) => overTls(node, { ca });

const asUser = (user, password, ...args) =>
  box.spawnTestclient(second.accessPoint, args, {
    input: 'a value',
    env: { RINGSTORE_CERTS: trust, RINGSTORE_USER: user, RINGSTORE_PASSWORD: password },
  }).done;
const withCertificate = (folder, node, ...args) =>
  box.testclient(node.accessPoint, ...args, '--certs', join(certs, folder));

test('while there is no user, a connection needs a certificate', async () => {
  expect(await apisOf(first).native('PING\r\n')).toMatch(/^403 No certificate was shown/);
});

test('a user logs in at every port and node, with nothing but ca.pem', async () => {
  const secret = await box.must(first, 'user', 'add', 'shop', '--role', 'write', '--prefix', 'shop/', '--prefix', 'é');
  expect(secret).toMatch(/^[0-9a-f]{64}$/);
  expect(await asUser('shop', secret, 'put', '-', '--key', 'shop/a')).toMatchObject({ code: 0 });
  expect(await asUser('shop', secret, 'get', '--key', 'bank/a')).toMatchObject({
    code: 4,
    err: expect.stringContaining('only names that begin with "shop/" or "é", not "bank/a"'),
  });

  const store = await box.connect([third], { certs: trust, user: 'shop', password: secret });
  const large = Buffer.alloc(3_000_000, 7);
  await store.put('shop/large', large);
  expect([String(await store.get('shop/a')), large.equals(await store.get('shop/large'))]).toEqual(['a value', true]);

  expect(await apisOf(third).http('GET', '/v1/keys/shop/a', { auth: `shop:${secret}` })).toMatchObject({
    status: 200,
    body: 'a value',
  });
  for (const login of [{ username: 'shop', password: secret }, { password: secret }]) {
    const redis = new Redis({ host: '127.0.0.3', port: second.respPort, tls: { ca }, ...login });
    onTestFinished(() => redis.disconnect());
    expect(await redis.get('shop/a')).toBe('a value');
  }
  expect(await apisOf(first).resp(`HELLO 3 AUTH default ${secret}\r\nGET shop/none\r\n`)).toMatch(/^%7.*_\r\n$/s);
  expect(await box.must(third, 'user', 'list')).toBe('shop  write  "shop/"  "é"');

  // A client that shows a certificate and logs in is that user, and a wrong secret does not leave it an administrator.
  const both = { certs: join(certs, 'client'), user: 'shop' };
  await expect((await box.connect([first], { ...both, password: secret })).get('bank/a')).rejects.toThrow('only names');
  await expect(connect(first.accessPoint, { ...both, password: 'wrong' })).rejects.toMatchObject({
    code: 'NOT_ALLOWED',
  });
  for (const { stderrFile, folder } of nodes) {
    expect(fs.readFileSync(stderrFile, 'utf8') + fs.readFileSync(join(folder, 'users'), 'utf8')).not.toContain(secret);
  }
});

test('a secret as a file holds it works in the library and at every port, and an S3 key at none', async () => {
  const saved = `\uFEFF${await box.must(first, 'user', 'add', 'filed', '--role', 'read')}\r\n`;
  const apis = apisOf(second);
  const store = await box.connect([first], { certs: trust, user: 'filed\n', password: saved });
  expect(await store.get('none')).toBeUndefined();
  expect(await apis.http('GET', '/v1/keys/none', { auth: `filed:${saved}` })).toMatchObject({ status: 404 });
  const redis = new Redis({ host: '127.0.0.3', port: second.respPort, tls: { ca }, password: saved });
  onTestFinished(() => redis.disconnect());
  expect(await redis.get('none')).toBeNull();

  const [, id, secret] = /^(RS[0-9A-F]{18}) ([0-9a-f]{64})$/.exec(await box.must(first, 'user', 's3-key', 'filed'));
  expect(await apis.http('GET', '/v1/keys/none', { auth: `${id}:${secret}` })).toMatchObject({ status: 401 });
  await box.must(first, 'user', 'remove', 'filed');
});

test('a node that was frozen during a removal does not run the requests that waited for it', async () => {
  const secret = await box.must(first, 'user', 'add', 'eve', '--role', 'write');
  const eve = await box.connect([third], { certs: trust, user: 'eve', password: secret });
  await eve.put('frozen', 'true');
  const socket = tls.connect({ host: '127.0.0.4', port: third.respPort, ca }).on('error', () => {});
  socket.write(`AUTH eve ${secret}\r\n`);
  await once(socket, 'data');
  process.kill(third.pid, 'SIGSTOP');
  try {
    await until('it is seen down', async () => (await first.state()).members.some(({ up }) => !up));
    await box.must(first, 'user', 'remove', 'eve');
    await new Promise((sent) => socket.write('SET frozen forged\r\n', sent));
  } finally {
    process.kill(third.pid, 'SIGCONT');
  }
  await once(socket.resume(), 'close');
  expect(await box.must(first, 'get', '--key', 'frozen')).toBe('true');
});

test("a wrong secret, or another user's name, is refused in each port's own words, and counted", async () => {
  const secret = await box.must(first, 'user', 'add', 'guest', '--role', 'read');
  const before = (await second.state()).access.failedLogins;
  const apis = apisOf(second);
  const [native, resp, http, command] = await Promise.all([
    apis.native(`AUTH shop ${secret}\r\nRING\r\n`),
    apis.resp('AUTH guest wrong\r\nGET a\r\n'),
    apis.http('GET', '/', { auth: 'guest:' }),
    asUser('guest', 'wrong', 'state'),
  ]);
  expect(native).toMatch(/^403 NOT_ALLOWED The user name or the secret is wrong[^\n]*\n$/);
  expect(resp).toMatch(/^-WRONGPASS .*\r\n-NOAUTH /);
  expect(http).toMatchObject({ status: 401, headers: { 'www-authenticate': expect.stringMatching(/^Basic /) } });
  expect(command).toMatchObject({ code: 4, err: expect.stringContaining('secret is wrong') });
  expect((await apis.http('GET', '/metrics', { auth: `guest:${secret}` })).body).toContain(
    `ringstore_failed_logins_total ${before + 4}\n`,
  );
  expect(await box.must(second, 'state')).toMatch(/access +2 users, 0 revoked certificates, \d+ failed logins? at/);
  expect(await apis.native('PEER 1 any 127.0.0.9:1\r\n')).toMatch(/^403 .*cannot act as a node/);
});

test('the status page opens in a browser that is asked for the secret, or has it in the address', async (context) => {
  const browser = await launchBrowser(context);
  onTestFinished(() => browser.close());
  const password = await box.must(first, 'user', 'add', 'viewer', '--role', 'read', '--prefix', 'shop/');
  for (const [login, httpCredentials] of [['', { username: 'viewer', password }], [`viewer:${password}@`]]) {
    const page = await browser.newPage({ ignoreHTTPSErrors: true, httpCredentials });
    page.setDefaultTimeout(90_000);
    await page.goto(`https://${login}127.0.0.2:${first.httpPort}/`);
    expect(await page.locator('#figures dt:text-is("Users") + dd').textContent()).toMatch(/^[1-9]$/);
  }
});

/** Resolves, once the node has answered, to a promise that it closes the connection. */
async function held(node, port, opening, options) {
  const socket = tls.connect({ host: node.plan.address.host, port, ca, ...options }).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  socket.write(opening);
  expect(String((await once(socket, 'data'))[0])).toMatch(/^(200|\+OK|\+PONG|HTTP\/1.1 200)/);
  return socket.resume();
}

test('removing a user closes its connections at every port, and nobody else is disturbed', async () => {
  const secret = await box.must(first, 'user', 'add', 'temp', '--role', 'write');
  const basic = Buffer.from(`temp:${secret}`).toString('base64');
  const sockets = await Promise.all([
    held(second, second.plan.address.port, `AUTH temp ${secret}\r\nPUT unfinished 5000000\r\n`, {}),
    held(third, third.respPort, `AUTH temp ${secret}\r\n`, {}),
    held(third, third.httpPort, `GET /healthz HTTP/1.1\r\nHost: n\r\nAuthorization: Basic ${basic}\r\n\r\n`, {}),
  ]);
  const bystander = await held(third, third.respPort, 'PING\r\n', keyIn('client'));
  const store = await box.connect([second], { certs: trust, user: 'temp', password: secret });

  await box.must(first, 'user', 'remove', 'temp');
  await until('the connections close', () => sockets.every((socket) => socket.closed), { timeoutMs: 20_000 });
  await expect(store.get('a')).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
  expect(bystander.closed).toBe(false);
  expect(await box.testclient(first, 'user', 'remove', 'temp')).toMatchObject({ code: 1 });
});

const keyIn = (folder) => ({
  cert: fs.readFileSync(join(certs, folder, 'cert.pem')),
  key: fs.readFileSync(join(certs, folder, 'key.pem')),
});

test('a revoked certificate loses its connections and is refused, also by a node that restarts alone', async () => {
  const ada = join(certs, 'clients/ada/cert.pem');
  const socket = await held(third, third.respPort, 'PING\r\n', keyIn('clients/ada'));
  for (const [file, reason] of [
    [ada, 'the certificate that you are using'],
    [join(certs, '127.0.0.2/cert.pem'), "this node's own"],
    [join(certs, 'client/ca.pem'), "an authority's"],
  ]) {
    expect(await withCertificate('clients/ada', first, 'revoke', file)).toMatchObject({
      code: 4,
      err: expect.stringContaining(reason),
    });
  }
  const two = box.file('two.pem', Buffer.concat([keyIn('clients/ada').cert, keyIn('127.0.0.4').cert]));
  expect(await box.testclient(first, 'revoke', two)).toMatchObject({
    code: 2,
    err: expect.stringContaining('several holders'),
  });
  // Ada keeps the certificate that she had before two renewals.
  fs.cpSync(join(certs, 'clients/ada'), join(certs, 'laptop'), { recursive: true });
  for (let i = 0; i < 2; i++) await writeCredentials(certs, [], true, ['ada']);
  expect(await withCertificate('laptop', first, 'revoke', ada)).toMatchObject({ code: 4 });
  await box.must(first, 'revoke', ada);
  await until('the connection closes', () => socket.closed);
  expect((await first.state()).access.revokedCertificates).toBe(3);

  await Promise.all(nodes.map((node) => node.kill()));
  await third.start();
  expect(await withCertificate('clients/ada', third, 'state')).toMatchObject({
    code: 4,
    err: expect.stringContaining('was revoked'),
  });
  await Promise.all([first.start(), second.start()]);
  await box.settled(nodes);
});

test('a node whose certificate is revoked is cut off in both directions', async () => {
  await box.must(first, 'revoke', join(certs, '127.0.0.4/cert.pem'));
  await box.settled([first, second], [third]);
  await until('it sees the others down', async () => (await third.state()).members.filter(({ up }) => up).length === 1);
});

test('the library sends no secret to a server whose key the cluster, or a list beside ca.pem, calls revoked', async () => {
  const login = { user: 'careful', password: await box.must(first, 'user', 'add', 'careful', '--role', 'read') };
  const heard = [];
  const server = tls.createServer(keyIn('127.0.0.4'), (socket) => socket.on('data', (data) => heard.push(data)));
  await once(server.listen(0, '127.0.0.4'), 'listening');
  onTestFinished(() => void server.close());
  const address = `127.0.0.4:${server.address().port}`;

  const store = await box.connect([first], { certs: trust, ...login });
  await expect(store.node(address).state()).rejects.toThrow('revoked');
  box.file('listed/ca.pem', ca);
  const list = box.file('listed/revoked.pem', fs.readFileSync(join(certs, '127.0.0.4/cert.pem')));
  await expect(connect(address, { certs: join(list, '..'), ...login })).rejects.toThrow('revoked');
  expect(heard).toEqual([]);
});

test('no error repeats a secret that is typed in the wrong place', async () => {
  const secret = 'c0ffee'.repeat(10) + 'c0de';
  const url = `rediss://shop:${secret}@${first.accessPoint}`;
  const said = await Promise.all([
    ...[url, `shop:${secret}@localhost:1`, secret].map((node) => connect(node).catch(({ message }) => message)),
    ...[[url], ['state', `--password=${secret}`], ['user', 'remove', secret], ['state', '--consistency', url]].map(
      async (args) => (await withCertificate('client', first, ...args)).err,
    ),
  ]);
  for (const message of said) expect(message).toMatch(/^(?!.*c0ffee).+/s);
});

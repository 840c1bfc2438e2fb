// restic's REST protocol, request by request. test/long/restic.test.ts runs restic itself.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { StoreError } from '../../src/runtime/errors.js';
import { sha256 } from '../support/data.js';
import { exchange, memoryApis } from './memory-apis.js';

const VERSION_2 = { accept: 'application/vnd.x.restic.rest.v2' };

async function opened() {
  const apis = await memoryApis();
  const ask = (method, path, body?, headers?) => fetch(`${apis.url}/v1/restic/${path}`, { method, headers, body });
  const status = async (...request) => (await ask(...request)).status;
  const save = async (folder, body) => expect(await status('POST', `${folder}/${sha256(body)}`, body)).toBe(200);
  return { ...apis, ask, status, save };
}

test('a file is the key of its path, and is read whole, in part, or for its size', async () => {
  const { ask, status, save, memory } = await opened();
  for (const body of [randomBytes(100), randomBytes(3_000_000)]) {
    const path = `team/my%20laptop/data/${sha256(body)}`;
    expect(await status('HEAD', path)).toBe(404);
    await save('team/my%20laptop/data', body);
    await save('team/my%20laptop/data', body);
    expect([...memory.records.keys()]).toEqual([`restic/team/my laptop/data/${sha256(body)}`]);
    expect((await ask('HEAD', path)).headers.get('content-length')).toBe(String(body.length));
    expect(sha256(Buffer.from(await (await ask('GET', path)).arrayBuffer()))).toBe(sha256(body));
    const part = await ask('GET', path, undefined, { range: 'bytes=10-19' });
    expect([part.status, Buffer.from(await part.arrayBuffer())]).toEqual([206, body.subarray(10, 20)]);
    expect([await status('DELETE', path), await status('DELETE', path), await status('GET', path)]).toEqual([
      200, 200, 404,
    ]);
  }
});

test('an upload whose SHA-256 is not its name is refused, and replaces nothing', async () => {
  const { ask, save, memory } = await opened();
  await save('r/index', 'good');
  for (const body of ['', 'bad', randomBytes(3_000_000)]) {
    const response = await ask('POST', `r/index/${sha256('good')}`, body);
    expect([response.status, (await response.json()).error.message]).toEqual([
      400,
      expect.stringContaining(sha256(body)),
    ]);
  }
  expect([...memory.records.values()].map(({ bytes }) => String(bytes))).toEqual(['good']);
});

test('a config is never replaced', async () => {
  const { ask, status } = await opened();
  expect([await status('POST', 'r/config', 'first'), await status('POST', 'r/config', 'second')]).toEqual([200, 403]);
  expect(await (await ask('GET', 'r/config')).text()).toBe('first');
});

test('a config that is too large is refused, and the connection serves on', async () => {
  const { httpPort, memory } = await opened();
  const size = 4 * 1024 * 1024;
  const upload = `POST /v1/restic/r/config HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: ${size}\r\n\r\n`;
  const next = 'GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n';
  const answers = await exchange(httpPort, upload + 'x'.repeat(size) + next);
  expect(answers.match(/HTTP\/1\.1 \d+/g)).toEqual(['HTTP/1.1 413', 'HTTP/1.1 200']);
  expect(memory.records.size).toBe(0);
});

test('of two inits only one gets as far as its key file', async () => {
  const { status, save, memory } = await opened();
  const create = () => status('POST', 'r/?create=true');
  const addKey = (body) => status('POST', `r/keys/${sha256(body)}`, body);
  expect([await create(), await create()]).toEqual([200, 403]);

  // The first stands still until its claim has expired, and the second finishes.
  memory.records.get('restic/r/init').expiresAt = 1;
  expect([await create(), await addKey('second'), await addKey('second')]).toEqual([200, 200, 200]);
  expect([await status('POST', 'r/config', 'c'), await status('POST', 'r/config', 'c')]).toEqual([200, 200]);
  expect([await addKey('first'), await create()]).toEqual([403, 403]);
  expect([...memory.records.keys()].sort()).toEqual(['restic/r/config', `restic/r/keys/${sha256('second')}`]);

  await save('r/locks', 'key add holds a lock');
  expect(await addKey('another password')).toBe(200);
  await status('DELETE', 'r/config');
  expect(await create()).toBe(403);
});

test('a listing has all files of the folder and nothing else, in either version', async () => {
  const { ask, save, memory } = await opened();
  const bodies = Array.from({ length: 8 }, (_, size) => 'x'.repeat(size));
  for (const body of bodies) await save('r/data', body);
  for (const folder of ['r/keys', 'r2/data', 'r/r/data']) await save(folder, 'other');
  for (const name of ['!1', '!2', '!3', '!4', 'z1', 'z2', 'z3', 'z4'])
    memory.records.set(`restic/r/data/${name}`, { bytes: Buffer.of() });
  const files = bodies
    .map((body) => ({ name: sha256(body), size: body.length }))
    .sort((a, b) => a.name.localeCompare(b.name));

  const [first, second] = [await ask('GET', 'r/data/'), await ask('GET', 'r/data/', undefined, VERSION_2)];
  expect([first.headers.get('content-type'), await first.json()]).toEqual([
    'application/vnd.x.restic.rest.v1',
    files.map(({ name }) => name),
  ]);
  expect([second.headers.get('content-type'), await second.json()]).toEqual([VERSION_2.accept, files]);
  expect(await (await ask('GET', 'r/locks/', undefined, VERSION_2)).json()).toEqual([]);
  expect(memory.calls.filter(({ operation, key }) => operation === 'get' && key.includes('/data/'))).toEqual([]);
});

test('a failure never passes for a missing file or a short listing', async () => {
  const { ask, status, save, memory } = await opened();
  for (const body of 'abcdefgh') await save('r/data', body);
  let operationsLeft = 0;
  memory.before = () => {
    if (operationsLeft-- <= 0) throw new StoreError('UNAVAILABLE', 'No quorum.');
  };
  expect([await status('HEAD', 'r/config'), await status('GET', 'r/data/')]).toEqual([503, 503]);
  operationsLeft = 2;
  await expect(ask('GET', 'r/data/', undefined, VERSION_2).then((response) => response.text())).rejects.toThrow();
});

test('a path that restic would not send is refused, and changes nothing', async () => {
  const { httpPort, status, memory } = await opened();
  const name = sha256('');
  const paths = [
    '',
    '/',
    '/config',
    '//config',
    '/../config',
    '/r/%2e%2e/config',
    '/r/%zz/config',
    '/r/',
    '/r/data/',
    '/r/data/short',
  ];
  paths.push(
    `/r/data/${name.toUpperCase()}`,
    `/r/data/e3/${name}`,
    `/r/config/${name}`,
    `/r/other/${name}`,
    '/r/data/?create=true',
  );
  for (const path of paths) {
    const answer = await exchange(httpPort, `POST /v1/restic${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n`);
    expect(answer, path).toMatch(/^HTTP\/1.1 400 /);
  }
  expect(await status('POST', `${'r'.repeat(1024)}/config`)).toBe(413);
  expect([await status('DELETE', 'r/'), await status('DELETE', 'r/data/'), await status('PUT', 'r/config')]).toEqual([
    501, 501, 405,
  ]);
  expect(memory.calls).toEqual([]);
});

import { createHash, randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { Admission } from '../../src/api/connection/admission.js';
import { openApi } from '../../src/api/api.js';
import { lastResponse } from '../../src/api/http/errors.js';
import { until } from '../../src/drill/until.js';
import { systemClock } from '../../src/runtime/clock.js';
import { StoreError } from '../../src/runtime/errors.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { exchange, levelsOff, memoryApis, wire } from './memory-apis.js';

const MiB = 1024 * 1024;
const head = (line, ...headers) => [`${line} HTTP/1.1`, 'Host: 127.0.0.1', ...headers, '', ''].join('\r\n');
const statusesIn = (text) => [...text.matchAll(/HTTP\/1\.1 (\d+)/g)].map(([, status]) => Number(status));

async function opened() {
  const apis = await memoryApis();
  const ask = (method, path, headers?, body?) => fetch(apis.url + path, { method, headers, body });
  return { ...apis, ask, put: (key, body) => ask('PUT', `/v1/keys/${key}`, {}, body) };
}

describe('values', () => {
  test('are bytes whatever their Content-Type claims, and come back so that no browser runs them', async () => {
    const { ask } = await opened();
    for (const type of ['application/json', 'text/html', 'application/x-www-form-urlencoded', 'no type at all']) {
      expect((await ask('PUT', '/v1/keys/a.html', { 'content-type': type }, `<script>${type}`)).status).toBe(200);
      const response = await ask('GET', '/v1/keys/a.html');
      expect(await response.text()).toBe(`<script>${type}`);
      expect(Object.fromEntries(response.headers)).toMatchObject({
        'content-type': 'application/octet-stream',
        'content-disposition': 'attachment',
        'x-content-type-options': 'nosniff',
        'content-security-policy': expect.stringContaining('sandbox'),
      });
    }
  });

  test('a key is all of the path, decoded once and not tidied', async () => {
    const { httpPort, memory } = await opened();
    const paths = ['a/b//c/', '../state', 'a+b%20%2541%3F;x', '%FF%00', '%E9'.repeat(1024), 'key', '/'];
    for (const path of paths) expect(statusesIn(await exchange(httpPort, head(`PUT /v1/keys/${path}`)))).toEqual([200]);
    expect([...memory.records.keys()]).toEqual([
      'a/b//c/',
      '../state',
      'a+b %41?;x',
      '\xff\0',
      '\xe9'.repeat(1024),
      'key',
      '/',
    ]);
  });

  test('a whole URL as the target, which proxies send, names the same key as its path', async () => {
    const { httpPort, memory } = await opened();
    const status = async (line) => statusesIn(await exchange(httpPort, head(line)))[0];
    expect(await status('PUT http://127.0.0.1:8001/v1/keys/key')).toBe(200);
    expect(await status('PUT HTTP://[::1]/v1/keys/a//../%FF@b?ttl=1h')).toBe(200);
    expect(await status('GET http://localhost/v1/keys/key')).toBe(200);
    expect(await status('GET http://localhost')).toBe(200);
    expect(await status('PUT http://rebound.example.com/v1/keys/key')).toBe(403);
    for (const target of ['ftp://localhost/v1/keys/key', 'http://me@localhost/v1/keys/key', '/v1/%6Beys/key']) {
      expect([target, await status(`PUT ${target}`)]).toEqual([target, 400]);
    }
    expect([...memory.records.keys()]).toEqual(['key', 'a//../\xff@b']);
  });

  test('a transfer coding other than chunked is refused, and the connection stays usable', async () => {
    const { httpPort, memory } = await opened();
    const put = (key, ...codings) =>
      `${head(`PUT /v1/keys/${key}`, ...codings.map((coding) => `Transfer-Encoding: ${coding}`))}1\r\nx\r\n0\r\n\r\n`;
    const requests = put('a', 'gzip, chunked') + put('b', 'deflate', 'chunked') + put('c', 'Chunked');
    expect(statusesIn(await exchange(httpPort, requests))).toEqual([501, 501, 200]);
    expect([...memory.records.keys()]).toEqual(['c']);
  });

  test('POST stores under the hash, and options reach the store', async () => {
    const { ask, memory } = await opened();
    const key = createHash('sha256').update('hello').digest('hex');
    const posted = await ask('POST', '/v1/keys?ttl=10m&consistency=all', {}, 'hello');
    expect([posted.status, posted.headers.get('location'), await posted.json()]).toEqual([
      201,
      `/v1/keys/${key}`,
      { key },
    ]);
    await ask('PUT', '/v1/keys/k?ttl=1500');
    await ask('GET', '/v1/keys/k?consistency=one');
    expect(memory.calls).toMatchObject([
      { ttlMs: 600_000, consistency: 'all' },
      { ttlMs: 1500 },
      { consistency: 'one' },
    ]);
  });

  test.for([10, 100_000])('ETag, conditions, Range and HEAD on %i bytes', async (size) => {
    const { ask, put } = await opened();
    const value = randomBytes(size);
    const stale = (await put('k', 'earlier')).headers.get('etag');
    const etag = (await put('k', value)).headers.get('etag');
    const cases = [
      [{}, 200, 0, size],
      [{ 'if-none-match': `"x", W/${etag}` }, 304],
      [{ 'if-none-match': stale }, 200, 0, size],
      [{ 'if-match': stale }, 412],
      [{ range: 'bytes=2-4', 'if-match': etag }, 206, 2, 5],
      [{ range: 'bytes=3-', 'if-range': etag }, 206, 3, size],
      [{ range: 'bytes=3-', 'if-range': stale }, 200, 0, size],
      [{ range: 'bytes=-4' }, 206, size - 4, size],
      [{ range: 'bytes=-999999' }, 206, 0, size],
      [{ range: 'bytes=1-999999' }, 206, 1, size],
      [{ range: `bytes=${size}-` }, 416],
      [{ range: 'bytes=-0' }, 416],
      [{ range: 'bytes=4-2' }, 200, 0, size],
      [{ range: 'bytes=0-1,4-5' }, 200, 0, size],
    ];
    for (const [headers, status, start, end] of cases) {
      const response = await ask('GET', '/v1/keys/k', headers);
      const body = Buffer.from(await response.arrayBuffer());
      const range = { 206: `bytes ${start}-${end - 1}/${size}`, 416: `bytes */${size}` }[status] ?? null;
      expect([headers, response.status, response.headers.get('content-range')]).toEqual([headers, status, range]);
      if (status < 400) expect(response.headers.get('etag')).toBe(etag);
      if (status < 300) expect(body.equals(value.subarray(start, end))).toBe(true);
    }
    for (const asked of [{}, { range: 'bytes=2-4' }, { range: `bytes=${size}-` }]) {
      const { status, headers } = await ask('HEAD', '/v1/keys/k', asked);
      expect([status, headers.get('content-length'), headers.get('content-range')]).toEqual([200, String(size), null]);
    }
  });

  test('pipelined requests take effect in order', async () => {
    const { httpPort, memory } = await opened();
    memory.before = (operation) => operation === 'put' && new Promise((resolve) => setImmediate(resolve));
    const round = `${head('PUT /v1/keys/k', 'Content-Length: 1')}v${head('GET /v1/keys/k')}${head('DELETE /v1/keys/k')}${head('HEAD /v1/keys/k')}`;
    expect(statusesIn(await exchange(httpPort, round.repeat(500)))).toEqual(
      Array(500).fill([200, 200, 204, 404]).flat(),
    );
  });
});

describe('errors', () => {
  test('are JSON with a code and the reason, and store nothing', async () => {
    const { ask, memory } = await opened();
    const cases = [
      [404, 'NOT_FOUND', /No such path/, 'GET', '/nowhere'],
      [405, 'MALFORMED', /takes GET, HEAD, not PUT/, 'PUT', '/metrics'],
      [405, 'MALFORMED', /takes GET, HEAD, POST, not PUT/, 'PUT', '/v1/keys/'],
      [405, 'MALFORMED', /not PATCH/, 'PATCH', '/v1/keys/k'],
      [400, 'MALFORMED', /path is not valid/, 'GET', '/%zz'],
      [400, 'MALFORMED', /%25/, 'PUT', '/v1/keys/100%'],
      [413, 'TOO_LARGE', /may have 1024/, 'PUT', `/v1/keys/${'k'.repeat(1025)}`],
      [431, 'TOO_LARGE', /headers may have/, 'PUT', `/v1/keys/${'k'.repeat(20_000)}`],
      [400, 'MALFORMED', /"tll" is not a parameter/, 'PUT', '/v1/keys/k?tll=1s'],
      [400, 'MALFORMED', /not a time/, 'PUT', '/v1/keys/k?ttl=0'],
      [400, 'MALFORMED', /one, quorum or all/, 'GET', '/v1/keys/k?consistency=two'],
      [403, 'NOT_ALLOWED', /needs a key/, 'POST', '/v1/keys', { 'if-none-match': '*' }],
      [403, 'NOT_ALLOWED', /whole value/, 'PUT', '/v1/keys/k', { 'content-range': 'bytes 5-9/10' }],
      [400, 'MALFORMED', /double quotes/, 'DELETE', '/v1/keys/k', { 'if-match': '1' }],
    ];
    for (const [status, code, reason, ...request] of cases) {
      const response = await ask(...request);
      expect([response.status, await response.json()]).toEqual([
        status,
        { error: { code, message: expect.stringMatching(reason) } },
      ]);
    }
    expect(memory.calls).toEqual([]);
  });

  test('what is not HTTP is told so', async () => {
    const { httpPort } = await opened();
    expect(await exchange(httpPort, '*1\r\n$4\r\nPING\r\n')).toMatch(/^HTTP\/1.1 400 .*This port speaks HTTP/s);
  });

  test.for([
    ['a short body', 'Content-Length: 100', 'abc'],
    ['a short large body', `Content-Length: ${2 * MiB}`, 'abc'],
    ['chunks without the last', 'Transfer-Encoding: chunked', '3\r\nabc\r\n'],
    ['a bad chunk', 'Transfer-Encoding: chunked', '3\r\nabc\r\nzz\r\n0\r\n\r\n'],
  ])('an upload with %s stores nothing', async ([, header, body]) => {
    const { httpPort, memory, ask } = await opened();
    expect(statusesIn(await exchange(httpPort, head('PUT /v1/keys/k', header) + body))).not.toContain(200);
    await until('it is counted', async () =>
      (await (await ask('GET', '/metrics')).text()).includes('code="MALFORMED"} 1'),
    );
    expect(memory.records.size).toBe(0);
  });

  test('a body is asked for only once the store wants it', async () => {
    const { httpPort, memory } = await opened();
    const announce = (length) => head('PUT /v1/keys/k', 'Expect: 100-continue', `Content-Length: ${length}`);
    const line = await wire(httpPort);
    line.send(announce(2 * MiB));
    await line.hears('100 Continue');
    line.send(Buffer.alloc(2 * MiB));
    await line.hears('200 OK');
    line.send(announce(65e9));
    expect(statusesIn(await line.closed)).toEqual([413]);

    memory.before = () => Promise.reject(new StoreError('NO_ROOM', 'Full.'));
    const refused = await wire(httpPort);
    refused.send(announce(2 * MiB));
    expect(statusesIn(await refused.closed)).toEqual([507]);
  });

  test('an upload that the store gives up half way is told why, and the connection serves on', async () => {
    const { httpPort, memory } = await opened();
    memory.keys.put = async (_, body) => {
      for await (const piece of body) throw new StoreError('NO_ROOM', `Full after ${piece.length} bytes.`);
    };
    const input = head('PUT /v1/keys/k', `Content-Length: ${4 * MiB}`) + 'x'.repeat(4 * MiB) + head('GET /healthz');
    expect(statusesIn(await exchange(httpPort, input))).toEqual([507, 200]);
  });

  test('a download that fails is an error at its start, and falls short later', async () => {
    const { ask, put, memory } = await opened();
    await put('k', Buffer.alloc(MiB));
    const failFrom = (from) => (step, _, at) =>
      step === 'piece' && at >= from && Promise.reject(new StoreError('DAMAGED', 'Bad.'));
    memory.before = failFrom(0);
    expect(await (await ask('GET', '/v1/keys/k')).json()).toEqual({ error: { code: 'DAMAGED', message: 'Bad.' } });
    memory.before = failFrom(MiB / 2);
    await expect(ask('GET', '/v1/keys/k').then((response) => response.arrayBuffer())).rejects.toThrow();
  });
});

describe('other origins', () => {
  test.for([
    [403, 'POST /v1/keys', 'Host: 127.0.0.1', 'Origin: http://example.com'],
    [403, 'POST /v1/keys', 'Host: 127.0.0.1', 'Origin: null'],
    [403, 'POST /v1/keys', 'Host: 127.0.0.1:80', 'Origin: http://127.0.0.1:81'],
    [403, 'OPTIONS /v1/keys/k', 'Host: 127.0.0.1', 'Origin: http://example.com'],
    [403, 'GET /v1/keys/k', 'Host: 127.0.0.1', 'Sec-Fetch-Site: same-site'],
    [403, 'GET /', 'Host: 127.0.0.1', 'Sec-Fetch-Site: cross-site', 'Sec-Fetch-Dest: iframe'],
    [200, 'GET /', 'Host: 127.0.0.1', 'Sec-Fetch-Site: cross-site', 'Sec-Fetch-Dest: document'],
    [403, 'GET /v1/state', 'Host: rebound.example.com:8080'],
    [403, 'GET /v1/state', 'Host: 127.0.0.1.example.com'],
    [200, 'GET /v1/state', 'Host: [::1]:8080'],
    [200, 'GET /v1/state', 'Host: localhost:8080'],
    [200, 'GET /v1/state', 'Host: store.default.svc.cluster.local'],
  ])('$0 for $1, $2, $3', async ([status, line, ...headers]) => {
    const { httpPort, memory } = await opened();
    const answer = await exchange(httpPort, [`${line} HTTP/1.1`, ...headers, '', ''].join('\r\n'));
    expect(statusesIn(answer)).toEqual([status]);
    expect(answer).not.toMatch(/access-control-allow/i);
    expect(memory.calls).toEqual([]);
  });
});

describe('bounds', () => {
  test('an upload is read no faster than it is stored', async () => {
    const { httpPort, memory } = await opened();
    let release;
    memory.before = () => new Promise((resolve) => (release = resolve));
    const line = await wire(httpPort);
    line.send(head('PUT /v1/keys/k', `Content-Length: ${48 * MiB}`), Buffer.alloc(48 * MiB));
    await until('the store has the request', () => release);
    expect(await levelsOff(() => line.socket.writableLength)).toBe(48 * MiB);
    release();
    await line.hears('200 OK');
  });

  test('a download goes no faster than it is read, and a reader that stalls is dropped', async () => {
    const { httpPort, memory, clock, warnings } = await opened();
    await memory.keys.put(Buffer.from('k'), Buffer.alloc(48 * MiB));
    let sent = 0;
    memory.before = (_, __, at = 0) => (sent = at);
    const line = await wire(httpPort);
    line.socket.pause().write(head('GET /v1/keys/k'));
    expect(await levelsOff(() => sent)).toBeLessThan(24 * MiB);
    await clock.waitsFor(LIMITS.stalledTransferMs);
    // The kernel has taken megabytes, so a reader that keeps the pace would show nothing for minutes.
    for (let slices = 0; slices < 8; slices++) {
      expect(warnings).toEqual([]);
      clock.skip(LIMITS.stalledTransferMs);
    }
    expect(warnings).toEqual(['dropped a client that does not read its replies']);
    line.socket.resume();
    expect((await line.closed).length).toBeLessThan(24 * MiB);
  });

  test('a client may send all its requests before it reads', async () => {
    const { httpPort } = await opened();
    const line = await wire(httpPort);
    const pair = head('PUT /v1/keys/k', `Content-Length: ${MiB}`) + 'v'.repeat(MiB) + head('GET /v1/keys/k');
    await new Promise((resolve) => line.socket.pause().end(pair.repeat(24), resolve));
    line.socket.resume();
    expect(statusesIn(await line.closed)).toEqual(Array(48).fill(200));
  });

  test('an upload that stalls, and headers that never end, lose their connections', async () => {
    const { httpPort, clock, memory } = await opened();
    const [headers, upload] = [await wire(httpPort), await wire(httpPort)];
    headers.send('GET / HTTP/1.1\r\nHost: 127');
    upload.send(`${head('PUT /v1/keys/k', 'Content-Length: 9')}abc`);
    await clock.waitsFor(LIMITS.stalledTransferMs);
    clock.skip(LIMITS.stalledTransferMs);
    expect(await upload.closed).toMatch(/^HTTP\/1.1 400 .*nothing was stored/s);
    expect(headers.socket.destroyed).toBe(false);
    clock.skip(45_000);
    expect(await headers.closed).toBe('');
    expect(memory.records.size).toBe(0);
  });

  test('a connection beyond the limit is told so, and one that closes makes room', async () => {
    const closers = [];
    const api = { serve: (_, onClose) => closers.push(onClose), refusal: lastResponse };
    const accept = await openApi(
      api,
      {},
      { listen: async (_, accept) => accept },
      new Admission(systemClock).connections,
    );
    let heard = '';
    const connection = () => ({ attach() {}, write: (bytes) => (heard += bytes), end: () => (heard += '<end>') });
    for (let i = 0; i <= LIMITS.connections; i++) accept(connection());
    expect(statusesIn(heard)).toEqual([503]);
    expect(heard).toMatch(/4096 client connections.*<end>$/s);
    closers[0]();
    accept(connection());
    expect(closers).toHaveLength(LIMITS.connections + 1);
  });

  test('if one port is taken, neither port stays open', async () => {
    const [apis, other] = [await opened(), await opened()];
    await apis.close();
    await expect(apis.reopen({ respPort: other.respPort })).rejects.toThrow(/in use/);
    await expect(wire(apis.httpPort)).rejects.toThrow(/ECONNREFUSED/);
  });
});

describe('monitoring', () => {
  test('metrics count requests and errors by port, and leave out what is not known', async () => {
    const { ask, put, memory, respPort } = await opened();
    await put('k', 'v');
    await ask('GET', '/v1/keys/absent');
    memory.before = () => Promise.reject(new StoreError('UNAVAILABLE', 'No quorum.'));
    await exchange(respPort, 'GET a\r\nGET b\r\n');
    const scrape = async () => (await (await ask('GET', '/metrics')).text()).split('\n');
    const lines = await scrape();
    expect(lines).toEqual(
      expect.arrayContaining([
        'ringstore_request_duration_seconds_bucket{le="+Inf",door="http",operation="put"} 1',
        'ringstore_request_duration_seconds_count{door="resp",operation="get"} 2',
        'ringstore_members_up 1',
        'ringstore_keys 1',
        'ringstore_disk_free_bytes 1000000000',
      ]),
    );
    expect(lines.filter((line) => /^ringstore_(request_errors|horizon|backup_limit)/.test(line))).toEqual([
      'ringstore_request_errors_total{door="resp",operation="get",code="UNAVAILABLE"} 2',
    ]);
    const report = memory.cluster.report();
    const backups = { total: 4, belowDegree: 2, unrestorable: 1, chunksBelowDegree: 7, checkedAt: 0 };
    memory.cluster.report = () => ({ ...report, horizonAgeMs: 2500, repairBacklog: 3, backups });
    expect(await scrape()).toEqual(
      expect.arrayContaining([
        'ringstore_horizon_age_seconds 2.5',
        'ringstore_repair_backlog_partitions 3',
        'ringstore_backups_below_degree 2',
        'ringstore_backups_unrestorable 1',
        'ringstore_backup_chunks_below_degree 7',
      ]),
    );
  });

  test('/healthz and PING fail while the node cannot serve, and /livez does not', async () => {
    const { ask, memory, respPort } = await opened();
    const checks = async () => {
      const [health, liveness] = [await ask('GET', '/healthz'), await ask('GET', '/livez')];
      return [`${health.status} ${await health.text()}`, await exchange(respPort, 'PING\r\n'), liveness.status];
    };
    expect(await checks()).toEqual(['200 {"status":"ok"}', '+PONG\r\n', 200]);
    memory.cluster.obstacle = () => ({ code: 'UNAVAILABLE', reason: 'No quorum.' });
    expect(await checks()).toEqual([
      expect.stringMatching(/^503 .*No quorum/),
      expect.stringMatching(/^-.*No quorum/),
      200,
    ]);
  });
});

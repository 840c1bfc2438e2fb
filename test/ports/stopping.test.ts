import { describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../../src/drill/until.js';
import { StandstillDetector } from '../../src/runtime/standstill.js';
import { memoryApis, wire } from './memory-apis.js';

/** Makes puts wait until the returned function is called. */
function holdPuts({ keys }) {
  const { put } = keys;
  const { promise, resolve } = withResolvers();
  const held = Object.assign(resolve, { begun: 0 });
  keys.put = async (...args) => (held.begun++, await promise, put.apply(keys, args));
  return held;
}

function withResolvers() {
  let resolve;
  return { promise: new Promise((settle) => (resolve = settle)), resolve };
}

const httpPut = (key) => `PUT /v1/keys/${key} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 1\r\n\r\nv`;
const stored = ({ memory }) => [...memory.records.keys()].sort();

describe('a node that stops', () => {
  test('answers the Redis commands that it has begun, refuses the rest, and then closes', async () => {
    const apis = await memoryApis();
    const release = holdPuts(apis.memory);
    const [busy, idle] = [await wire(apis.respPort), await wire(apis.respPort)];
    busy.send('SET begun v\r\n');
    await until('the put has begun', () => release.begun);
    const stopped = apis.admission.intake.stop(60_000);
    busy.send('SET refused v\r\nPING\r\nEVAL "return 1" 0\r\n');
    expect(await idle.closed).toBe('');
    release();
    const refusal = 'UNAVAILABLE Closing: the node is stopping';
    expect(await busy.closed).toMatch(new RegExp(`^\\+OK\r\n(-${refusal}.*\r\n){3}$`));
    await stopped;
    expect(stored(apis)).toEqual(['begun']);
  });

  test('finishes an HTTP upload, says that its connection closes, and fails its health check', async () => {
    const apis = await memoryApis();
    const upload = await wire(apis.httpPort);
    upload.send('PUT /v1/keys/begun HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n');
    await upload.hears('100 Continue');
    const stopped = apis.admission.intake.stop(60_000);
    const health = await fetch(`${apis.url}/healthz`);
    expect([health.status, health.headers.get('connection')]).toEqual([503, 'close']);
    expect((await fetch(`${apis.url}/v1/keys/refused`, { method: 'PUT', body: 'v' })).status).toBe(503);
    upload.send('vv', httpPut('behind'));
    expect(await upload.closed).toMatch(/^HTTP\/1.1 200 [^]*connection: close[^]*"begun"}$/i);
    await stopped;
    expect(stored(apis)).toEqual(['begun']);
  });

  test('hangs up on a client that never pauses', async () => {
    const apis = await memoryApis();
    const line = await wire(apis.respPort);
    line.socket.on('data', () => line.send('GET k\r\n'));
    line.send('GET k\r\n');
    await line.hears('$-1');
    await apis.admission.intake.stop(60_000);
    expect(await line.closed).toMatch(/Ask another node\.\r\n$/);
  });

  test('does not wait for ever for a request that hangs', async () => {
    const apis = await memoryApis();
    const release = holdPuts(apis.memory);
    (await wire(apis.respPort)).send('SET k v\r\n');
    await until('the put has begun', () => release.begun);
    await apis.admission.intake.stop(1);
    expect(apis.warnings).toEqual(['cuts off the requests that have not finished in time']);
  });
});

describe('a node that has stood still', () => {
  async function watchedApis() {
    const apis = await memoryApis();
    // The test itself may be starved, and only the skipped time is to count.
    apis.clock.wall = () => 0;
    apis.admission.intake.watch(() => 0);
    onTestFinished(() => apis.admission.intake.stop(0));
    return apis;
  }

  test('refuses the writes that waited, answers the reads, and then serves the same connections', async () => {
    const apis = await watchedApis();
    const [redis, http] = [await wire(apis.respPort), await wire(apis.httpPort)];
    redis.send('SET late v\r\nGET late\r\n');
    http.send(httpPut('late'));
    apis.clock.skip(2000);
    expect(await redis.hears('$-1')).toMatch(/^-UNAVAILABLE The node stood still.*\r\n\$-1\r\n$/);
    expect(await http.hears('}}')).toMatch(/^HTTP\/1.1 503 [^]*stood still/);
    await until('it has caught up', () => !apis.admission.intake.isCatchingUp);
    redis.send('SET a v\r\n');
    http.send(httpPut('b'));
    await Promise.all([redis.hears('+OK'), http.hears('200 OK')]);
    expect(stored(apis)).toEqual(['a', 'b']);
  });

  test('runs nothing of a pipeline that was too long for the network to hold', async () => {
    const apis = await watchedApis();
    const redis = await wire(apis.respPort);
    redis.send(`SET late ${'v'.repeat(1000)}\r\n`.repeat(30_000));
    apis.clock.skip(2000);
    expect(await redis.closed).toContain('Connect again.');
    expect(stored(apis)).toEqual([]);
  });

  test('does not begin a write that had queued behind another on its key', async () => {
    const apis = await watchedApis();
    const release = holdPuts(apis.memory);
    const redis = await wire(apis.respPort);
    redis.send('SET k begun\r\nSET k queued EX 100\r\n');
    await until('the first put has begun', () => release.begun);
    apis.clock.skip(2000);
    release();
    expect(await redis.hears('again.')).toMatch(/^\+OK\r\n-UNAVAILABLE The node stood still/);
    expect(release.begun).toBe(1);
  });

  test.each([
    ['a stopped process', { now: 2000, wall: 2000, busy: 100 }, 1],
    ['a suspended machine', { now: 0, wall: 2000, busy: 0 }, 1],
    ['a busy process', { now: 2000, wall: 2000, busy: 1900 }, 0],
    ['a clock that is set back', { now: 0, wall: -5000, busy: 0 }, 0],
  ])('tells what %s means', (_, later, expected) => {
    let [time, wakes] = [{ now: 0, wall: 0, busy: 0 }, 0];
    const clock = { now: () => time.now, wall: () => time.wall, after: () => ({}) };
    const detector = new StandstillDetector(
      clock,
      () => time.busy,
      () => wakes++,
    );
    time = later;
    detector.check();
    detector.check();
    expect(wakes).toBe(expected);
  });
});

import { expect, test } from 'vitest';
import { UploadTimeout } from '../../src/api/connection/upload-timeout.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { put, scriptedApi, times } from './scripted-api.js';

const MiB = 1024 * 1024;
const count = (text, reply) => text.split(reply).length - 1;

/** A client that has shown that its replies are small, and so may fill its pipeline. */
async function regular(connect) {
  const client = connect();
  await client.send('PING\n'.repeat(100));
  return client;
}

test('the longest key fits a request line, and a longer line is refused before it ends', async () => {
  const client = scriptedApi().connect();
  expect(await client.send(put('%FF'.repeat(LIMITS.keyBytes), 'v'))).toMatch(/^200 0 \w+\r\n$/);
  expect(await client.send('GET k'.padEnd(LIMITS.requestLineBytes) + '\r\n')).toMatch(/^404 /);
  expect(await client.send('G'.repeat(LIMITS.requestLineBytes + 2))).toMatch(/^413 .*8192 bytes/);
  expect(client.closed).toBe('ended');
});

test('an inline body beyond the limit is refused at once and skipped', async () => {
  const client = scriptedApi().connect();
  expect(await client.send(put('k', 'x'.repeat(MiB)))).toMatch(/^200 0 \w+\r\n$/);
  expect(await client.send(`PUT k ${MiB + 1} inline=1\r\n`)).toMatch(/^413 .*Leave out inline=1/);
  expect(await client.send(`${'x'.repeat(MiB + 1)}PING\r\n`)).toBe('200\r\n');
});

test('a declared length allocates nothing', async () => {
  const { connect } = scriptedApi();
  const before = process.memoryUsage().arrayBuffers;
  expect(await connect().send(`PUT k ${LIMITS.valueBytes}\r\n`)).toBe('200\r\n');
  for (let i = 0; i < 30; i++) await connect().send(`PUT k ${MiB} inline=1\r\nx`);
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(MiB);
});

test('a deep pipeline is paused at the limit, and finishes', async () => {
  const { memory, connect, hold } = scriptedApi();
  const client = await regular(connect);
  const release = hold();
  await client.send(times(3000, (i) => `GET ${i}\n`));
  expect([memory.calls.length, client.paused]).toEqual([LIMITS.pipelineDepth, true]);
  release();
  expect([count(await client.send(), '404 '), client.paused]).toEqual([3000, false]);
});

test('an overloaded node pushes back, still answers pings, and recovers', async () => {
  const { memory, connect, hold, settle } = scriptedApi();
  const clients = await Promise.all(Array.from({ length: 20 }, () => regular(connect)));
  const release = hold();
  for (const client of clients) client.push(times(1000, (i) => `GET ${i}\n`));
  await settle();
  expect(memory.calls).toHaveLength(LIMITS.requestsInFlight);
  expect(await connect().send('PING\n')).toBe('200\r\n');
  release();
  for (const client of clients) expect(count(await client.send(), '404 ')).toBe(1000);
});

test('inline bodies are bounded across connections, and never shut small requests out', async () => {
  const { memory, connect, hold, settle } = scriptedApi();
  const release = hold((_, key) => key !== 'small');
  for (let i = 0; i < 40; i++) connect().push(put(i, 'x'.repeat(MiB)));
  await settle();
  expect(memory.calls).toHaveLength(LIMITS.requestBytesInFlight / MiB);
  expect(await connect().send(put('small', 'v'))).toMatch(/^200 0 \w+\r\n$/);
  release();
  await settle();
  expect(memory.records.size).toBe(41);
});

test('a slow reader stops its own requests, and gets all replies when it catches up', async () => {
  const { connect } = scriptedApi();
  const client = connect();
  await client.send(put('k', 'x'.repeat(30_000)));
  client.reading = false;
  const early = await client.send('GET k\n'.repeat(500));
  expect(client.connection.buffered).toBeLessThan(LIMITS.slowReaderBytes * 1.1);
  expect(client.paused).toBe(true);
  client.catchUp();
  expect(count(early + (await client.send()), '200 30000')).toBe(500);
});

test('many slow readers share one bound, and are dropped in the end', async () => {
  const { connect, pass } = scriptedApi();
  await connect().send(put('k', 'x'.repeat(30_000)));
  const readers = Array.from({ length: 50 }, () => Object.assign(connect(), { reading: false }));
  for (const reader of readers) reader.push('GET k\n'.repeat(500));
  await pass(LIMITS.stalledTransferMs - 1);
  expect(readers.reduce((sum, { connection }) => sum + connection.buffered, 0)).toBeLessThan(40 * MiB);
  expect(await connect().send('GET k\n')).toHaveLength(30_011);
  await pass(2);
  expect(new Set(readers.map(({ closed }) => closed))).toEqual(new Set(['destroyed']));
});

test('large replies that find the node full wait and are then refused, while small ones go on', async () => {
  const { connect, pass, admission } = scriptedApi();
  await connect().send(put('k', 'x'.repeat(120_000)) + put('small', 'v'));
  const readers = Array.from({ length: 800 }, () => Object.assign(connect(), { reading: false }));
  for (const reader of readers) reader.push('GET k\n');
  const [refused, served] = [connect(), connect()];
  await pass(1);
  expect(admission.unreadBytes).toBeLessThan(2.3 * LIMITS.unreadReplyBytes);
  expect([await refused.send('GET k\n'), await served.send('GET small\n')]).toEqual(['', '200 1\r\nv']);
  await pass(LIMITS.transferWaitMs + 1);
  expect(await refused.send()).toMatch(/^503 .*no room for a large reply/);
  expect(await served.send('GET k\n')).toBe('');
  for (const reader of readers) reader.hangUp();
  expect(await served.send()).toHaveLength(120_012);
});

test('a reader that takes a slice now and then is kept, and gets every reply before the connection ends', async () => {
  const { connect, pass } = scriptedApi();
  const client = connect();
  await client.send(put('k', 'x'.repeat(30_000)));
  client.reading = false;
  let received = await client.send('GET k\n'.repeat(100));
  for (let turn = 0; turn < 20 && !client.closed; turn++) {
    if (turn === 5) client.end();
    await pass(LIMITS.stalledTransferMs - 1);
    client.take(LIMITS.replySliceBytes);
    received += await client.send();
  }
  expect([count(received, '200 30000'), received.length, client.closed]).toEqual([100, 100 * 30_011, 'ended']);
});

test('a large value is read only as fast as the client takes it', async () => {
  const { connect } = scriptedApi();
  const client = connect();
  await client.send(put('k', 'x'.repeat(MiB)));
  client.reading = false;
  const early = await client.send('GET k\n');
  expect(early.length).toBeLessThan(100_000);
  client.catchUp();
  expect(early + (await client.send())).toHaveLength(MiB + 13);
});

test('an upload is read only as fast as the node stores it, and that wait is not held against it', async () => {
  const { memory, connect, pass } = scriptedApi();
  let body;
  memory.keys.put = (_, upload) => new Promise(() => (body = upload[Symbol.asyncIterator]()).next());
  const client = connect();
  await client.send(`PUT k ${100 * MiB}\n`);
  for (let i = 0; i < 2; i++) await client.send('x'.repeat(MiB));
  await pass(10 * LIMITS.stalledTransferMs);
  expect([client.paused, client.closed]).toEqual([true, '']);
  await body.next();
  void body.next().catch(() => {});
  await client.send();
  expect(client.paused).toBe(false);
});

test.each(['PUT k 10\n123', 'PUT k 10 inline=1\n123', 'GET k'])('%j that stands still is ended', async (start) => {
  const { memory, connect, pass } = scriptedApi();
  const [client, idle] = [connect(), connect()];
  await Promise.all([client.send(start), idle.send('PING\n')]);
  await pass(LIMITS.stalledTransferMs - 1);
  expect(client.closed).toBe('');
  await pass(2);
  expect(await client.send()).toMatch(/^400 .*stopped for 30 s/);
  expect([client.closed, idle.closed, memory.records.size]).toEqual(['ended', '', 0]);
});

test('a node that stood still during an upload does not blame the client', () => {
  let [now, fire, error] = [0];
  const clock = { now: () => now, after: (_, then) => (fire = then) };
  new UploadTimeout(clock, (given) => (error = given)).waiting();
  now = LIMITS.stalledTransferMs + 10_000;
  fire();
  expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('The node stood still') });
});

test('a trickling upload is ended, and a merely slow one is not', async () => {
  const { connect, pass } = scriptedApi();
  const [trickling, slow] = [connect(), connect()];
  await Promise.all([trickling.send('PUT a 200000\n'), slow.send('PUT b 200000\n')]);
  for (let i = 0; i < 10; i++) {
    trickling.push('x'.repeat(1000));
    slow.push('x'.repeat(20_000));
    await pass(10_000);
  }
  expect(await trickling.send()).toMatch(/^400 .*less than 1024 bytes a second/);
  expect(await slow.send()).toMatch(/^200 0 \w+\r\n$/);
});

test('large transfers take turns, and one that gets none is refused', async () => {
  const { connect, pass, settle } = scriptedApi();
  const clients = Array.from({ length: 66 }, () => connect());
  for (const client of clients) client.push(`PUT k ${2 * MiB}\n`);
  await settle();
  expect([await clients[63].send(), await clients[64].send()]).toEqual(['200\r\n', '']);
  clients[0].hangUp();
  expect(await clients[64].send()).toBe('200\r\n');
  await pass(10_000);
  expect(await clients[65].send()).toMatch(/^503 .*64 large transfers/);
});

test('beyond the limit on connections clients are refused, and nodes still get in', async () => {
  const peers = [];
  const { connect, pass, settle } = scriptedApi({ onPeer: (_, line) => peers.push(line) });
  const clients = Array.from({ length: LIMITS.connections + 300 }, () => connect());
  expect(await connect().send('PING\n')).toMatch(/^503 .*4096 client connections/);
  await connect().send('PEER 1\n');
  expect(peers).toEqual(['PEER 1']);
  await pass(2000);
  expect(clients.filter(({ closed }) => !closed)).toHaveLength(LIMITS.connections);
  clients[0].hangUp();
  await settle();
  expect(await connect().send('PING\n')).toBe('200\r\n');
});

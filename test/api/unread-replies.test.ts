// Clients that send much and read nothing.
import { expect, test } from 'vitest';
import { until } from '../../src/drill/until.js';
import { LIMITS } from '../../src/runtime/limits.js';
import { put, scriptedApi, times } from './scripted-api.js';

const MiB = 1024 * 1024;
const count = (text, reply) => text.split(reply).length - 1;

/** A client whose replies have been small so far, so that the node expects more of those. */
async function stopsReading(connect) {
  const client = connect();
  await client.send('GET absent\n'.repeat(200));
  return Object.assign(client, { reading: false });
}

/** Lets the client read until `last` has come, and resolves to all of it. */
async function readsOn(client, last) {
  const parts = [];
  client.catchUp();
  while (!parts.at(-1)?.includes(last)) parts.push(await client.send());
  return parts.join('');
}

test.for([
  ['one key', 120_000, 1],
  ['many keys', 120_000, 300],
  ['one key', 30_000, 1],
  ['many keys', 30_000, 300],
])('unread gets of %s with %i bytes keep to the limit, and all are answered later', async ([, size, keys]) => {
  const { memory, admission, connect } = scriptedApi();
  for (let i = 0; i < keys; i++) await memory.keys.put(Buffer.from(`k${i}`), Buffer.alloc(size));
  const client = await stopsReading(connect);
  const early = await client.send(`${times(300, (i) => `GET k${i % keys}\n`)}GET absent\n`);
  expect(admission.unreadBytes).toBeLessThanOrEqual(LIMITS.slowReaderBytes + size);
  expect(count(early + (await readsOn(client, '404')), `200 ${size}\r\n`)).toBe(300);
  expect(admission.unreadBytes).toBe(0);
});

test('so do gets that are answered from a put before them', async () => {
  const { admission, connect } = scriptedApi();
  const client = await stopsReading(connect);
  await client.send(`GET k\n${put('k', 'x'.repeat(100_000))}${'GET k\n'.repeat(1000)}`);
  expect(admission.unreadBytes).toBeLessThanOrEqual(LIMITS.slowReaderBytes + 100_000);
});

test('and listings', async () => {
  const { memory, admission, connect } = scriptedApi();
  memory.keys.scan = async () => ({ entries: Array(500).fill({ key: Buffer.alloc(1000, 'k') }) });
  const client = await stopsReading(connect);
  await client.send('LIST\n'.repeat(100));
  expect(admission.unreadBytes).toBeLessThanOrEqual(LIMITS.slowReaderBytes + MiB);
});

test.for([30_000, 200_000])(
  'readers that leave values of %i bytes share one limit, and keep nobody out',
  async (size) => {
    const { memory, admission, connect, settle } = scriptedApi();
    await memory.keys.put(Buffer.from('k'), Buffer.alloc(size));
    const clients = await Promise.all(Array.from({ length: 20 }, () => stopsReading(connect)));
    for (const client of clients) client.push('GET k\n'.repeat(500) + put('k', 'later').repeat(500));
    await settle();
    expect(admission.unreadBytes).toBeLessThan(LIMITS.unreadReplyBytes + 20 * 100_000);
    expect(await connect().send(put('other', 'v'))).toMatch(/^200 0 \w+\r\n$/);
    for (const client of clients) client.hangUp();
    await until('nothing is held for them', () => admission.unreadBytes === 0);
  },
);

test('a get that waits for room does not see the put that follows it', async () => {
  const { memory, connect } = scriptedApi();
  await memory.keys.put(Buffer.from('k'), Buffer.alloc(30_000));
  const client = await stopsReading(connect);
  const early = await client.send(`${'GET k\n'.repeat(300)}${put('k', 'later')}GET k\n`);
  expect(count(early + (await readsOn(client, 'later')), '200 30000\r\n')).toBe(300);
});

/** Sends puts for as long as the node takes them, behind replies that it does not read. Resolves to their bytes. */
async function flood(client, pass) {
  const request = Buffer.from(put('flood', 'x'.repeat(MiB)));
  await client.send('GET k\n'.repeat(2000));
  await pass(100);
  let sent = 0;
  for (; !client.paused; sent += MiB) client.push(request);
  return sent;
}

test('requests behind unread replies are taken up to a limit, beyond which the client is told and none runs', async () => {
  const { memory, connect, pass, warnings } = scriptedApi();
  await memory.keys.put(Buffer.from('k'), Buffer.alloc(30_000));
  const client = await stopsReading(connect);
  expect(await flood(client, pass)).toBe(LIMITS.backlogBytes);
  await pass(LIMITS.stalledTransferMs);
  await until('the node takes the rest', () => !client.paused);
  expect((await readsOn(client, '413')).slice(-300)).toMatch(/413 TOO_LARGE Not run.*64 MiB.*\r\n$/);
  expect([client.closed, memory.records.has('flood')]).toEqual(['ended', false]);
  expect(warnings).toEqual([expect.stringContaining('refused the rest of a pipeline')]);
});

test('all clients share a limit for that, and one that leaves makes room', async () => {
  const { memory, connect, pass, settle } = scriptedApi();
  await memory.keys.put(Buffer.from('k'), Buffer.alloc(30_000));
  const clients = await Promise.all(Array.from({ length: 5 }, () => stopsReading(connect)));
  let sent = 0;
  for (const client of clients) sent += await flood(client, pass);
  expect(sent).toBe(LIMITS.allBacklogBytes);
  clients[0].hangUp();
  await settle();
  expect(clients[4].paused).toBe(false);
});

test('a client that is still sending is kept, and one that does nothing is dropped with a warning', async () => {
  const { memory, connect, pass, warnings } = scriptedApi();
  await memory.keys.put(Buffer.from('k'), Buffer.alloc(30_000));
  const client = await stopsReading(connect);
  await client.send('GET k\n'.repeat(500));
  for (let i = 0; i < 3; i++) {
    await pass(LIMITS.stalledTransferMs - 1);
    client.push(put('a', 'x'.repeat(LIMITS.replySliceBytes)));
  }
  expect(client.closed).toBe('');
  await pass(LIMITS.stalledTransferMs + 1);
  expect([client.closed, warnings]).toEqual(['destroyed', ['dropped a client that does not read its replies']]);
});

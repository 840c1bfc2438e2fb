// Watches through the library, testclient, TCP and HTTP, on one cluster of real nodes. The last tests change the cluster.
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { digestOf } from '../../src/protocol/watch.js';
import { sharedSandbox, until } from '../support/sandbox.js';
import { eventsOf, follow } from './following.js';

const box = await sharedSandbox();
const nodes = await box.cluster(3, { apis: true });
const store = await box.connect(nodes);
const urlOf = (query, node = nodes[0]) => `http://127.0.0.1:${node.httpPort}/v1/watch?${query}`;

function untilTestEnds() {
  const end = new AbortController();
  onTestFinished(() => end.abort());
  return end.signal;
}
const watch = (key, options?, from = store) => follow(from.watch(key, { signal: untilTestEnds(), ...options }));
const overHttp = async (url, headers?) => follow(eventsOf(await fetch(url, { headers, signal: untilTestEnds() })));

function tcp(input, port = nodes[0].accessPoint.split(':')[1]) {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {});
  onTestFinished(() => void socket.destroy());
  let text = '';
  socket.on('data', (bytes) => (text += bytes.toString('latin1'))).write(input);
  const heard = (piece) => until(`${piece} is heard`, () => text.includes(piece) && text.replaceAll('* ALIVE\r\n', ''));
  return { socket, heard };
}

test('a prefix gives its keys, the mark, and then puts, deletes and expiries', async () => {
  const { version } = await store.put('a/1', 'one');
  await store.put('a', 'outside');
  const { events, seen, sees } = watch('a/', { prefix: true });
  await sees('synced');
  expect(events).toStrictEqual([{ type: 'put', key: 'a/1', value: Buffer.from('one'), version }, { type: 'synced' }]);
  await store.increment('a/n');
  await sees('put a/n 1');
  await store.put('a/n', 'lost', { ifAbsent: true }).catch(() => {});
  await store.delete('a/1');
  await sees('delete a/1');
  await store.put('a/n', '', { ttlMs: 1000 });
  await sees('delete a/n');
  expect(seen.slice(2).filter((line) => line !== 'put a/n ')).toEqual(['put a/n 1', 'delete a/1', 'delete a/n']);
});

test('one key is not a prefix, a transaction shows once decided, and a large value comes as its size', async () => {
  const { events, sees } = watch('b');
  await sees('synced');
  await store.put('b2', 'other');
  await store.transaction(async (tx) => [tx.put('b', 'own'), tx.put('b2', 'other')]);
  await sees('put b own');
  const most = 'x'.repeat(128 * 1024);
  await store.put('b', most);
  await sees(`put b ${most}`);
  const { version } = await store.put('b', `${most}x`);
  await sees(`put b ${most.length + 1}`);
  expect(events.slice(3)).toStrictEqual([{ type: 'put', key: 'b', size: most.length + 1, version }]);
});

test('a watch ends with its signal or its store, and refuses what makes no sense', async () => {
  const [stop, own] = [new AbortController(), await box.connect(nodes)];
  const [aborted, closed] = [watch('c', { signal: stop.signal }, own), watch('c', {}, own)];
  await Promise.all([aborted.sees('synced'), closed.sees('synced')]);
  stop.abort('enough');
  expect(await aborted.ended).toBe('enough');
  await own.close();
  expect(await closed.ended).toBe('done');
  for (const [key, options] of [[''], ['c', { prefix: 'c' }], ['c', { after: 'b' }], [7]]) {
    expect((await watch(key, options).ended).code).toBe('MALFORMED');
  }
});

test('a watch that is not read holds up no other on its connection, and then skips to the present', async () => {
  const idle = store.watch('d', { signal: untilTestEnds() });
  expect((await idle.next()).value).toEqual({ type: 'synced' });
  const busy = watch('d');
  const valueOf = (i) => String(i).padEnd(100_000);
  for (let i = 0; i < 20; i++) await Promise.all([store.put('d', valueOf(i)), busy.sees(`put d ${valueOf(i)}`)]);
  const late = follow(idle);
  await late.sees(`put d ${valueOf(19)}`);
  expect(late.seen.length).toBeLessThan(6);
});

test('TCP: events come between replies, and one who resumes is sent only what differs', async () => {
  const [same, changed] = [await store.put('e/same', '1'), await store.put('e/a b', 'new')];
  const digests = [digestOf('e/same', same.version), digestOf('e/gone', same.version)];
  const head = 'REWATCH 16 inline=1 prefix=e/ id=7\r\n';
  const { socket, heard } = tcp(Buffer.concat([Buffer.from(head), Buffer.from(digests.join(''), 'hex')]));
  const opening = `200\r\n* 7 STALE ${digests[1]}\r\n* 7 PUT e/a%20b ${changed.version} 3\r\nnew* 7 SYNCED\r\n`;
  expect(await heard('SYNCED')).toBe(opening);
  socket.write('DELETE e/same\r\n');
  await heard('* 7 DELETE e/same\r\n');
  socket.write('WATCH key=x id=7\r\nWATCH\r\nMORE x y\r\n');
  expect(await heard('whole numbers')).toMatch(/400 .* id=7 already.*\r\n400 .* either key=.*\r\n400 /);
  await heard('* ALIVE\r\n');
});

test('HTTP and testclient give JSON, in which any bytes stay data', async () => {
  const [text, bytes] = [await store.put('f/é &', 'a\n\ndata: b'), await store.put('f/z', Buffer.of(0xff))];
  const expected = (key) => [
    { type: 'put', key: 'f/z', base64: '/w==', version: bytes.version },
    { type: 'put', key, value: 'a\n\ndata: b', version: text.version },
    { type: 'synced' },
    { type: 'delete', key: 'f/z' },
  ];
  const [http, cli] = [await overHttp(urlOf('prefix=f/')), box.spawnTestclient(nodes[1], ['watch', 'f/'])];
  await Promise.all([http.sees('synced'), until('testclient has its mark', () => cli.out.includes('synced'))]);
  await store.delete('f/z');
  await Promise.all([http.sees('delete f/z'), until('testclient has the delete', () => cli.out.includes('delete'))]);
  cli.child.kill();
  expect(http.events).toEqual(expected('f/%C3%A9%20%26'));
  expect(cli.out.split('\n').map((line) => JSON.parse(line))).toEqual(expected('f/é &'));
  for (const query of ['', 'key=', 'key=a&prefix=b', 'after=a']) expect((await fetch(urlOf(query))).status).toBe(400);
  expect((await box.testclient(nodes[0], 'watch')).code).toBe(2);
});

test('HTTP: one who comes back with the id that it was given is told to forget its keys', async () => {
  await Promise.all([store.put('i/stays', 'v'), store.put('i/goes', 'v')]);
  const first = tcp('GET /v1/watch?prefix=i/ HTTP/1.1\r\nhost: 127.0.0.1\r\n\r\n', nodes[0].httpPort);
  const opening = await first.heard('synced');
  expect(opening).not.toContain('reset');
  first.socket.destroy();
  await store.delete('i/goes');
  const again = await overHttp(urlOf('prefix=i/', nodes[1]), { 'last-event-id': /^id: (.+)$/m.exec(opening)[1] });
  await again.sees('synced');
  expect(again.seen).toEqual(['reset', 'put i/stays v', 'synced']);
});

test('a node that stops ends its streams with a reason, and the library outlives each node', async () => {
  await store.put('g/stays', 'v');
  const { seen, sees } = watch('g/', { prefix: true });
  const [http, raw] = [await overHttp(urlOf('key=g')), tcp('WATCH key=g\r\n')];
  await Promise.all([sees('synced'), http.sees('synced'), raw.heard('SYNCED')]);
  for (const [at, node] of nodes.entries()) {
    await (at === 0 ? node.stop() : node.kill());
    await store.put(`g/${at}`, 'v');
    await sees(`put g/${at} v`);
    await node.start();
  }
  expect(seen).toEqual(['put g/stays v', 'synced', 'put g/0 v', 'put g/1 v', 'put g/2 v']);
  expect([await http.ended, http.events[1].error.message]).toEqual(['done', expect.stringContaining('is stopping')]);
  await raw.heard('* 0 END 503 UNAVAILABLE Closing:');
});

test('a user watches only its own keys, and only until it is removed', async () => {
  await Promise.all(['h/a/1', 'h/b/1', 'h/c/1'].map((key) => store.put(key, 'v')));
  const root = await box.must(nodes[0], 'user', 'add', 'root', '--role', 'admin');
  const asRoot = async (...args) =>
    (await box.spawnTestclient(nodes[0], ['user', ...args], { env: { RINGSTORE_PASSWORD: root } }).done).out;
  const password = await asRoot('add', 'ann', '--role', 'read', '--prefix', 'h/a/', '--prefix', 'h/c/');
  const ann = await box.connect(nodes, { password });
  const [library, raw] = [watch('', { prefix: true }, ann), tcp(`AUTH ann ${password}\r\nWATCH prefix=h/a/\r\n`)];
  const http = await overHttp(urlOf('prefix=h/'), { authorization: `Basic ${btoa(`ann:${password}`)}` });
  await Promise.all([library.sees('synced'), http.sees('synced'), raw.heard('SYNCED')]);
  for (const { seen } of [library, http]) expect(seen).toEqual(['put h/a/1 v', 'put h/c/1 v', 'synced']);
  for (const prefix of [true, false]) expect((await watch('h/b/', { prefix }, ann).ended).code).toBe('NOT_ALLOWED');
  expect((await fetch(urlOf('prefix='))).status).toBe(401);

  await asRoot('remove', 'ann');
  expect((await library.ended).code).toBe('NOT_ALLOWED');
  expect([await http.ended, http.events.at(-1).error.code]).toEqual(['done', 'NOT_ALLOWED']);
  await raw.heard('* 0 END 403 NOT_ALLOWED');
});

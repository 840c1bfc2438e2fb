// One cluster from its first join to a crash of every node. Each test begins where the one before it ended.
import { randomBytes } from 'node:crypto';
import dgram from 'node:dgram';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { expectAll, keysNamed, putAll, sha256, threeCopies } from '../support/data.js';
import { sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
const FILES = {
  empty: Buffer.alloc(0),
  'crème brûlée.txt': Buffer.from('two\r\n\r\nparagraphs\0\n'),
  'large.bin': randomBytes(5_000_000),
};
const KEYS = keysNamed('año 100%', 600);
const HELD = KEYS.length + Object.keys(FILES).length;
let all, a, b, c, d, e;

beforeAll(async () => {
  [a, b, c, d, e] = all = await box.started(5);
});

const allBut = (missing) => all.filter((node) => node !== missing);

function counterInLog(node, about) {
  const lines = fs.readFileSync(node.membershipLog, 'utf8').split('\n');
  return Number(lines.find((line) => line.startsWith(`${about.accessPoint} `))?.split(' ')[1]);
}

async function expectFile(node, bytes) {
  await box.must(node, 'get', sha256(bytes));
  expect(fs.readFileSync(box.file(sha256(bytes))).equals(bytes)).toBe(true);
  fs.rmSync(box.file(sha256(bytes)));
}

async function firstReplyLine(node, request) {
  const socket = net.connect(node.plan.address).end(`${request}\r\n`);
  const [bytes] = await once(socket, 'data');
  socket.destroy();
  return bytes.toString().split('\r\n')[0];
}

/** Listens until the latest broadcasts are one unbroken round of `nodes`, each from the node that was named. */
async function fullRoundOfBroadcasts(nodes) {
  const turns = [];
  const socket = dgram.createSocket({ type: 'udp4', reuseAddr: true }, (datagram) => {
    const [type, , sender, next] = datagram.toString('latin1').split(/\s/);
    if (type === 'MEMBERSHIP') turns.push([sender, next]);
  });
  onTestFinished(() => void socket.close());
  await once(socket.bind(box.group.port, box.group.host), 'listening');
  socket.addMembership(box.group.host, '127.0.0.1');
  const order = nodes.map((node) => node.accessPoint);
  await until('the broadcast has gone round', () => {
    const round = turns.slice(-order.length);
    const first = order.indexOf(round[0]?.[0]);
    expect(round).toEqual(order.map((_, i) => [0, 1].map((step) => order[(first + i + step) % order.length])));
    return true;
  });
}

test('a new node is outside, and takes no data', async () => {
  expect(JSON.parse(await box.must(a, 'state', '--json'))).toMatchObject({ phase: 'outside', counter: -1 });
  const { code, err } = await box.testclient(a, 'put', box.file('too early', 'x'));
  expect({ code, err }).toEqual({ code: 3, err: expect.stringContaining('join') });
});

test('four nodes on one IP address join, and joining again changes nothing', async () => {
  expect((await box.testclient(a, 'join')).err).toContain('--seed');
  await Promise.all([b, c, d].map((node) => box.must(node, 'join')));
  await box.must(b, 'join');
  const reports = await box.settled([a, b, c, d]);
  expect(reports.map(({ counter }) => counter)).toEqual([0, 0, 0, 0]);
});

test.each(Object.entries(FILES))('%s goes in at one node and comes out at another', async (name, bytes) => {
  expect(await box.must(a, 'put', box.file(name, bytes))).toBe(sha256(bytes));
  await expectFile(d, bytes);
});

test("a key's three replicas answer for it, and the fourth node points to one of them", async () => {
  const key = sha256(FILES.empty);
  const replicas = JSON.parse(await box.must(b, 'locate', key, '--json')).replicas.map(({ node }) => node);
  expect(new Set(replicas).size).toBe(3);
  for (const node of [a, b, c, d]) {
    const [code, word] = (await firstReplyLine(node, `GET ${key}`)).split(' ');
    if (replicas.includes(node.accessPoint)) expect([code, word]).toEqual(['200', '0']);
    else expect([code, replicas.includes(word)]).toEqual(['300', true]);
  }
});

test('a deleted key is gone at every node, until it is put again', async () => {
  const bytes = FILES['crème brûlée.txt'];
  await box.must(b, 'DELETE', sha256(bytes).toUpperCase());
  const gets = await Promise.all([a, b, c, d].map((node) => box.testclient(node, 'get', sha256(bytes))));
  expect(gets.map(({ code }) => code)).toEqual([1, 1, 1, 1]);
  expect(fs.existsSync(box.file(sha256(bytes)))).toBe(false);
  await box.must(c, 'put', 'crème brûlée.txt');
  await expectFile(a, bytes);
});

test('a fifth node takes its share, and the others give it up', async () => {
  await putAll(await box.connect([a]), KEYS, 'first');
  await threeCopies([a, b, c, d], HELD);
  await box.must(e, 'join');
  await expectAll(await box.connect([e]), KEYS, 'first');
  await threeCopies(all, HELD);
  expect((await e.state()).keys).toBeGreaterThan(HELD / 3);
});

test('a node that leaves hands everything over, and is empty', async () => {
  await box.must(b, 'leave');
  expect(await b.state()).toMatchObject({ phase: 'outside', counter: 1, keys: 0 });
  await box.settled(allBut(b));
  await threeCopies(allBut(b), HELD);
  expect(counterInLog(a, b)).toBe(1);
});

test('the members broadcast in turn', async () => {
  await fullRoundOfBroadcasts(allBut(b));
});

test('with an owner dead, reads, writes and broadcasts go on, and it comes back as the member it was', async () => {
  const store = await box.connect([a]);
  const { replicas } = await store.locate(sha256(FILES['large.bin']));
  const owner = all.find((node) => node.accessPoint === replicas[0].node);
  const survivors = allBut(b).filter((node) => node !== owner);
  await owner.kill();
  for (const bytes of Object.values(FILES)) await expectFile(survivors[0], bytes);
  await putAll(await box.connect(survivors), KEYS, 'second');
  await fullRoundOfBroadcasts(survivors);

  await owner.start();
  expect(await owner.state()).toMatchObject({ phase: 'member', counter: 0 });
  await expectAll(await box.connect([owner]), KEYS, 'second');
  await threeCopies(allBut(b), HELD);
});

test('a node that left joins again, with counter 2', async () => {
  await box.must(b, 'join');
  await box.settled(all);
  expect(all.map((node) => counterInLog(node, b))).toEqual([2, 2, 2, 2, 2]);
});

test('after a crash of every node all is still there', async () => {
  await Promise.all(all.map((node) => node.kill()));
  await Promise.all(all.map((node) => node.start()));
  await expectAll(await box.connect(all), KEYS, 'second');
  await expectFile(b, FILES['large.bin']);
  await threeCopies(all, HELD);
});

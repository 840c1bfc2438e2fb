import { spawn } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { StoreError } from '../../src/runtime/errors.js';
import { memoryCluster } from '../client/memory-cluster.js';

const TESTCLIENT = path.resolve('dist/cli/testclient.js');
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

async function setUp(size = 1) {
  const cluster = await memoryCluster(size);
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const start = (command, args) => {
    const env = { ...process.env, TMPDIR: folder, NODE: process.execPath, TESTCLIENT, AP: cluster.nodes[0].node };
    const child = spawn(command, args, { cwd: folder, env, stdio: ['ignore', 'pipe', 'pipe'] });
    const exit = new Promise((resolve) => child.on('close', (code, signal) => resolve(code ?? signal)));
    const done = Promise.all([exit, text(child.stdout), text(child.stderr)]).then(([code, out, err]) => ({
      code,
      out,
      err,
    }));
    return Object.assign(done, { child });
  };
  return {
    cluster,
    node: cluster.nodes[0],
    file: (name) => path.join(folder, name),
    files: () => fs.readdirSync(folder).sort(),
    store: (key, bytes) => cluster.records.set(key, { bytes: Buffer.from(bytes), version: '1' }),
    run: (...args) => start(process.execPath, [TESTCLIENT, cluster.nodes[0].node, ...args]),
    /** `t` stands for testclient and the node. */
    shell: (script) => start('sh', ['-c', `t() { "$NODE" "$TESTCLIENT" "$AP" "$@"; }; ${script}`]),
  };
}

test.each([0, 3_000_000])('a file of %i bytes goes in and comes out under its hash', async (size) => {
  const { run, file, files } = await setUp();
  const bytes = randomBytes(size);
  const key = sha256(bytes);
  fs.writeFileSync(file('-my fïle'), bytes);
  expect(await run('PUT', '--', '-my fïle')).toEqual({ code: 0, out: `${key}\n`, err: '' });
  expect(await run('get', key.toUpperCase())).toMatchObject({ code: 0, out: '' });
  expect(fs.readFileSync(file(key)).equals(bytes)).toBe(true);
  expect(files()).toEqual(['-my fïle', key]);
});

test('standard input and pipes are stored, and leave no temporary file', async () => {
  const { shell, file, files, cluster } = await setUp();
  const bytes = randomBytes(3_000_000);
  fs.writeFileSync(file('big'), bytes);
  const { out } = await shell(
    'cat big | t put -; mkfifo pipe; echo hi > pipe & t put pipe --key "a b" --ttl 2m; t get --key "a b"',
  );
  expect(out).toBe(`${sha256(bytes)}\na b\nhi\n`);
  expect(cluster.records.get(sha256(bytes)).bytes.equals(bytes)).toBe(true);
  expect([cluster.calls('put')[1].ttlMs, files()]).toEqual([120_000, ['big', 'pipe']]);
});

test('a redirect is followed, and a dead replica is got round', async () => {
  const { cluster, node, run, store } = await setUp(4);
  cluster.setMembers(cluster.nodes.slice(1));
  const [owner] = cluster.replicasOf('k');
  expect([(await run('put', '-', '--key', 'k')).code, cluster.redirects]).toEqual([0, 1]);
  store('k', 'v');
  owner.kill();
  expect([(await run('get', '--key', 'k')).out, node.calls.at(-1).operation]).toEqual(['v', 'get']);
});

test('a file that changes while it is put stores nothing', async () => {
  const { run, file, node } = await setUp();
  fs.writeFileSync(file('log'), Buffer.alloc(200_000, 1));
  node.before = () => fs.writeFileSync(file('log'), Buffer.alloc(200_000, 2));
  expect(await run('put', 'log')).toMatchObject({ code: 2, out: '', err: expect.stringMatching(/changed while/) });
  expect(node.records.size).toBe(0);
});

test('a get that fails or is interrupted leaves the old file and nothing else', async () => {
  const { run, file, files, node, store } = await setUp();
  store('k', Buffer.alloc(3_000_000));
  fs.writeFileSync(file('out'), 'old');
  node.before = (_, __, at) => at > 2_000_000 && Promise.reject(new StoreError('DAMAGED', 'No good copy is left.'));
  expect(await run('get', '--key', 'k', '-o', 'out')).toMatchObject({ code: 4, err: 'No good copy is left.\n' });
  node.before = (_, __, at) => at > 2_000_000 && new Promise(() => {});
  const hanging = run('get', '--key', 'k', '-o', 'out');
  await vi.waitFor(() => expect(files()).toHaveLength(2), 60_000);
  hanging.child.kill('SIGINT');
  expect([(await hanging).code, files(), fs.readFileSync(file('out'), 'utf8')]).toEqual(['SIGINT', ['out'], 'old']);
});

test('get writes through a link, keeps a private file private, and feeds a pipe', async () => {
  const { shell, file, store } = await setUp();
  store('k', 'v');
  const script =
    'touch real; chmod 600 real; ln -s real link; t get --key k -o link; mkfifo pipe; cat pipe & t get --key k -o pipe; wait';
  expect(await shell(script)).toEqual({ code: 0, out: 'v', err: '' });
  expect([fs.readFileSync(file('real'), 'utf8'), fs.statSync(file('real')).mode & 0o777]).toEqual(['v', 0o600]);
});

test('a reader that has had enough ends the output quietly', async () => {
  const { shell, store } = await setUp();
  store('k', Buffer.alloc(5_000_000, 'x'));
  expect(await shell('{ t get --key k; echo $? >&2; } | head -c 3')).toEqual({ code: 0, out: 'xxx', err: '0\n' });
});

test('list prints a key a line, whatever is in it', async () => {
  const { run, store } = await setUp();
  for (const key of ['a', 'b\n\x1b[2J', 'c', 'd\xff']) store(key, '');
  expect((await run('list')).out).toBe('a\nb\\x0a\\x1b[2J\nc\nd\\xff\n');
  expect(JSON.parse((await run('list', 'b', '--json')).out)).toEqual(['b\n\x1b[2J']);
});

test('join shows the notice, says whom it waits for, and returns when the data has moved', async () => {
  const { run, node } = await setUp();
  let polls = 0;
  node.cluster.join = async ({ force }) => ({ changed: force, notice: 'It is alone.' });
  node.cluster.movement = () => ({ finished: ++polls > 3, done: 0, total: 1, waitingFor: [], blocked: 'Start b.' });
  expect(await run('join', '--force')).toEqual({
    code: 0,
    out: `${node.node} has joined.\n`,
    err: 'It is alone.\nStart b.\n',
  });
  expect(JSON.parse((await run('leave', '--no-wait', '--json')).out)).toEqual({
    node: node.node,
    changed: true,
    notice: null,
  });
  expect(polls).toBe(4);
  polls = -Infinity;
  expect(await run('evict', '9', '--timeout', '1s')).toMatchObject({
    code: 3,
    err: expect.stringMatching(/127.0.0.1:9 is being evicted.*Start b/),
  });
});

test('state sums up a long list of members, and keeps those that are down', async () => {
  const { run, node } = await setUp();
  const members = Array.from({ length: 30 }, (_, i) => ({ node: `10.0.0.${i}:1`, counter: 0, up: i !== 20 }));
  const report = { ...node.cluster.report(), members };
  node.cluster.report = () => report;
  expect((await run('state')).out.match(/10\.0\.0\.\d+/g)).toEqual(['10.0.0.20']);
  expect((await run('state', '--verbose')).out.match(/10\.0\.0\.\d+/g)).toHaveLength(30);
  expect(JSON.parse((await run('state', '--json')).out)).toMatchObject(report);
});

test('get, incr and locate take a plain name, which never becomes a file', async () => {
  const { shell, store, files } = await setUp();
  store('../Greeting', 'hello\n');
  const { out } = await shell('t get ../Greeting; t incr visits; t incr visits --by 2; t locate visits');
  expect([out, files()]).toEqual([expect.stringMatching(/^hello\n1\n3\npartition 7\nowner .* value\n$/), []]);
});

test('locate shows the versions of replicas that differ', async () => {
  const { run, node } = await setUp();
  const replicas = [
    { node: 'a:1', holds: 'value', version: '02' },
    { node: 'b:1', holds: 'value', version: '01' },
    { node: 'c:1', holds: 'nothing' },
  ];
  vi.spyOn(node.keys, 'locate').mockResolvedValue({ key: 'k', partition: 7, replicas });
  expect((await run('locate', 'k')).out).toMatch(
    /a:1 +value of version 02\n.*b:1 +value of version 01\n.*c:1 +nothing\n$/,
  );
});

test('of several nodes one that is up will do, except for what changes a node', async () => {
  const { cluster, shell, store } = await setUp(3);
  const [first, second, third] = cluster.nodes;
  const all = (line) => shell(`AP='${first.node}, ${second.node},'; t ${line}`);
  store('k', 'v');
  first.kill();
  third.kill();
  expect(await all('get k')).toEqual({ code: 0, out: 'v', err: '' });
  expect(JSON.parse((await all('state --json')).out).node).toBe(second.node);
  expect(await all('leave')).toMatchObject({ code: 2, err: expect.stringContaining('Name one node') });
  second.kill();
  expect(await all('get k')).toMatchObject({ code: 3, err: expect.stringContaining('None of the 2 nodes answered') });
});

test('state leads with the verdict, and --check exits by it', async () => {
  const { run, node } = await setUp();
  const report = node.cluster.report();
  const { out } = await run('state');
  expect(out).toMatch(/^health +healthy: can take 1 failure\n/);
  expect(out).not.toMatch(/counter|level/);
  expect((await run('state', '--verbose')).out).toMatch(/counter 0.*level +3/s);
  expect((await run('state', '--check')).code).toBe(0);
  for (const [status, label, code] of [
    ['degraded', 'warning', 5],
    ['failing', 'problem', 3],
  ]) {
    const health = {
      ...report.health,
      status,
      summary: 'so',
      findings: [{ condition: 'disk_full', status, message: 'Act.' }],
    };
    node.cluster.report = () => ({ ...report, health });
    expect(await run('state', '--check')).toEqual({
      code,
      out: `health      ${status}: so\n${label}     Act.\n`,
      err: '',
    });
  }
  expect((await run('state')).code).toBe(0);
});

test.each([
  [['get', 'a'.repeat(64)], 1, /no key/],
  [['delete', '--key', 'gone'], 1, /no key/],
  [['get', 'abc'], 1, /no key "abc"/],
  [['fetch'], 2, /not an operation/],
  [['put'], 2, /needs <file>/],
  [['put', 'my', 'file'], 2, /too many/],
  [['put', 'missing'], 2, /"missing" cannot be read: there is no such file/],
  [['put', '.'], 2, /is a folder/],
  [['put', '-', '--ttl', '5'], 2, /not a time/],
  [['get', '--key', 'k', '--ttl', '5s'], 2, /--ttl does not go with get/],
  [['get', '--key', 'k', '-o', 'no/where'], 2, /cannot be written/],
  [['state', '--colour'], 2, /unknown option/],
  [['get', '--key', 'k'.repeat(1025)], 4, /1025 bytes/],
])('%j exits with %i and a short reason', async (args, code, reason) => {
  const { run, files, store } = await setUp();
  store('k', 'v');
  const result = await run(...args);
  expect(result).toEqual({ code, out: '', err: expect.stringMatching(reason) });
  expect([result.err.trim().split('\n').length <= 2, files()]).toEqual([true, []]);
});

test('a node that is not running exits with 3', async () => {
  const { run, node } = await setUp();
  node.kill();
  expect(await run('state')).toMatchObject({
    code: 3,
    err: expect.stringContaining(`${node.node} refused the connection`),
  });
});

// test/fixtures/format-2/README.md says how the fixture was made.
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { ExportParser } from '../../src/protocol/export-format.js';
import { formatVersion, lineageOf, TOMBSTONE } from '../../src/protocol/record.js';
import { systemClock } from '../../src/runtime/clock.js';
import { seededRandom } from '../../src/runtime/random.js';
import { localDisk } from '../../src/storage/engine/local-disk.js';
import { metaKey, readCheckedRow } from '../../src/storage/index/meta-keys.js';
import { ERASURE, META_ROW, RECORD } from '../../src/storage/segments/segment-format.js';
import { SegmentTable } from '../../src/storage/segments/segment-table.js';
import { rawRedis } from '../ports/raw-redis.js';
import { allRecords, expectConsistent, openStore } from '../storage/one-store.js';
import { sandbox } from '../support/sandbox.js';

const FIXTURE = path.join(import.meta.dirname, '../fixtures/format-2');
const SECRETS = {
  root: '2cb8fafe6373481b1f63621000bf513775d7e8adb495cfa4b5e3d30866c60e27',
  reader: '4805ef93293be1a39802bbb27f4464910ae376e2ccfcc70aee62085ab9389f30',
  gone: '297f21271c9c0ef7a2ceedea44a069dcc9988043e61d7703eb401159d74e3270',
};
const PACK = '9be50ea016e99b5c69f14b362c61353611144e3fa819ee90fb1a96a9056b3d39';
const CLAIMED_VERSION = '0663648ef4c4097dfd7b103167';
const LOCK_TOKEN = 1798133410611002;
const EXPIRIES = { lasting: 4951733406502, set: 4102444800000 };
const MODIFIED = '2026-01-02T03:04:05.000Z';

const patterned = (size) => Buffer.from(Array.from({ length: size }, (_, i) => (i * 7 + (i >> 8)) % 251));
/** Long enough to stay in its segment. */
const long = (text) => `${text} `.repeat(20);

const STRINGS = {
  claimed: long('claimed'),
  counter: '42',
  early: long('early'),
  large: patterned(33_000),
  lasting: long('lasting'),
  replaced: long('second'),
  'restic/laptop/config': 'a config',
  [`restic/laptop/data/${PACK}`]: patterned(500),
  short: 'hello',
};
const EXPORTED = [...Object.keys(STRINGS), 'hash', 'set'].sort();

async function copyOfFixture() {
  const box = await sandbox();
  fs.cpSync(FIXTURE, box.dir, { recursive: true });
  return box;
}

// In a cluster, each node would make up for what the other fails to read.
test.for([
  ['its index', '127.0.0.1_19103', []],
  ['a replay', '127.0.0.1_19105', [RECORD, ERASURE, META_ROW]],
])('a store of format 2 has every record by itself, through %s', async ([, name, replayedTypes]) => {
  const folder = path.join((await copyOfFixture()).dir, 'data', name);
  const database = await localDisk.openDatabase(path.join(folder, 'current/records'));
  const { covered } = SegmentTable.decode(readCheckedRow(database, metaKey('segments')));
  await database.close();
  const store = await openStore({ disk: localDisk, clock: systemClock, random: seededRandom(1) }, { path: folder });
  try {
    const { files } = store.folder.groupCommit.store;
    const types = new Set();
    for await (const { entries } of files.frames(covered, await files.size(covered.segment))) {
      for (const { type } of entries) types.add(type);
    }
    expect([...types].sort()).toEqual(replayedTypes);
    expect(store.records.scans.canSort).toBe(false);

    const records = await allRecords(store);
    const inKeyspace = (id) => records.filter(({ key }) => key[0] >> 4 === id);
    const nameOf = ({ key }) => key.toString('utf8', 2);
    const described = ({ head, record }) =>
      `${head.format} ${head.kind === TOMBSTONE ? 'tombstone' : head.file ? 'file' : lineageOf(head, record).type}`;
    expect(Object.fromEntries(inKeyspace(0).map((one) => [nameOf(one), described(one)]))).toEqual({
      claimed: '2 string',
      counter: '2 string',
      deleted: '1 tombstone',
      early: '1 string',
      expired: '1 tombstone',
      hash: '2 hash',
      large: '1 file',
      'large claimed': '2 file',
      lasting: '1 string',
      lock: '2 tombstone',
      released: '2 tombstone',
      replaced: '1 string',
      'restic/laptop/config': '2 string',
      [`restic/laptop/data/${PACK}`]: '1 string',
      set: '2 set',
      short: '1 string',
    });
    const promises = Object.fromEntries(inKeyspace(2).map((one) => [nameOf(one), formatVersion(one.head)]));
    expect(promises).toEqual({
      claimed: CLAIMED_VERSION,
      counter: '0663648ef46a337dfd7b103167',
      hash: '0663648ef5f8a17dfd7b103167',
      'large claimed': '0663648f0e2bf16d28da029c4f',
      lock: '0663648f358dfa7dfd7b103167',
      released: '0663648ef54cc26d28da029c4f',
      'restic/laptop/config': '0663648ef7eca17dfd7b103167',
      set: '0663648ef5f9b87dfd7b103167',
    });
    await expectConsistent(store);
  } finally {
    await store.folder.close();
  }
});

test('an export of format 1 has its keys and their expiries', () => {
  const parser = new ExportParser();
  parser.push(fs.readFileSync(path.join(FIXTURE, 'keys.export')));
  const found = [];
  for (let frame; (frame = parser.next());) if (frame.kind === 'key') found.push([String(frame.key), frame.expiresAt]);
  parser.finish();
  expect(found.sort()).toEqual(EXPORTED.map((key) => [key, EXPIRIES[key]]));
});

test('a cluster stored in format 2 opens whole, and goes on from there', async () => {
  const box = await copyOfFixture();
  const [httpPort, respPort] = [await box.freePort(), await box.freePort()];
  const nodes = [
    box.add({ host: '127.0.0.1', port: 19103 }, ['--zone', 'rack-a', '--http-port', `${httpPort}`]),
    box.add({ host: '127.0.0.1', port: 19105 }, ['--zone', 'rack-b', '--resp-port', `${respPort}`]),
  ];
  await Promise.all(nodes.map((node) => node.start()));
  const logIn = (user) => box.connect(nodes, { user, password: SECRETS[user] });
  const store = await box.until('root has logged in', () => logIn('root'));
  const states = () => Promise.all(nodes.map((node) => store.node(node.accessPoint).state()));
  const reports = await box.until('both nodes serve', async () => {
    const both = await states();
    return both.every(({ problem, members }) => !problem && members.every(({ up }) => up)) && both;
  });
  for (const report of reports) {
    expect(report).toMatchObject({ phase: 'member', settled: true, damaged: 0 });
    expect(report.members).toMatchObject([
      { node: '127.0.0.1:19103', counter: 0, zone: 'rack-a' },
      { node: '127.0.0.1:19105', counter: 0, zone: 'rack-b', name: '127.0.0.1:19104' },
    ]);
    expect(report.access).toMatchObject({ users: 2, revokedCertificates: 1 });
  }
  expect(reports.map(({ storeId }) => storeId)).toEqual(['11c9b34dd7b9da2c', '48b07ee6d6a8958a']);
  for (const { membershipLog } of nodes) {
    const stored = path.join(FIXTURE, path.relative(box.dir, membershipLog));
    expect(fs.readFileSync(membershipLog, 'utf8')).toBe(fs.readFileSync(stored, 'utf8'));
  }

  const redis = await rawRedis(respPort);
  await redis(['AUTH', 'root', SECRETS.root]);
  const read = (key) => store.get(key, { consistency: 'all' });
  const listed = async () => {
    const keys = [];
    for await (const key of store.list()) keys.push(key);
    return keys;
  };
  async function expectExportedKeys() {
    for (const [key, value] of Object.entries(STRINGS))
      expect((await read(key))?.equals(Buffer.from(value)), key).toBe(true);
    expect(await redis('HGETALL hash', 'SMEMBERS set')).toEqual([
      ['*', '$name', '$Ada', '$born', '$1815'],
      ['*', '$red', '$blue'],
    ]);
  }
  await expectExportedKeys();
  expect(await redis('PEXPIRETIME lasting', 'PEXPIRETIME set')).toEqual(Object.values(EXPIRIES).map((ms) => `:${ms}`));
  expect((await read('large claimed')).equals(patterned(34_000))).toBe(true);
  for (const key of ['deleted', 'erased', 'expired', 'lock', 'released']) expect(await read(key), key).toBeUndefined();
  expect(await listed()).toEqual([...EXPORTED, 'large claimed'].sort());

  const packs = await fetch(`http://127.0.0.1:${httpPort}/v1/restic/laptop/data/`, {
    headers: { accept: 'application/vnd.x.restic.rest.v2', authorization: `Basic ${btoa(`root:${SECRETS.root}`)}` },
  });
  expect(await packs.json()).toEqual([{ name: PACK, size: 500 }]);

  const asRoot = async (...args) => {
    const env = { RINGSTORE_USER: 'root', RINGSTORE_PASSWORD: SECRETS.root };
    const { code, out, err } = await box.spawnTestclient(nodes[0], args, { env }).done;
    expect(code, err).toBe(0);
    return out;
  };
  expect(JSON.parse(await asRoot('user', 'list', '--json'))).toEqual([
    { name: 'reader', role: 'read', prefixes: ['sh', 'é'] },
    { name: 'root', role: 'admin', prefixes: [] },
  ]);
  expect(String(await (await logIn('reader')).get('short'))).toBe('hello');
  await expect(logIn('gone')).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
  // The table knows this certificate, so revoking it again adds nothing.
  await asRoot('revoke', 'revoked.pem');
  expect((await states()).map(({ access }) => access.revokedCertificates)).toEqual([1, 1]);

  const restored = (name) => box.file(`restored/${name}`);
  const described = (name) => {
    const { mode, mtime } = fs.statSync(restored(name));
    return [fs.readFileSync(restored(name), 'latin1'), mode & 0o777, mtime.toISOString()];
  };
  expect(await store.backups.list()).toMatchObject([
    { name: 'fixture:/report.bin', size: 3000 },
    { name: 'folder', kind: 'folder' },
    { name: 'pipe', size: 70_000, kind: 'stream' },
  ]);
  expect(reports[1].backup.files.map(({ name }) => name)).toEqual(['fixture:/report.bin']);
  await store.backups.restore('fixture:/report.bin', restored('report.bin'));
  await store.backups.restore('pipe', restored('pipe'));
  await store.backups.restore('folder', restored('tree'));
  expect(fs.readFileSync(restored('pipe')).equals(patterned(70_000))).toBe(true);
  expect(['report.bin', 'tree/notes.txt', 'tree/bin/run'].map(described)).toEqual([
    [patterned(3000).toString('latin1'), 0o640, MODIFIED],
    ['some notes\n', 0o644, MODIFIED],
    ['#!/bin/sh\n', 0o755, MODIFIED],
  ]);
  expect(fs.readlinkSync(restored('tree/link'))).toBe('notes.txt');

  await store.put('claimed', 'claimed again', { ifVersion: CLAIMED_VERSION });
  await store.put('early', 'later');
  expect([String(await read('claimed')), String(await read('early'))]).toEqual(['claimed again', 'later']);
  expect(await store.increment('counter', 1)).toBe(43n);
  expect(await redis('HINCRBY hash born 1', 'SADD set red green')).toEqual([':1816', ':1']);
  const lock = await store.lock('lock', { waitMs: 0 });
  expect([lock.token > LOCK_TOKEN, await lock.release()]).toEqual([true, true]);
  await store.backups.backupStream(['a new pipe'], 1, { name: 'pipe', force: true });
  expect(await store.backups.verify('pipe~')).toMatchObject([{ size: 70_000, restorable: true }]);
  await store.backups.restore('pipe', restored('pipe'));
  expect(fs.readFileSync(restored('pipe'), 'utf8')).toBe('a new pipe');

  for (const key of await listed()) await store.delete(key);
  expect(await listed()).toEqual([]);
  await store.import(fs.createReadStream(box.file('keys.export')));
  await expectExportedKeys();
  expect(await listed()).toEqual(EXPORTED);
});

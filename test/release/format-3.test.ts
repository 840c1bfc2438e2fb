// test/fixtures/format-3/README.md says how the fixture was made.
import { hash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { hasIntent, TOMBSTONE } from '../../src/protocol/record.js';
import { systemClock } from '../../src/runtime/clock.js';
import { seededRandom } from '../../src/runtime/random.js';
import { localDisk } from '../../src/storage/engine/local-disk.js';
import { isBlank } from '../../src/storage/index/section-digests.js';
import { isSeal } from '../../src/storage/segments/segment-reader.js';
import { rawRedis } from '../ports/raw-redis.js';
import { bytesOf, outcome, sdk } from '../s3/sdk.js';
import { allRecords, openStore } from '../storage/one-store.js';
import { sandbox } from '../support/sandbox.js';

const FIXTURE = path.join(import.meta.dirname, '../fixtures/format-3');
const PORTS = [11901, 11902];
const ROOT = { user: 'root', password: '003b6fd8c58eaeb64de20af0def12e224b4c2674b90a4a8d49d5e96dddfd335b' };
const S3_KEY = {
  accessKeyId: 'RS692636BC52338BF210',
  secretAccessKey: '1c33a0a9d25214db61e28946fd84a03ff0f343efe8d7f4c3bc128036d98d32fc',
};
const Bucket = 'photos';
const UPLOAD = { Bucket, Key: 'film', UploadId: '01a2d066a128850a791739185112522f' };
const DAY_MS = 86_400_000;
const YEAR_2100 = Date.UTC(2100, 0);

const patterned = (size) => Buffer.from(Array.from({ length: size }, (_, i) => (i * 7 + (i >> 8)) % 251));
const etagOf = (bytes) => `"${hash('md5', bytes)}"`;
const etagOfOnePart = (bytes) => `"${hash('md5', hash('md5', bytes, 'buffer'))}-1"`;

/** Each key's value, content type and expiry. */
const EXPORTED = {
  'finished/a': ['1'],
  'finished/b': ['2'],
  lasting: ['lasting', 'text/plain', 4920856658225],
  medium: [patterned(40_000)],
  's3/photos/cat.jpg': [patterned(1500), 'image/jpeg'],
  's3/photos/joined': [patterned(700)],
  's3/photos/lock': ['two', 'application/octet-stream'],
  typed: ['{"a":1}', 'application/json'],
  'typed claimed': [patterned(2000), 'image/png'],
};
const AFTER_THE_TRANSACTIONS = {
  'committed/changed': ['after', 'text/markdown'],
  'committed/extended': ['before', 'text/plain', YEAR_2100],
  'committed/new': ['after'],
  'undecided/changed': ['before', 'text/plain', YEAR_2100],
  'undecided/deleted': ['before', 'text/plain'],
};

async function copyOfFixture() {
  const box = await sandbox();
  fs.cpSync(FIXTURE, box.dir, { recursive: true });
  return box;
}

/** Starts both nodes with their clocks at `date`, so that what has expired does not depend on today. */
async function openCluster(date) {
  const box = await copyOfFixture();
  const offset = Date.parse(date) - Date.now();
  const [respPort, s3Port] = [await box.freePort(), await box.freePort()];
  const ports = [
    ['--resp-port', `${respPort}`],
    ['--s3-port', `${s3Port}`],
  ];
  const nodes = PORTS.map((port, at) => box.add({ host: '127.0.0.1', port }, ['--cluster', 'fixture', ...ports[at]]));
  for (const node of nodes)
    node.execArgv = ['--import', `data:text/javascript,const { now } = Date; Date.now = () => now() + ${offset}`];
  await Promise.all(nodes.map((node) => node.start()));
  const store = await box.until('root has logged in', () => box.connect(nodes, ROOT));
  const states = () => Promise.all(nodes.map((node) => store.node(node.accessPoint).state()));
  await box.until('both nodes serve', async () =>
    (await states()).every(({ problem, members }) => !problem && members.every(({ up }) => up)),
  );
  const redis = await rawRedis(respPort);
  await redis(['AUTH', 'root', ROOT.password]);
  // A client would take its clock from the Date header of an answer, which is today's. So each call has its own.
  const s3 = () => sdk(box, { ...nodes[1], s3Port }, { credentials: { ...S3_KEY }, systemClockOffset: offset });
  return { box, store, states, redis, s3, offset };
}

async function listed(store, prefix = '') {
  const keys = [];
  for await (const key of store.list(prefix)) keys.push(key);
  return keys;
}

async function expectEntries(store, entries) {
  for (const [key, [value, contentType, expiresAt]] of Object.entries(entries)) {
    const entry = await store.getEntry(key, { consistency: 'all' });
    const found = [entry?.value.equals(Buffer.from(value)), entry?.contentType, entry?.expiresAt];
    expect(found, key).toEqual([true, contentType, expiresAt]);
  }
}

async function expectTransactionsSettled({ store, redis }) {
  await expectEntries(store, AFTER_THE_TRANSACTIONS);
  expect(await redis('HGETALL committed/hash', 'SMEMBERS committed/set')).toEqual([
    ['*', '$name', '$Ada'],
    ['*', '$red'],
  ]);
  for (const key of ['aborted/a', 'aborted/b', 'committed/absent', 'committed/deleted', 'undecided/new']) {
    expect(await store.get(key), key).toBeUndefined();
  }
}

async function expectBucket(s3) {
  const cat = { Bucket, Key: 'cat.jpg' };
  expect(await s3().headObject({ ...cat, ChecksumMode: 'ENABLED' })).toMatchObject({
    ETag: etagOf(patterned(1500)),
    ChecksumSHA256: hash('sha256', patterned(1500), 'base64'),
    ContentType: 'image/jpeg',
    CacheControl: 'max-age=60',
    Metadata: { camera: 'pinhole' },
    LastModified: new Date('2027-01-01T08:38:34Z'),
  });
  expect((await s3().getObjectTagging(cat)).TagSet).toEqual([{ Key: 'kind', Value: 'cat' }]);
  expect((await s3().listObjectsV2({ Bucket })).Contents).toMatchObject([
    { Key: 'cat.jpg', Size: 1500 },
    { Key: 'joined', Size: 700, ETag: etagOfOnePart(patterned(700)) },
    { Key: 'lock', ETag: etagOf('two') },
  ]);
  expect((await s3().headObject({ Bucket, Key: 'joined', PartNumber: 1 })).PartsCount).toBe(1);
  expect((await s3().getBucketCors({ Bucket })).CORSRules).toEqual([
    { AllowedOrigins: ['https://example.com'], AllowedMethods: ['GET'] },
  ]);
}

// In a cluster, each node would make up for what the other fails to read.
test.for(PORTS)('the store of format 3 at port %d has every kind of record by itself', async (port) => {
  const folder = path.join((await copyOfFixture()).dir, 'data', `127.0.0.1_${port}`);
  const store = await openStore({ disk: localDisk, clock: systemClock, random: seededRandom(1) }, { path: folder });
  try {
    const { files } = store.folder.groupCommit.store;
    const seals = [];
    for await (const frame of files.frames({ segment: 1, offset: 0 }, await files.size(1))) seals.push(isSeal(frame));
    expect(seals.indexOf(true)).toBe(seals.length - 1);

    const records = await allRecords(store);
    const names = (keyspace, fits) =>
      records
        .flatMap(({ key, head }) => (key[0] >> 4 === keyspace && fits(head) ? key.toString('utf8', 2) : []))
        .sort();
    const [isGone, isLive] = [({ kind }) => kind === TOMBSTONE, ({ kind }) => kind !== TOMBSTONE];
    expect(names(0, hasIntent)).toEqual([
      ...['absent', 'changed', 'deleted', 'extended', 'hash', 'new', 'set'].map((name) => `committed/${name}`),
      ...['changed', 'deleted', 'new'].map((name) => `undecided/${name}`),
    ]);
    expect(names(0, isGone)).toEqual(['aborted/a', 'aborted/b', 'expired']);
    expect(names(0, ({ file }) => file)).toEqual(port === PORTS[0] ? ['large'] : []);
    const upload = `s3/photos/film\0${UPLOAD.UploadId}`;
    expect(names(4, isLive)).toEqual([`parts/${hash('sha256', upload)}/00001`, upload]);
    // Two decisions stand, one was forgotten, and one is an abort, which needed a promise.
    expect([names(5, isLive), names(5, isGone), names(6, isGone)].map(({ length }) => length)).toEqual([2, 2, 1]);
    for (const section of store.records.sections()) {
      expect((await store.records.scans.recount(section, async () => {})).error).toSatisfy(isBlank);
    }
    expect([store.folder.damage, store.records.quarantine.all()]).toEqual([undefined, []]);
  } finally {
    await store.folder.close();
  }
});

test('a cluster stored in format 3 opens whole, and goes on from there', async () => {
  const cluster = await openCluster('2027-01-02T00:00:00Z');
  const { box, store, states, s3, offset } = cluster;
  const member = { phase: 'member', settled: true, damaged: 0, level: { current: 3 }, uploadRecords: 2 };
  expect(await states()).toMatchObject([
    { ...member, storeId: '61102c64f9fb6bf5' },
    { ...member, storeId: '27388944db23343c' },
  ]);
  await expectTransactionsSettled(cluster);
  await expectEntries(store, { ...EXPORTED, large: [patterned(1024 * 1024 + 1), 'application/x-large'] });
  const others = ['committed/hash', 'committed/set', 'large', 's3/photos/'];
  expect(await listed(store)).toEqual([...Object.keys({ ...EXPORTED, ...AFTER_THE_TRANSACTIONS }), ...others].sort());
  await expectBucket(s3);
  expect(await outcome(s3().createBucket({ Bucket: 'other' }))).toBe('403 AccessDenied');

  const Parts = [{ PartNumber: 1, ETag: etagOf(patterned(5000)) }];
  expect((await s3().listMultipartUploads({ Bucket })).Uploads).toMatchObject([
    { Key: 'film', UploadId: UPLOAD.UploadId },
  ]);
  expect((await s3().listParts(UPLOAD)).Parts).toMatchObject(Parts);
  await s3().completeMultipartUpload({ ...UPLOAD, MultipartUpload: { Parts } });
  const film = await s3().getObject({ Bucket, Key: 'film' });
  expect(film).toMatchObject({
    ETag: etagOfOnePart(patterned(5000)),
    ContentType: 'video/mp4',
    Metadata: { take: '3' },
  });
  expect((await bytesOf(film)).equals(patterned(5000))).toBe(true);

  const restored = (name) => box.file(`restored/${name}`);
  for (const name of ['folder', 'folder~', 'report']) await store.backups.restore(name, restored(name));
  expect(
    ['folder/notes.txt', 'folder~/notes.txt', 'folder/disk/photo', 'report'].map((name) =>
      fs.readFileSync(restored(name)),
    ),
  ).toEqual([Buffer.from('second notes\n'), Buffer.from('first notes\n'), patterned(300), patterned(3000)]);
  // The restored folder has no mount point, and the backup remembers that it had one.
  await expect(store.backups.backup(restored('folder'), 1, { name: 'folder' })).rejects.toThrow(
    'had a disk mounted on it',
  );

  await store.transaction((tx) => ['undecided/new', 'committed/new'].forEach((key) => tx.put(key, 'later')));
  expect((await store.getMany(['undecided/new', 'committed/new'])).map(String)).toEqual(['later', 'later']);

  for (const key of await listed(store)) await store.delete(key);
  expect(await listed(store)).toEqual([]);
  await store.import(fs.createReadStream(box.file('keys.export')));
  // An import sends the time that is left by the client's clock.
  const { expiresAt } = await store.getEntry('lasting');
  expect(Math.round((expiresAt - offset - EXPORTED.lasting[2]) / DAY_MS)).toBeCloseTo(0);
  await expectEntries(store, { ...EXPORTED, lasting: ['lasting', 'text/plain', expiresAt] });
  await expectBucket(s3);
  expect(await listed(store)).toEqual([...Object.keys(EXPORTED), 's3/photos/'].sort());
});

test('twenty years later the transactions end in the same way, and the upload has expired', async () => {
  const cluster = await openCluster('2047-01-01T00:00:00Z');
  await expectTransactionsSettled(cluster);
  expect(await outcome(cluster.s3().listParts(UPLOAD))).toBe('404 NoSuchUpload');
  await expectBucket(cluster.s3);
});

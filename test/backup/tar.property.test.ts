// The tar stream of a folder, without a cluster: what goes in comes out, and no stream writes outside its target.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import fc from 'fast-check';
import { pack } from 'tar-stream';
import { afterAll, expect, test } from 'vitest';
import { exclusionsOf } from '../../src/client/backups/folders/exclusions.js';
import { writeFolder } from '../../src/client/backups/folders/output-folder.js';
import { readTar } from '../../src/client/backups/folders/tar-reader.js';
import { packTar } from '../../src/client/backups/folders/tar-writer.js';
import { fuzz } from '../fuzz.js';
import { plant, survey, utf8 } from './trees.js';

const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-test-'));
afterAll(() => fs.rmSync(dir, { recursive: true }));

const anyBytes = fc
  .uint8Array({ min: 1, minLength: 1, maxLength: 255, size: 'max' })
  .map((bytes) => Buffer.from(bytes).toString('latin1'));
const name = fc
  .oneof(anyBytes, fc.string({ unit: 'binary', minLength: 1 }).map(utf8), fc.string({ minLength: 1 }))
  .map((one) => one.replace(/[\0/]|^\.\.?$/g, '_'));
const anyPath = fc.array(name, { minLength: 1, maxLength: 4 }).map((names) => names.join('/'));
const common = {
  path: anyPath,
  mode: fc.nat(0o7777),
  mtimeNs: fc.bigInt(-(10n ** 19n), 10n ** 19n),
  uid: fc.nat(),
  gid: fc.nat(),
};
const entry = fc.oneof(
  fc.record({ ...common, type: fc.constant('folder') }),
  fc.record({ ...common, type: fc.constantFrom('link', 'hard link'), target: anyPath }),
  fc.record({ ...common, type: fc.constant('file'), bytes: fc.nat(40_000).map((size) => Buffer.alloc(size, size)) }),
);

async function gather(pieces) {
  const all = [];
  for await (const piece of pieces) all.push(piece);
  return Buffer.concat(all);
}

const packed = (entries) =>
  gather(packTar(entries.map((one) => ({ ...one, size: one.bytes?.length ?? 0, content: one.bytes && [one.bytes] }))));

async function unpacked(tar, step, reads = () => true) {
  const pieces = Array.from({ length: Math.ceil(tar.length / step) }, (_, i) => tar.subarray(i * step, (i + 1) * step));
  const entries = [];
  for await (const { content, ...rest } of readTar(() => pieces)) {
    entries.push({ ...rest, bytes: content && reads(entries.length) ? await gather(content) : undefined });
  }
  return entries;
}

test('entries come back as they went in, however the stream is split and whichever contents are read', async () => {
  const steps = fc.integer({ min: 100, max: 50_000 });
  const property = fc.asyncProperty(fc.array(entry), steps, fc.func(fc.boolean()), async (entries, step, reads) => {
    const inHex = (one) => ({ ...one, bytes: one.bytes?.toString('hex') });
    const expected = entries.map((one, i) => ({
      ...one,
      size: one.bytes?.length ?? 0,
      bytes: reads(i) ? one.bytes : undefined,
    }));
    expect((await unpacked(await packed(entries), step, reads)).map(inHex)).toEqual(expected.map(inHex));
  });
  await fc.assert(property, fuzz(100));
});

test('a stream that is changed or cut is read to its end or refused as damaged', async () => {
  const outcomes = new Set();
  const entries = fc.array(entry, { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(entries, fc.nat(2000), fc.nat(255), fc.boolean(), async (some, at, byte, cut) => {
    const tar = await packed(some);
    tar[at] = byte;
    const outcome = await unpacked(cut ? tar.subarray(0, at) : tar, 700).then(
      () => 'read',
      ({ code }) => code,
    );
    outcomes.add(outcome);
  });
  await fc.assert(property, fuzz());
  expect(outcomes).toEqual(new Set(['read', 'DAMAGED']));
});

test('a file of 10 GB has its size, and its content is skipped unread', async () => {
  const megabyte = Buffer.alloc(1_000_000);
  const file = { path: 'disk', type: 'file', mode: 0, mtimeNs: 0n, uid: 0, gid: 0 };
  const entries = [
    { ...file, size: 1e10, content: Array(10_000).fill(megabyte) },
    { ...file, path: 'after', size: 0 },
  ];
  let skipsTo;
  const found = [];
  for await (const { path, size } of readTar((offset) => ((skipsTo = offset), packTar(entries))))
    found.push([path, size, skipsTo()]);
  expect(found).toEqual([
    ['disk', 1e10, 0],
    ['after', 0, 1e10 + 1536],
  ]);
});

test('no stream touches anything outside its target, and one that is refused leaves nothing', async () => {
  const stage = plant(path.join(dir, 'stage'), { 'outside/a': 'mine', 'outside/b/': null, 'work/': null });
  const [outside, work] = [`${stage}/outside`, `${stage}/work`];
  const before = survey(outside);
  const names = fc.constantFrom(
    'a',
    'a',
    'b',
    'a/a',
    'a/b',
    'a/b/a',
    './b/',
    'b/a',
    '.',
    '../../outside/a',
    'a/../../x',
    `${outside}/x`,
  );
  const header = fc.record({
    name: names,
    type: fc.constantFrom('file', 'file', 'directory', 'directory', 'symlink', 'symlink', 'link', 'fifo'),
    linkname: fc.constantFrom(outside, `${outside}/a`, `${outside}/new`, '../../outside', '..', 'a', 'a/a'),
    mode: fc.constant(0o777),
  });
  const outcomes = new Set();
  const linkCounts = new Set();
  const link = { name: 'a', type: 'symlink', linkname: outside };
  const examples = [
    [[link, { name: 'a/a', type: 'file' }]],
    [[link, { name: 'a/new', type: 'file' }]],
    [[link, { name: 'b', type: 'link', linkname: 'a/a' }]],
    [[link, { name: 'a', type: 'directory', mode: 0o777 }]],
    [
      [
        { ...link, linkname: `${outside}/a` },
        { name: 'a', type: 'file' },
      ],
    ],
  ];
  const property = fc.asyncProperty(fc.array(header, { minLength: 1, maxLength: 4 }), async (headers) => {
    const tar = pack();
    for (const one of headers) tar.entry({ ...one }, one.type === 'file' ? 'theirs' : '');
    tar.finalize();
    const bytes = await gather(tar);
    // The stream fails at its very end, which spares every run the wait for the disk.
    async function* entries() {
      yield* readTar(() => [bytes]);
      linkCounts.add(fs.statSync(`${outside}/a`).nlink);
      throw new Error('the end');
    }
    outcomes.add(await writeFolder(`${work}/target`, entries()).catch(({ code }) => code));
    expect([survey(outside), fs.readdirSync(stage), fs.readdirSync(work)]).toEqual([before, ['outside', 'work'], []]);
  });
  await fc.assert(property, { ...fuzz(), examples });
  expect([outcomes, linkCounts]).toEqual([new Set(['LOCAL_FILE', 'DAMAGED']), new Set([1])]);
});

test.each([
  ['*.tmp', ['a.tmp', '.tmp', 'x/.y/a.tmp', 'line\nbreak.tmp', 'caf\xe9.tmp'], ['a.tmp2', 'a.TMP']],
  ['cache', ['cache', 'a/cache/'], ['cached', 'mycache']],
  ['cache/', ['cache/', 'a/cache/'], ['cache']],
  ['/build', ['build'], ['a/build']],
  ['./build', ['build'], ['a/build']],
  ['/home/me/build', ['build'], ['a/build']],
  ['logs/*', ['logs/a', 'x/logs/.b'], ['logs/', 'mylogs/a']],
  ['/a/**/z', ['a/z', 'a/b/c/z'], ['b/a/z']],
  ['*.{jpg,png}', ['a.jpg', 'a.png'], ['a.gif']],
  ['[!a]?', ['bc'], ['ac', 'b']],
  ['* (1).jpg', ['me (1).jpg'], ['me 1.jpg']],
  ['a|b', ['a|b'], ['a', 'b']],
  ['/c++', ['c++'], ['c+', 'c+++']],
  ['/$$*', ['$$tmp'], ['$']],
  ['[0-9]+', ['1+'], ['1', '2020']],
  ['*.{c,h}++', ['a.c++'], ['a.c+', 'a.ch+']],
  ['Album [2020]', ['x/Album [2020]'], ['Album']],
  ['!keep', ['!keep'], ['other']],
  ['caf\u00e9', [utf8('cafe\u0301')], ['cafe']],
])('the pattern %j', (pattern, excluded, kept) => {
  const isExcluded = exclusionsOf([pattern], '/home/me');
  expect([...excluded, ...kept].filter((one) => isExcluded(one.replace(/\/$/, ''), one.endsWith('/')))).toEqual(
    excluded,
  );
});

test.each(['*.key\r', '*.tmp\n*.key', '\ufeff*.key'])('the pattern %j, as read from a file, is refused', (pattern) => {
  expect(() => exclusionsOf([pattern], '/home/me')).toThrow('has a line break or a byte order mark');
});

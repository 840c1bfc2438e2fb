import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { ChunkStore } from '../../src/backup/chunks/chunk-store.js';
import { localDisk } from '../../src/storage/engine/local-disk.js';

const fileId = 'c0ffee'.padEnd(64, '0');
const run = { fileId, first: 16, count: 3, size: 130_000 };
const bytes = randomBytes(run.size);
let dir, folder, limitFile;

beforeEach(() => {
  dir = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-chunks-'));
  [folder, limitFile] = [path.join(dir, 'chunks'), path.join(dir, 'limit')];
});
afterEach(() => fs.rmSync(dir, { recursive: true }));

const open = (disk = localDisk) => ChunkStore.open(disk, folder, limitFile);
const runFile = () => path.join(folder, `${fileId}.16.3.130000.v1`);

async function storeWithRun() {
  const store = await open();
  expect(await store.put(run, bytes)).toBe(true);
  return store;
}

test.each([
  [1, []],
  [2, [0, 1, 2]],
])('after %i I/O errors in a row, the damaged chunks are %j', async (errors, damaged) => {
  let left = 0;
  const read = (...range) =>
    left-- > 0 ? Promise.reject(Object.assign(new Error('i/o error'), { code: 'EIO' })) : localDisk.read(...range);
  const store = await open({ ...localDisk, read });
  await store.put(run, bytes);
  left = errors;
  expect((await store.read(fileId, 16)).damaged).toEqual(damaged);
});

test('damage is pinned to its chunk, and storing the run again mends it, also at the limit', async () => {
  const store = await storeWithRun();
  await store.setCapacity(run.size);
  const content = fs.readFileSync(runFile());
  content[70_000] ^= 1;
  fs.writeFileSync(runFile(), content);
  expect((await store.read(fileId, 16)).damaged).toEqual([1]);
  fs.truncateSync(runFile(), 129_000);
  expect((await store.read(fileId, 16)).damaged).toEqual([1, 2]);
  fs.rmSync(runFile());
  expect((await store.read(fileId, 16)).damaged).toEqual([0, 1, 2]);

  expect(await store.put(run, bytes)).toBe(true);
  const copy = await store.read(fileId, 16);
  expect([copy.bytes.equals(bytes), copy.damaged, store.used]).toEqual([true, [], run.size]);
});

test('good bytes under the name of other chunks do not pass', async () => {
  await storeWithRun();
  fs.renameSync(runFile(), runFile().replace('.16.', '.32.'));
  expect((await (await open()).read(fileId, 32)).damaged).toEqual([0, 1, 2]);
});

test('chunks that arrive together never exceed the limit', async () => {
  const store = await open();
  await store.setCapacity(3500);
  const puts = Array.from({ length: 20 }, (_, first) =>
    store.put({ fileId, first, count: 1, size: 1000 }, Buffer.alloc(1000)),
  );
  expect((await Promise.all(puts)).filter(Boolean)).toHaveLength(3);
  expect((await open()).used).toBe(3000);
});

test('a disk that is nearly full keeps its last room for records', async () => {
  const store = await open({ ...localDisk, space: async () => ({ free: 40e6, total: 1e9 }) });
  expect(await store.put(run, bytes)).toBe(false);
  expect(fs.readdirSync(folder)).toEqual([]);
});

test.each([
  { fileId: '../'.padEnd(64, 'a') },
  { fileId: fileId.toUpperCase() },
  { first: -1 },
  { first: 0.5 },
  { first: 999_998 },
  { count: 2 },
  { count: 4 },
  { size: 130_001 },
])('a run with %j is refused before the disk is touched', async (change) => {
  await expect((await open()).put({ ...run, ...change }, bytes)).rejects.toMatchObject({ code: 'MALFORMED' });
  expect(fs.readdirSync(dir)).toEqual([]);
});

test('opening removes unfinished files, and leaves those of strangers', async () => {
  await storeWithRun();
  for (const name of [`${fileId}.0.1.5.v1.tmp`, '.DS_Store']) fs.writeFileSync(path.join(folder, name), 'x');
  expect((await open()).runsOf(fileId)).toEqual([run]);
  expect(fs.readdirSync(folder).sort()).toEqual(['.DS_Store', path.basename(runFile())]);
});

test('a newer format is refused by name, untouched', async () => {
  await storeWithRun();
  for (const name of [`${fileId}.0.1.5.v2`, `${fileId}.0.1.5.v2.tmp`]) fs.writeFileSync(path.join(folder, name), 'x');
  await expect(open()).rejects.toThrow(/\.v2 has format 2, and this ringstore reads up to 1/);
  expect(fs.readdirSync(folder)).toHaveLength(3);
  fs.writeFileSync(limitFile, 'ringstore-chunk-limit 2 lots\n');
  await expect(open()).rejects.toThrow(/limit has format 2/);
});

test('a limit file reads the same after an editor saved it, and a damaged one says what to do', async () => {
  fs.writeFileSync(limitFile, '\ufeffringstore-chunk-limit  1 5000 \r\n\r\n');
  expect((await open()).capacity).toBe(5000);
  fs.writeFileSync(limitFile, 'ringstore-chunk-limit 1 5o00\n');
  await expect(open()).rejects.toThrow(/is damaged. Remove it/);
});

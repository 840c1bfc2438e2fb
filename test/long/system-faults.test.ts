// The real LevelDB in a process of its own, under a C library that fails on request.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { localDisk } from '../../src/storage/engine/local-disk.js';
import { faultyLibc } from '../support/faulty-libc.js';

const root = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-faults-'));
afterAll(() => fs.rmSync(root, { recursive: true }));

const KEYS = Array.from({ length: 200 }, (_, n) => Buffer.from(`key-${n}`));
const EDITIONS = KEYS.map((_, n) => (n === 0 ? undefined : 2));
const LOCAL_DISK = new URL('../../dist/storage/engine/local-disk.js', import.meta.url).href;
let folder;

/** Half the story is in a table, and the newer half in the log. */
beforeEach(async () => {
  folder = fs.mkdtempSync(path.join(root, 'db-'));
  for (const edition of [1, 2]) {
    const database = await localDisk.openDatabase(folder);
    for (let at = 0; at < KEYS.length; at += 20) {
      await database.write(KEYS.slice(at, at + 20).map((key) => [key, Buffer.alloc(1000, edition)]));
    }
    if (edition === 2) await database.write([[KEYS[0], undefined]]);
    await database.close();
  }
});

/** Evaluates an expression of `disk` and `folder` there. */
function underFault(context, faults, expression) {
  const script = `const { localDisk: disk } = await import('${LOCAL_DISK}'), folder = process.argv[1];
    console.log(JSON.stringify(await ${expression}));`;
  const env = { ...process.env, ...faults, LD_PRELOAD: faultyLibc(context, root) };
  return JSON.parse(String(execFileSync(process.execPath, ['--input-type=module', '-e', script, folder], { env })));
}

const named = (ending) => fs.readdirSync(folder).filter((name) => name.endsWith(ending));

async function expectWhole(editions = EDITIONS) {
  const database = await localDisk.openDatabase(folder);
  const found = KEYS.map((key) => database.get(key)?.[0]);
  await database.close();
  expect([found, database.lostWrites, named('.kept')]).toEqual([editions, false, []]);
}

test.for([
  ['fopen .log 1', 'opened'],
  ['fread .log 1', 'opened'],
  ['fopen .log 99', 'EIO'],
  ['fread .log 99', 'EIO'],
  ['access CURRENT 1', 'failed'],
  ['fopen CURRENT 1', 'failed'],
])('an opening under the fault "%s" destroys nothing', async ([FAIL, outcome], context) => {
  const open = `disk.openDatabase(folder).then(() => 'opened', ({ code }) => code === 'EIO' ? code : 'failed')`;
  expect(underFault(context, { FAIL }, open)).toBe(outcome);
  await expectWhole();
});

describe('after a crash in the middle of an opening', () => {
  const keptName = (log) => path.join(folder, log.replace('.log', '.kept'));

  test('a log that LevelDB had deleted unread is replayed', async () => {
    const [log] = named('.log');
    fs.renameSync(path.join(folder, log), keptName(log));
    await expectWhole();
  });

  test('a kept log undoes no later write', async () => {
    const [log] = named('.log');
    const bytes = fs.readFileSync(path.join(folder, log));
    const database = await localDisk.openDatabase(folder);
    await database.write([[KEYS[1], Buffer.of(3)]]);
    await database.close();
    fs.writeFileSync(keptName(log), bytes);
    await expectWhole(EDITIONS.with(1, 3));
  });
});

test('an opening that finds the database in use leaves no file behind', async () => {
  const database = await localDisk.openDatabase(folder);
  await database.write([[KEYS[1], Buffer.of(3)]]);
  await expect(localDisk.openDatabase(folder)).rejects.toMatchObject({ code: 'LEVEL_LOCKED' });
  expect(named('.kept')).toEqual([]);
  await database.close();
});

test('an opening that gets the lock as another process stops undoes none of its last writes', async () => {
  const other = await localDisk.openDatabase(folder);
  await other.write([[KEYS[1], Buffer.of(3)]]);
  let stopping;
  const stop = async () => {
    // This begins a new log, and deletes the one that the opening has just kept.
    await other.compact(KEYS[0], KEYS[1]);
    await other.write([[KEYS[1], Buffer.of(4)]]);
    await other.close();
  };
  const disk = { ...localDisk, syncFolder: (path) => localDisk.syncFolder(path).then(() => (stopping ??= stop())) };
  await (await disk.openDatabase(folder)).close();
  await expectWhole(EDITIONS.with(1, 4));
});

test('space is counted in fragments, whatever size of transfer the mount prefers', async (context) => {
  const measure = `Promise.all([disk.space(folder), import('node:fs').then((fs) => fs.statfsSync(folder).bsize)])`;
  const [{ total }, bsize] = underFault(context, { BSIZE: String(2 ** 20) }, measure);
  expect([total, bsize]).toEqual([(await localDisk.space(folder)).total, 2 ** 20]);
});

// Backups with real nodes, real files, testclient and the library.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { needsNamespace } from '../support/needs.js';
import { sandbox, sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
let nodes, home, store;

beforeAll(async () => {
  nodes = await box.cluster(4);
  [home] = nodes;
  store = await box.connect(nodes);
});

function fileOf(name, size) {
  const bytes = randomBytes(size);
  return { name, bytes, path: box.file(name, bytes), chunks: Math.floor(size / 64_000) + 1 };
}

async function holdersOf(id, among = nodes) {
  const holders = [];
  for (const node of among) {
    for (const { fileId, no } of (await node.state()).backup.chunks) if (fileId === id) (holders[no] ??= []).push(node);
  }
  return holders;
}

function expectDegree({ id, chunks }, degree) {
  return until(`every chunk has ${degree} copies`, async () => {
    const holders = await holdersOf(id);
    expect(holders.map(({ length }) => length)).toEqual(Array(chunks).fill(degree));
    return !holders.flat().includes(home);
  });
}

async function expectRestores(node, { name, bytes }) {
  expect(await box.must(node, 'RESTORE', name)).toBe(path.join('restored', name));
  expect(fs.readFileSync(box.file(`restored/${name}`)).equals(bytes)).toBe(true);
  fs.rmSync(box.file(`restored/${name}`));
}

const isFreed = (id) => until('the chunks are freed', async () => (await holdersOf(id)).length === 0);

function chunkFilesOf(node, prefix = '') {
  const folder = path.join(node.folder, 'current/chunks');
  const names = fs.existsSync(folder) ? fs.readdirSync(folder) : [];
  return names.filter((name) => name.startsWith(prefix)).map((name) => path.join(folder, name));
}

test('files are backed up, outlive their home and a holder, move on reclaim, and are replaced and deleted', async () => {
  const [, reclaimer, sleeper, other] = nodes;
  const [empty, exact, big] = [
    fileOf('empty', 0),
    fileOf('exact.bin', 128_000),
    fileOf('relatório final.pdf', 10_000_001),
  ];
  for (const [file, degree] of [
    [empty, 1],
    [exact, 2],
    [big, 2],
  ]) {
    Object.assign(file, { degree, id: await box.must(home, 'BACKUPENH', file.name, degree) });
    await expectDegree(file, degree);
  }
  expect(JSON.parse(await box.must(home, 'state', '--json')).backup.files).toContainEqual({
    name: `${os.hostname()}:${exact.path}`,
    id: exact.id,
    degree: 2,
    chunks: [0, 1, 2].map((no) => ({ no, degree: 2 })),
  });
  expect(await box.must(home, 'state')).toMatch(
    new RegExp(`id ${big.id}, desired degree 2\n +chunks 0-156: 10000.001 kB, degree 2`),
  );
  expect(await box.must(other, 'backups')).toMatch(/10\.0 MB {2}2 of 2 copies {2}.*relatório final\.pdf/);

  expect(await box.must(reclaimer, 'RECLAIM', 0)).toBe('0 kB used of 0 kB');
  for (const file of [empty, exact, big]) await expectDegree(file, file.degree);

  await home.kill();
  for (const file of [empty, exact, big]) await expectRestores(reclaimer, file);
  await home.start();
  await box.settled(nodes);

  await sleeper.kill();
  await expectRestores(home, big);
  await box.must(home, 'DELETE', 'exact.bin');
  expect((await box.testclient(home, 'restore', 'exact.bin')).code).toBe(1);
  await sleeper.start();
  await isFreed(exact.id);
  await box.settled(nodes);

  const changed = fileOf(big.name, 70_000);
  expect(await box.must(home, 'backup', big.name, 2)).not.toBe(big.id);
  await expectRestores(sleeper, changed);
  await isFreed(big.id);
  await box.must(reclaimer, 'reclaim', 1e9);
});

test('a last copy is given up only by reclaim --force, which says what was lost', async () => {
  const own = await sandbox();
  const [owner, holder] = await own.cluster(2);
  own.file('only', 'bytes');
  await own.must(owner, 'backup', 'only', 1);
  expect(await own.testclient(holder, 'reclaim', 0)).toMatchObject({
    code: 4,
    err: expect.stringContaining('--force'),
  });
  expect(await own.must(owner, 'restore', 'only', '-o', '-')).toBe('bytes');
  expect(await own.testclient(holder, 'reclaim', 0, '--force')).toMatchObject({
    code: 0,
    err: expect.stringContaining('no longer restore'),
  });
  expect((await holder.state()).backup.used).toBe(0);
});

test('a file that was emptied replaces its backup only by force', async () => {
  box.file('dump.sql', 'rows');
  await box.must(home, 'backup', 'dump.sql', 1);
  box.file('dump.sql', '');
  expect(await box.testclient(home, 'backup', 'dump.sql', 1)).toMatchObject({ code: 4 });
  expect(await box.must(home, 'restore', 'dump.sql', '-o', '-')).toBe('rows');
  await box.must(home, 'backup', 'dump.sql', 1, '--force');
  expect(await box.must(home, 'restore', 'dump.sql', '-o', '-')).toBe('');
  await box.must(home, 'delete', 'dump.sql');
});

test('a disk inside a folder is missed if it is not mounted', async (context) => {
  needsNamespace(context);
  const folder = box.file('office');
  const share = path.join(folder, 'deep/share');
  fs.mkdirSync(share, { recursive: true });
  for (const name of 'uvwxyz') fs.writeFileSync(path.join(folder, name), name);
  const mount = () => {
    execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', share]);
    fs.symlinkSync('nowhere', path.join(share, 'a'));
    execFileSync('mkfifo', [path.join(share, 'b')]);
    fs.writeFileSync(path.join(share, 'c'), 'ledger');
  };
  const unmount = () => void execFileSync('umount', [share]);
  const backUp = (options?) => store.backups.backup(folder, 1, options);

  mount();
  await backUp().finally(unmount);
  await expect(backUp()).rejects.toMatchObject({ code: 'NOT_ALLOWED', message: expect.stringContaining(share) });
  mount();
  // The warning of the named pipe comes between the disk's first file and its last.
  await expect(backUp({ onWarning: unmount })).rejects.toThrow(/share" was unmounted meanwhile/);
  expect(await box.must(home, 'backups', folder)).toContain('deep/share/c');

  await backUp({ force: true });
  await backUp();
  await store.backups.delete(folder);
});

describe('the library', () => {
  test('refuses a name that is no string', async () => {
    await expect(store.backups.delete(undefined)).rejects.toMatchObject({ code: 'MALFORMED' });
  });

  test.each([1_500_000_000_123.456, -86_400_000])(
    'brings back the mode, and the modification time %d',
    async (mtimeMs) => {
      const file = fileOf('private', 1000);
      fs.chmodSync(file.path, 0o4750);
      fs.utimesSync(file.path, new Date(), String(mtimeMs / 1000));
      await store.backups.backup(file.path, 1);
      const copy = box.file('copy', 'to be replaced');
      expect(await store.backups.restore(file.path, copy)).toMatchObject({
        size: 1000,
        degree: 1,
        home: home.accessPoint,
      });
      expect(fs.readFileSync(copy).equals(file.bytes)).toBe(true);
      expect(fs.statSync(copy).mode & 0o7777).toBe(0o4750);
      expect(fs.statSync(copy).mtimeMs).toBeCloseTo(fs.statSync(file.path).mtimeMs, 2);
      expect([await store.backups.delete(file.path), await store.backups.delete(file.path)]).toEqual([true, false]);
    },
  );

  test('keeps the id of an unchanged file, and sees a change that kept the size and the time', async () => {
    const file = fileOf('sly', 300_000);
    const backUp = async () => {
      fs.utimesSync(file.path, 1000, 1000);
      return (await store.backups.backup(file.path, 2)).id;
    };
    const id = await backUp();
    expect(await backUp()).toBe(id);
    const changed = fileOf('sly', 300_000);
    expect(await backUp()).not.toBe(id);
    await expectRestores(home, changed);
  });

  test('takes a log that only grows at the size that it had', async () => {
    const file = fileOf('growing', 9_000_000);
    await store.backups.backup(file.path, 1, { onProgress: () => fs.appendFileSync(file.path, 'x') });
    await expectRestores(home, file);
  });

  test('refuses a file that changes while it is read, and resumes a backup that broke off', async () => {
    const file = fileOf('busy', 20_000_000);
    const rewrite = () => {
      fs.appendFileSync(file.path, 'x');
      fs.writeFileSync(file.path, String(fs.statSync(file.path).size), { flag: 'r+' });
    };
    await expect(store.backups.backup(file.path, 1, { onProgress: rewrite })).rejects.toThrow(
      /changed while it was read/,
    );
    await expect(store.backups.restoreStream('busy')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await store.backups.delete(file.path);

    fs.writeFileSync(file.path, file.bytes);
    const quitter = await box.connect(nodes);
    const earlier = new Set(nodes.flatMap((node) => chunkFilesOf(node)));
    await expect(quitter.backups.backup(file.path, 1, { onProgress: () => quitter.close() })).rejects.toThrow();
    const sent = nodes.flatMap((node) => chunkFilesOf(node)).filter((name) => !earlier.has(name));
    const { id } = await store.backups.backup(file.path, 1);
    expect(new Set(sent.map((name) => path.basename(name).slice(0, 64)))).toEqual(new Set([id]));
    await expectRestores(home, file);
  });
});

describe('testclient', () => {
  test('warns of a degree that the cluster is too small for', async () => {
    const { code, out, err } = await box.testclient(home, 'backup', fileOf('ambitious', 10).name, 9);
    expect([code, out, err]).toEqual([
      0,
      expect.stringMatching(/^[0-9a-f]{64}$/),
      expect.stringMatching(/degree 3 of 9/),
    ]);
  });

  test('a restore that cannot finish names the chunks and their holder, and leaves the old file alone', async () => {
    const file = fileOf('rotten', 200_000);
    const { id } = await store.backups.backup(file.path, 1);
    const [holder] = (await holdersOf(id))[1];
    fs.truncateSync(chunkFilesOf(holder, `${id}.1.`)[0], 1000);
    const target = box.file('out/rotten', 'old');
    const { code, err } = await box.testclient(home, 'restore', 'rotten', '-o', target);
    expect([code, err]).toEqual([4, expect.stringContaining(`chunks 1. Their holders: ${holder.accessPoint}`)]);
    expect([fs.readdirSync(path.dirname(target)), fs.readFileSync(target, 'utf8')]).toEqual([['rotten'], 'old']);
  });

  test('an ending must fit one name, and a name never leads out of restored/', async () => {
    const file = fileOf('source', 50);
    const ids = [];
    for (const name of ['../../way/out', 'in/out', 'dots/..'])
      ids.push((await store.backups.backup(file.path, 1, { name })).id);
    const { code, err } = await box.testclient(home, 'restore', 'out');
    expect([code, err]).toEqual([2, expect.stringContaining('"../../way/out", "in/out"')]);
    expect(await box.must(home, 'restore', '../../way/out')).toBe(path.join('restored', 'out'));
    expect(await box.must(home, 'restore', 'dots/..')).toBe(path.join('restored', ids[2]));
    expect((await box.testclient(home, 'restore', 'way/out', '-o', '-')).bytes.equals(file.bytes)).toBe(true);
    expect((await box.testclient(home, 'delete', 'way/out')).code).toBe(1);
  });

  // Nothing listens at this access point, so each refusal came before anything was sent.
  test.each([
    [['backup', 'small', 0], 2, /from 1 to 9/],
    [['backup', 'small', 10], 2, /from 1 to 9/],
    [['backup', 'small', '1.5'], 2, /from 1 to 9/],
    [['backup', 'small', 1, '--name', ''], 2, /name is 1 to/],
    [['backup', 'missing', 1], 2, /no such file/],
    [['backup', 'small', 1, '--exclude', 'x'], 2, /not a folder/],
    [['backup', '.', 1, '--exclude', '../x'], 2, /can exclude nothing/],
    [['backup', 'pipe', 1], 2, /is a pipe/],
    [['backup', '-', 1], 2, /--name NAME/],
    [['backup', 'huge', 1], 4, /1000001 chunks/],
    [['reclaim', -5], 2, /0 or more/],
    [['reclaim', '5MB'], 2, /number of kB/],
  ])('%j is refused with %i', async (args, exit, reason) => {
    box.file('small', 'x');
    if (args[1] === 'pipe') execFileSync('mkfifo', [box.file('pipe')]);
    if (args[1] === 'huge') fs.truncateSync(box.file('huge', ''), 64_000_000_000);
    const { code, out, err } = await box.testclient(String(await box.freePort()), ...args);
    expect([code, out, err.split('\n').length]).toEqual([exit, '', 1]);
    expect(err).toMatch(reason);
  });
});

// Backups of folders and pipes, with real nodes, real files, testclient and the library.
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { needs, needsProgram } from '../support/needs.js';
import { sharedSandbox, until } from '../support/sandbox.js';
import { pathsIn, plant, raw, survey, utf8 } from '../backup/trees.js';

const box = await sharedSandbox();
let nodes, home, backups;

beforeAll(async () => {
  nodes = await box.cluster(3);
  [home] = nodes;
  ({ backups } = await box.connect(nodes));
});

const folderOf = (name, tree) => plant(box.file(name), tree);
const needsLinux = (context) =>
  needs(context, 'a file system that takes any bytes in names', process.platform === 'linux');

async function listed(name, options?) {
  const paths = [];
  for await (const entry of backups.contents(name, options)) paths.push(entry.path);
  return paths;
}

function chunkFiles(prefix = '') {
  const folders = nodes.map(({ folder }) => path.join(folder, 'current/chunks')).filter(fs.existsSync);
  return folders.flatMap((folder) =>
    fs
      .readdirSync(folder)
      .filter((name) => name.startsWith(prefix))
      .map((name) => path.join(folder, name)),
  );
}

/** Runs testclient so that modes bind it, even if the tests run as root. */
function asUser(context, ...args) {
  const command = [process.execPath, path.join(STORE_SCRIPT, '../testclient.js'), home.accessPoint, ...args];
  if (process.getuid() !== 0) return box.spawn(command[0], command.slice(1)).done;
  needsProgram(context, 'setpriv');
  return box.spawn('setpriv', ['--bounding-set=-dac_override,-dac_read_search', ...command]).done;
}

describe('a folder', () => {
  test('comes back whole through another node, and GNU tar reads the same from -o -', async (context) => {
    needsLinux(context);
    const deep = Array(12).fill('d'.repeat(200)).join('/');
    const root = folderOf('photos', {
      'large.bin': randomBytes(2_500_000),
      'empty file': '',
      'empty folder/': null,
      'run.sh': '#!/bin/sh',
      'locked/in': 'read-only folder',
      [`${deep}/${'n'.repeat(255)}`]: 'deep',
      [utf8('férias/日本語.txt')]: 'UTF-8',
      'caf\xe9/\xff\xfe': 'Latin-1',
      'caf\xe8': 'another name, though both decode alike',
      '-line\nbreak\\ ': 'odd',
      relative: { link: 'run.sh' },
      dangling: { link: `/nowhere/\xe9/${'x'.repeat(200)}` },
      'to folder': { link: 'locked' },
    });
    fs.linkSync(`${root}/run.sh`, `${root}/hard`);
    for (const [name, mode] of [
      ['run.sh', 0o755],
      ['locked', 0o555],
      ['empty folder', 0o1777],
      ['', 0o750],
    ])
      fs.chmodSync(`${root}/${name}`, mode);
    fs.utimesSync(`${root}/empty file`, 0, '-86400');
    fs.utimesSync(`${root}/large.bin`, 0, 5_000_000_000.25);
    fs.lutimesSync(`${root}/relative`, 0, 1000);
    onTestFinished(() => void execFileSync('chmod', ['-R', 'u+w', box.dir]));

    expect(await box.testclient(home, 'backup', 'photos/', 2)).toMatchObject({
      code: 0,
      out: expect.stringMatching(/^[0-9a-f]{64}$/),
      err: '',
    });
    expect(await box.must(nodes[1], 'restore', 'photos')).toBe('restored/photos');
    expect(survey(box.file('restored/photos'))).toEqual(survey(root));
    expect(await box.must(home, 'backups')).toMatch(/2 of 2 copies {2}\S+photos {2}\(folder\)/);
    expect((await box.must(home, 'backups', 'photos')).split('\n').slice(0, 4)).toEqual([
      '-line\\x0abreak\\ ',
      'caf\\xe8',
      'caf\\xe9/',
      'caf\\xe9/\\xff\\xfe',
    ]);

    needsProgram(context, 'tar');
    const { bytes } = await box.testclient(home, 'restore', 'photos', '-o', '-');
    const untarred = folderOf('untarred', {});
    expect(
      await box.spawn('tar', ['-xpf', '-', '--warning=no-timestamp', '-C', untarred], { input: bytes }).done,
    ).toMatchObject({ code: 0, err: '' });
    expect(survey(untarred)).toEqual(survey(root));
  });

  test('keeps the set-id bits of files that keep their owner', async () => {
    const root = folderOf('set-id', { program: '' });
    fs.chmodSync(`${root}/program`, 0o6755);
    await backups.backup(root, 1);
    await backups.restore(root, box.file('set-id copy'));
    expect(fs.statSync(box.file('set-id copy/program')).mode & 0o7777).toBe(0o6755);
  });

  test("keeps them in a single file's backup too, which has its owner", async () => {
    const file = box.file('program', '');
    fs.chmodSync(file, 0o6755);
    await backups.backup(file, 1);
    const { uid, gid } = fs.statSync(file);
    expect(await backups.restore(file, `${file} copy`)).toMatchObject({ uid, gid });
    expect(fs.statSync(`${file} copy`).mode & 0o7777).toBe(0o6755);
  });

  test('stores a file with hard links once, and any of its names restores by itself', async (context) => {
    const image = randomBytes(1_000_000);
    const root = folderOf('days', { '0/image': image, '1/': null, '2/sub/': null });
    for (const name of ['1/image', '2/image', '2/sub/again']) fs.linkSync(`${root}/0/image`, `${root}/${name}`);
    await backups.backup(root, 1);
    expect((await backups.restore(root, `${root} all`)).size).toBeLessThan(1_100_000);
    expect([survey(`${root} all`), fs.statSync(`${root} all/1/image`).nlink]).toEqual([survey(root), 4]);
    await backups.restore(root, `${root} last`, { only: ['2'] });
    expect([survey(`${root} last/2`), fs.statSync(`${root} last/2/image`).nlink]).toEqual([survey(`${root}/2`), 2]);
    expect(await box.must(home, 'backups', root, '--verbose')).toMatch(/ 1000000 .* 1\/image link to 0\/image\n/);

    needsProgram(context, 'tar');
    const { bytes } = await box.testclient(home, 'restore', root, '--only', '1', '-o', '-');
    expect(execFileSync('tar', ['-xOf', '-', '1/image'], { input: bytes }).equals(image)).toBe(true);
  });

  test('passes over the holes of sparse files, which GNU tar gets back too', async (context) => {
    needsLinux(context);
    for (const program of ['perl', 'tar']) needsProgram(context, program);
    const root = folderOf('sparse', { 'l\xe9st': '', lastlog: 'first', void: '', z: 'end' });
    const places = { lastlog: [100e9, 200e9], 'l\xe9st': [5e6, 5e6 + 6] };
    for (const [name, [middle, size]] of Object.entries(places)) {
      const file = fs.openSync(raw(`${root}/${name}`), 'r+');
      fs.writeSync(file, 'middle', middle);
      fs.ftruncateSync(file, size);
      fs.closeSync(file);
    }
    fs.truncateSync(`${root}/void`, 3e6);
    const described = (folder) =>
      ['lastlog', 'l\xe9st', 'void', 'z'].map((name) => {
        const file = fs.openSync(raw(`${folder}/${name}`), 'r');
        const { size, blocks } = fs.fstatSync(file);
        const samples = [0, 5e6 - 2, 100e9 - 2].map((at) => {
          const sample = Buffer.alloc(10);
          return sample.toString('latin1', 0, fs.readSync(file, sample, 0, 10, at));
        });
        fs.closeSync(file);
        return [size, blocks < 1000, samples];
      });
    await backups.backup(root, 1);
    expect((await backups.restore(root, `${root} copy`)).size).toBeLessThan(100_000);
    const untarred = folderOf('sparse untarred', {});
    const { bytes } = await box.testclient(home, 'restore', root, '--only', '.', '-o', '-');
    execFileSync('tar', ['-xf', '-', '-C', untarred], { input: bytes });
    expect([described(`${root} copy`), described(untarred)]).toEqual([described(root), described(root)]);
    expect(described(root)[0]).toEqual([200e9, true, ['first\0\0\0\0\0', '\0'.repeat(10), '\0\0middle\0\0']]);
  });

  test('is complete with a log that grows and a file that is deleted meanwhile', async () => {
    const lines = randomBytes(12_000_000);
    const root = folderOf('live', { log: lines, 'spool.tmp': '' });
    const onProgress = () => {
      fs.appendFileSync(`${root}/log`, 'more');
      fs.rmSync(`${root}/spool.tmp`, { force: true });
    };
    const warnings = [];
    const outcome = await backups.backup(root, 1, { onProgress, onWarning: (one) => warnings.push(one) });
    expect([outcome.missed, warnings]).toEqual([undefined, [expect.stringMatching(/spool.tmp" is skipped.*deleted/)]]);
    await backups.restore(root, `${root} copy`);
    expect(fs.readFileSync(`${root} copy/log`).equals(lines)).toBe(true);
  });

  test('leaves out the data folders of nodes', async () => {
    const data = path.dirname(home.folder);
    const root = folderOf('server', { 'peer-1/ledger/': null, 'peer-1/chunks/': null, FORMAT: '' });
    plant(root, { 'other/FORMAT': 'of another program', 'other/current': '' });
    fs.cpSync(`${home.folder}/FORMAT`, `${root}/node/FORMAT`);
    fs.mkdirSync(`${root}/node/current`);
    expect((await box.testclient(home, 'backup', root, 1)).err).toMatch(/node" is skipped.*data folder.*\n.*peer-1"/);
    expect(await listed(root)).toEqual(['FORMAT', 'other', 'other/FORMAT', 'other/current']);
    await backups.backup(data, 1);
    expect(await listed(data)).not.toContain(path.basename(home.folder));
  });

  test('that is reached through a link is found, excluded from and named by where the path leads', async () => {
    const root = folderOf('linked', { 'disk/home/key': '', 'disk/home/note': '', 'disk/data/far': '' });
    plant(root, { 'data/near': '', home: { link: 'disk/home' } });
    await backups.backup(`${root}/disk/home`, 1, { exclude: [`${root}/home/key`] });
    await backups.backup(`${root}/data`, 1);
    await backups.backup(`${root}/home/../data`, 1);
    const lists = await Promise.all(['home', 'data', 'disk/data'].map((name) => listed(`${root}/${name}`)));
    expect(lists).toEqual([['note'], ['near'], ['far']]);
  });

  test('is complete without its sockets, named pipes and excluded files', async () => {
    const root = folderOf('project', { 'src/a.c': '', 'src/a.tmp': '', 'build/a.o': '', 'src/build': '' });
    const server = net.createServer().listen(`${root}/socket`);
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    execFileSync('mkfifo', [`${root}/fifo`]);
    const { code, err } = await box.testclient(
      home,
      'backup',
      'project',
      1,
      '--exclude',
      '*.tmp',
      '--exclude',
      '/build',
    );
    expect([code, err.split('\n')]).toEqual([
      0,
      [
        'Warning: "project/fifo" is skipped, as it is a named pipe.',
        'Warning: "project/socket" is skipped, as it is a socket.',
      ],
    ]);
    expect(await listed(root)).toEqual(['src', 'src/a.c', 'src/build']);
  });

  test('of more than 64 GB is refused at once, with the name of its largest file', async () => {
    const root = folderOf('vast', { a: '', b: '' });
    fs.truncateSync(`${root}/a`, 31e9);
    fs.truncateSync(`${root}/b`, 33e9);
    // Without Perl, the holes count.
    expect(await box.spawnTestclient(home, ['backup', 'vast', 1], { env: { PATH: '/nowhere' } }).done).toMatchObject({
      code: 4,
      err: expect.stringContaining('"vast/b" has 33.0 GB'),
    });
  });
});

describe('an incomplete backup', () => {
  test('names what it cannot read, exits with 2, and replaces a complete one only with --force', async (context) => {
    const root = folderOf('mixed', { a: '1', secret: '2', 'vault/key': '3', z: '4' });
    const setModes = (mode) => ['secret', 'vault'].forEach((name) => fs.chmodSync(`${root}/${name}`, mode));
    onTestFinished(() => setModes(0o700));
    setModes(0);
    const first = await asUser(context, 'backup', 'mixed', 1);
    expect([first.code, first.out]).toEqual([2, expect.stringMatching(/^[0-9a-f]{64}$/)]);
    expect(first.err).toMatch(
      /"mixed\/secret" is left out: permission.*\n.*"mixed\/vault" is left out.*\n.*incomplete: 2 files/,
    );
    expect(await box.must(home, 'backups')).toMatch(/mixed {2}\(folder, incomplete\)/);
    expect(await asUser(context, 'restore', 'mixed', '-o', 'partial')).toMatchObject({
      code: 4,
      err: expect.stringContaining('could not read "secret", "vault" whole. "partial" has the rest'),
    });
    expect(fs.readdirSync(box.file('partial'))).toEqual(['a', 'z']);
    const codeOf = async (...args) => (await box.testclient(home, 'restore', 'mixed', '-o', '-', ...args)).code;
    expect([await codeOf(), await codeOf('--only', 'vault'), await codeOf('--only', 'a')]).toEqual([4, 4, 0]);

    setModes(0o700);
    await backups.backup(root, 1);
    setModes(0);
    expect(await asUser(context, 'backup', 'mixed', 1)).toMatchObject({
      code: 2,
      out: '',
      err: expect.stringContaining('--force'),
    });
    expect(await listed(root)).toContain('secret');
    expect((await asUser(context, 'backup', 'mixed', 1, '--force')).code).toBe(2);
    expect(await listed(root)).toEqual(['a', 'z']);
  });

  test.each([
    ['shrinks', (file) => fs.truncateSync(file, 1000)],
    ['is rewritten as it grows', (file) => fs.writeFileSync(file, randomBytes(12_000_001), { flag: 'r+' })],
  ])('goes on past a file that %s, and its restore fails and leaves that file out', async (how, change) => {
    const root = folderOf(how, { busy: Buffer.alloc(12_000_000, 1), last: 'intact' });
    const warnings = [];
    const onProgress = vi.fn().mockImplementationOnce(() => change(`${root}/busy`));
    expect(await backups.backup(root, 1, { onProgress, onWarning: (one) => warnings.push(one) })).toMatchObject({
      missed: 1,
      warning: expect.stringContaining('incomplete'),
    });
    expect(warnings).toEqual([`"${root}/busy" is damaged in the backup: it changed while it was read.`]);
    await expect(backups.restore(root, `${root} copy`)).rejects.toMatchObject({
      code: 'DAMAGED',
      message: expect.stringContaining('"busy"'),
    });
    expect([pathsIn(`${root} copy`), fs.readFileSync(`${root} copy/last`, 'utf8')]).toEqual([['last'], 'intact']);
  });

  test('is not made of a folder that cannot be listed', async (context) => {
    const root = folderOf('closed', { a: '1' });
    await backups.backup(root, 1);
    fs.chmodSync(root, 0);
    onTestFinished(() => fs.chmodSync(root, 0o700));
    expect(await asUser(context, 'backup', 'closed', 1, '--force')).toMatchObject({ code: 2, out: '' });
    expect(await listed(root)).toEqual(['a']);
  });
});

describe('a restore', () => {
  let root;
  beforeAll(async () => {
    root = folderOf('library', {
      'a/b/one': '1',
      'a/bb': '2',
      'a/two': '2',
      'c/three': '3',
      'film/long': randomBytes(6_000_000),
      z: 'end',
    });
    await backups.backup(root, 1);
  });

  test('takes a new or an empty folder, also the current one, and never one with content', async () => {
    const empty = folderOf('targets/empty', {});
    await backups.restore(root, empty);
    const current = folderOf('targets/current', {});
    const { ino } = fs.statSync(current);
    expect((await box.spawnTestclient(home, ['restore', root, '-o', '.'], { cwd: current }).done).code).toBe(0);
    expect([survey(empty), survey(current), fs.statSync(current).ino]).toEqual([survey(root), survey(root), ino]);

    const before = survey(folderOf('targets', { 'full/.mine': 'x', file: 'y' }));
    for (const name of ['full', 'file']) {
      await expect(backups.restore(root, box.file(`targets/${name}`))).rejects.toThrow('is not an empty folder');
    }
    expect(survey(box.file('targets'))).toEqual(before);
  });

  test.each([
    ['700', '755', '700'],
    ['2770', '755', '2770'],
    ['755', '750', '750'],
    ['1777', '700', '1700'],
  ])('into a target of mode %s, of a folder of mode %s, gives %s', async (own, backedUp, expected) => {
    const [source, target] = [folderOf(`modes ${own}`, { a: '' }), folderOf(`modes ${own} target`, {})];
    fs.chmodSync(source, backedUp);
    fs.chmodSync(target, own);
    await backups.backup(source, 1);
    await backups.restore(source, target);
    expect([(fs.statSync(target).mode & 0o7777).toString(8), pathsIn(target)]).toEqual([expected, ['a']]);
  });

  test('takes an ending of a name only from a slash or a colon on', async () => {
    for (const name of ['testledger', 'host:journal', 'x/archive']) await backups.backupStream([name], 1, { name });
    const found = async (typed) => (await box.testclient(home, 'restore', typed, '-o', '-')).out;
    await expect(backups.restoreStream('ledger')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    expect(await Promise.all(['journal', '/archive'].map(found))).toEqual(['host:journal', 'x/archive']);
  });

  test('leaves a folder alone that gets content meanwhile', async () => {
    const parent = folderOf('contested', { 'target/': null });
    const onProgress = () => fs.writeFileSync(`${parent}/target/new`, '');
    await expect(backups.restore(root, `${parent}/target`, { onProgress })).rejects.toThrow('is not an empty folder');
    expect(pathsIn(parent)).toEqual(['target', 'target/new']);
  });

  test('with --only takes those paths and the folders above them, or nothing if one is not there', async (context) => {
    await box.must(home, 'restore', 'library', '--only', './a/b/', '--only', `${root}/z`, '-o', 'some');
    expect(pathsIn(box.file('some'))).toEqual(['a', 'a/b', 'a/b/one', 'z']);
    expect(survey(root)).toMatchObject(survey(box.file('some')));
    const parent = folderOf('none', {});
    await expect(backups.restore(root, `${parent}/target`, { only: ['z', 'a/t'] })).rejects.toMatchObject({
      code: 'NOT_FOUND',
      message: expect.stringContaining('no "a/t"'),
    });
    expect(pathsIn(parent)).toEqual([]);

    needsProgram(context, 'tar');
    const { bytes } = await box.testclient(home, 'restore', 'library', '--only', 'c', '-o', '-');
    expect(String(execFileSync('tar', ['-tf', '-'], { input: bytes }))).toBe('./\nc/\nc/three\n');
  });

  test('finds a name that is not UTF-8 as the listing spells it', async (context) => {
    needsLinux(context);
    const odd = folderOf('odd', { [`${utf8('é')}/\xe9`]: 'wanted', other: '' });
    await backups.backup(odd, 1);
    expect(JSON.parse(await box.must(home, 'backups', odd, '--json')).at(-1)).toMatchObject({
      path: 'é/\udce9',
      type: 'file',
      size: 6,
    });
    await backups.restore(odd, `${odd} copy`, { only: ['é/\\xe9'] });
    expect(fs.readFileSync(raw(`${odd} copy/${utf8('é')}/\xe9`), 'utf8')).toBe('wanted');
  });

  test('that is interrupted leaves nothing behind', async () => {
    const parent = folderOf('interrupted', {});
    const { id } = await backups.backup(root, 1, { name: 'stalled' });
    // The holder's read of a named pipe waits for a writer, so the restore cannot finish before the signal.
    const [chunks] = chunkFiles(`${id}.48.`);
    fs.rmSync(chunks);
    execFileSync('mkfifo', [chunks]);
    onTestFinished(() => {
      const writer = fs.openSync(chunks, 'r+');
      fs.rmSync(chunks);
      fs.closeSync(writer);
    });
    const { child, done } = box.spawnTestclient(home, ['restore', 'stalled', '-o', `${parent}/target`]);
    await until('some files are written', () => pathsIn(parent).some((one) => one.endsWith('three')));
    child.kill('SIGINT');
    await done;
    expect([child.signalCode, pathsIn(parent)]).toEqual(['SIGINT', []]);
  });

  test('that misses a chunk writes the other files only by force, and a listing and --only pass over that chunk', async () => {
    const { id } = await backups.backup(root, 1, { name: 'holed' });
    fs.truncateSync(chunkFiles(`${id}.48.`)[0], 10);
    const parent = folderOf('holed', {});
    await expect(backups.restore('holed', `${parent}/all`)).rejects.toMatchObject({
      code: 'DAMAGED',
      message: expect.stringContaining('Nothing was restored. Use --force'),
    });
    expect(pathsIn(parent)).toEqual([]);
    const { code, err } = await box.testclient(home, 'restore', 'holed', '-o', `${parent}/all`, '--force');
    const lost = pathsIn(root).filter((one) => !pathsIn(`${parent}/all`).includes(one));
    expect(lost).toHaveLength(1);
    expect({ code, err }).toEqual({ code: 4, err: expect.stringContaining(`Lost: "${lost[0]}".`) });
    expect(survey(root)).toMatchObject(survey(`${parent}/all`));
    expect(await listed('holed')).toEqual(pathsIn(root));
    await backups.restore('holed', `${parent}/part`, { only: ['z'] });
    expect(pathsIn(`${parent}/part`)).toEqual(['z']);
    expect((await box.testclient(home, 'restore', 'holed', '-o', '-')).code).toBe(4);
  });

  test('that misses its first chunks finds the later files', async () => {
    const source = folderOf('headless', { a: 'lost', b: randomBytes(1_500_000), 'c/d': 'kept' });
    const { id } = await backups.backup(source, 1, { name: 'headless' });
    fs.truncateSync(chunkFiles(`${id}.0.`)[0], 10);
    const target = box.file('headless-restored');
    await expect(backups.restore('headless', target, { force: true })).rejects.toThrow(
      'with them whatever came before "c".',
    );
    expect(pathsIn(target)).toEqual(['c', 'c/d']);
    await backups.restore('headless', `${target}-only`, { only: ['c'] });
    expect(fs.readFileSync(`${target}-only/c/d`, 'utf8')).toBe('kept');
    await expect(backups.restore('headless', `${target}-a`, { only: ['a'] })).rejects.toMatchObject({
      code: 'DAMAGED',
    });
  });
});

test('without perl a sparse file comes back with the right bytes, and the backup says that it takes its full size', async () => {
  const root = folderOf('no-perl', { image: 'start' });
  fs.truncateSync(`${root}/image`, 3_000_000);
  const env = { ...process.env, PATH: folderOf('no-programs', {}) };
  const made = await box.spawnTestclient(home, ['backup', root, 1, '--name', 'no-perl'], { env }).done;
  expect(made).toMatchObject({ code: 0, err: expect.stringContaining('Install perl.') });
  await backups.restore('no-perl', `${root}-restored`);
  expect(survey(`${root}-restored`)).toEqual(survey(root));
});

describe('a pipe', () => {
  const restored = async (name) => (await box.testclient(nodes[1], 'restore', name, '-o', '-')).bytes;

  test('is backed up with no known size, and the backup stays if the next one is cut short', async () => {
    const dump = randomBytes(3_000_000);
    const args = ['backup', '-', 2, '--name', 'db'];
    expect(await box.spawnTestclient(home, args, { input: dump }).done).toMatchObject({ code: 0, err: '' });
    const before = new Set(chunkFiles());
    const { child, done } = box.spawnTestclient(home, args, { input: null });
    child.stdin.write(randomBytes(1_500_000));
    await until('its first run is stored', () => chunkFiles().some((file) => !before.has(file)));
    child.kill('SIGINT');
    await done;
    expect((await restored('db')).equals(dump)).toBe(true);
    expect(await box.must(home, 'restore', 'db')).toBe('restored/db');
    expect(fs.statSync(box.file('restored/db')).mode & 0o777).toBe(0o600);
    expect(await box.testclient(home, 'backups', 'db')).toMatchObject({
      code: 2,
      err: expect.stringContaining('not the backup of a folder'),
    });
  });

  test('that is empty is backed up with a warning', async () => {
    expect(await box.testclient(home, 'backup', '-', 1, '--name', 'void')).toMatchObject({
      code: 0,
      err: expect.stringContaining('was empty'),
    });
    expect(await restored('void')).toHaveLength(0);
  });

  test('that stays open does not keep a command alive that has failed', async () => {
    const nobody = String(await box.freePort());
    expect((await box.spawnTestclient(nobody, ['backup', '-', 1, '--name', 'x'], { input: null }).done).code).toBe(3);
  });

  test('in the library takes the output of a quick process, and records nothing of a source that throws', async () => {
    await backups.backupStream(spawn('echo', ['quick']).stdout, 1, { name: 'output' });
    const before = new Set(chunkFiles());
    const fresh = () => chunkFiles().filter((file) => !before.has(file));
    async function* failing() {
      yield randomBytes(1_100_000);
      await until('its first run is stored', () => fresh().length > 0);
      throw new Error('the dump failed');
    }
    await expect(backups.backupStream(failing(), 1, { name: 'output' })).rejects.toThrow(
      'no backup was made: the dump failed',
    );
    await until('its chunks are freed', () => fresh().length === 0);
    expect(String(await restored('output'))).toBe('quick\n');
  });
});

describe('the output of a command', () => {
  const backUp = (...command) => box.testclient(home, 'backup', 'dump', 1, '--', ...command);
  beforeAll(() => box.must(home, 'backup', 'dump', 1, '--', 'echo', '--whole', '$dump'));

  test.each([
    [['sh', '-c', 'echo a longer half; exit 7'], 'exited with 7'],
    [['sh', '-c', 'echo a longer half; exec >&-; kill -9 $$'], 'was ended by SIGKILL'],
    [['no such program'], 'is no command'],
    [[], 'needs a command'],
  ])('%j replaces nothing', async (command, cause) => {
    expect(await backUp(...command)).toMatchObject({ code: 2, out: '', err: expect.stringContaining(cause) });
    expect(await box.must(home, 'restore', 'dump', '-o', '-')).toBe('--whole $dump');
  });

  test('may be written to /dev/stdout', async () => {
    await box.must(home, 'backup', 'by path', 1, '--', 'sh', '-c', 'echo a; echo b > /dev/stdout; echo c');
    expect(await box.must(home, 'restore', 'by path', '-o', '-')).toBe('a\nb\nc');
  });

  test('is warned of if it is empty', async () => {
    const result = await box.testclient(home, 'backup', 'silence', 1, '--', 'true');
    expect(result).toMatchObject({ code: 0, err: expect.stringContaining('the backup is empty') });
  });

  test('is not taken from an operand too many', async () => {
    expect((await box.testclient(home, 'backup', 'dump', 1, 'true')).err).toContain('one operand too many');
  });

  test('is not waited for once the backup has failed', async () => {
    const nobody = String(await box.freePort());
    expect((await box.testclient(nobody, 'backup', 'dump', 1, '--', 'sleep', '1000')).code).toBe(3);
  });
});

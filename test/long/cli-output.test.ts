import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { needs, needsNamespace, needsProgram } from '../support/needs.js';
import { clusterWithShell } from '../cli/shell.js';

const { box, nodes, shell, store } = await clusterWithShell();
const MODIFIED = 1_000_000_000;
for (const [name, content] of Object.entries({ small: 'hello\n', big: 'x'.repeat(30_000) })) {
  const file = box.file(name, content);
  fs.chmodSync(file, 0o664);
  fs.utimesSync(file, MODIFIED, MODIFIED);
  await store.put(name, content);
  await store.backups.backup(file, 1, { name });
}

describe.each(['get --key', 'restore'])('%s', (fetch) => {
  const sh = (script) => shell(`f() { t ${fetch} "$@"; }; ${script}`);

  test('gives standard output the bytes alone, under any of its names', async () => {
    const script = `ln -s /dev/stdout link; echo first > log
      f small -o /dev/stdout | cat; f small -o /dev/stdout >> log; f small -o link >> log; cat log`;
    expect(await sh(script)).toEqual({ out: 'hello\nfirst\nhello\nhello', err: '' });
    // A parent that runs on Node gives its child a socket, which cannot be opened by name.
    const { bytes } = await box.testclient(nodes[0], ...fetch.split(' '), 'small', '-o', '/dev/fd/1');
    expect(String(bytes)).toBe('hello\n');
  });

  test('writes to other descriptors where they stand', async () => {
    const script = `echo first > log; { f small -o /dev/fd/3 3>> log; f small -o /dev/stderr 2>> log; } > /dev/null; cat log`;
    expect(await sh(script)).toEqual({ out: 'first\nhello\nhello', err: '' });
  });

  test('follows a link to a file that is yet to be made', async () => {
    const script = 'mkdir d; ln -s d/new link; f small -o link > /dev/null; cat d/new; readlink link';
    expect(await sh(script)).toEqual({ out: 'hello\nd/new', err: '' });
  });

  test('says that the disk is full, also when the last write is the short one', async (context) => {
    needsNamespace(context);
    const { out, err } = await sh(`mkdir d; mount -t tmpfs -o size=16k tmpfs d
      f big -o - > d/out; echo $?; echo old > d/out; f big -o d/out; echo $?; ls -A d; cat d/out; umount d`);
    expect(out).toBe('2\n2\nout\nold');
    expect(err).toMatch(/^Standard output cannot be written: the disk is full.*\n"d\/out" .* the disk is full/);
  });

  test('overwrites a file that is mounted into a read-only folder, where it can make no other', async (context) => {
    needsNamespace(context);
    const { out, err } = await sh(`mkdir d; mount -t tmpfs tmpfs d; touch d/out; mount -o remount,ro d
      echo much longer than the new > real; mount --bind real d/out
      f small -o d/out > /dev/null; cat real; f small -o d/other; umount d/out d`);
    expect([out, err]).toEqual(['hello', expect.stringMatching(/^"d\/other" .* the disk is read-only/)]);
  });

  test('overwrites a file that is mounted by itself, and says so if that fails halfway', async (context) => {
    needsNamespace(context);
    const { out, err } =
      await sh(`mkdir d; mount -t tmpfs -o size=16k tmpfs d; touch d/real out; mount --bind d/real out
      f small -o out > /dev/null; cat d/real; f big -o out; echo $?; ls -A; umount out d`);
    expect([out, err]).toEqual(['hello\n2\nd\nout', expect.stringMatching(/^"out" .* incomplete: the disk is full/)]);
  });
});

describe('on a file system that answers', () => {
  const failing = (calls, error) => `UNDER='strace -f -qq -o /dev/null -e inject=${calls}:error=${error}'`;

  test.for([
    ['/^rename', 'ENOSYS', ''],
    ['/^rename', 'EPERM', ''],
    ['fsync,fdatasync', 'EINVAL', ''],
    ['fchmod', 'EPERM', 'Warning: "out" has all its bytes, but its mode cannot be set there.'],
    ['utimensat', 'EOPNOTSUPP', 'Warning: "out" has all its bytes, but its modification time cannot be set there.'],
  ])('%s with %s, the bytes arrive', async ([calls, error, err], context) => {
    needsProgram(context, 'strace');
    const script = `umask 022; ${failing(calls, error)}; t restore small -o out && cat out && ls -A`;
    expect(await shell(script)).toEqual({ out: 'out\nhello\nout', err });
  });

  test.for([
    ['fsync', 'EDQUOT', 'the disk quota is used up'],
    ['fsync', 'EIO', 'the disk reports an I/O error'],
    ['/^rename', 'ESTALE', 'its device or share is not there'],
  ])('%s with %s, the old file stays and the cause is named', async ([calls, error, cause], context) => {
    needsProgram(context, 'strace');
    const script = `echo old > out; ${failing(calls, error)}; t restore small -o out; echo $?; cat out; ls -A`;
    expect(await shell(script)).toEqual({ out: '2\nold\nout', err: expect.stringContaining(cause) });
  });
});

test('a restored file has the mode and time of its backup, and one that get replaces keeps its mode', async () => {
  await shell(`umask 077; cd ..; touch got; chmod 666 got; t get --key small -o got; t restore small -o copy`);
  expect(fs.statSync(box.file('got')).mode & 0o777).toBe(0o666);
  expect(fs.statSync(box.file('copy'))).toMatchObject({ mode: 0o100664, mtimeMs: MODIFIED * 1000 });
});

test('an export is private, and so is a restored file until it is whole', async () => {
  const script = 'umask 0; touch old; t export -o new; t export -o old; stat -c %a new old';
  expect((await shell(script)).out).toBe('600\n600');
  const folder = fs.mkdtempSync(box.file('unfinished-'));
  const modes = new Set();
  const onProgress = () => fs.readdirSync(folder).forEach((name) => modes.add(fs.statSync(`${folder}/${name}`).mode));
  await store.backups.restore('big', `${folder}/out`, { onProgress });
  expect([...modes, fs.statSync(`${folder}/out`).mode]).toEqual([0o100600, 0o100664]);
});

test('a folder goes from one mount point to a fresh one, whoever may read their lost+found', async (context) => {
  needsNamespace(context);
  needsProgram(context, 'setpriv');
  const { out, err } = await shell(`mkdir a b c; for d in a b c; do mount -t tmpfs tmpfs $d; mkdir $d/lost+found; done
    echo kept > a/file; t backup a 1 > /dev/null; t restore a -o b; ls -A b
    chmod 0 a/lost+found c/lost+found; UNDER='setpriv --bounding-set=-dac_override,-dac_read_search'
    t backup a 1 > /dev/null; echo $?; t restore a -o c; ls -A c; umount a b c`);
  expect([out, err]).toEqual(['b\nfile\nlost+found\n0\nc\nfile\nlost+found', '']);
});

test("a folder's backup takes /proc as an empty folder", async (context) => {
  needsNamespace(context);
  const script = 'mkdir -p d/proc; mount --rbind /proc d/proc; t backup d 1 > /dev/null; t backups d; umount -l d/proc';
  expect(await shell(script)).toEqual({ out: 'proc/', err: '' });
});

test('a restore on a read-only disk says so', async (context) => {
  needsNamespace(context);
  const { err } = await shell('mkdir d; mount -t tmpfs -o ro tmpfs d; (cd d; t restore small); umount d');
  expect(err).toContain('the disk is read-only');
});

test.for([
  ['ulimit -f 8; t restore big -o out', 'larger than its file system'],
  ['ln -s out out; t restore small -o out', 'links go round in a circle'],
  ['t restore small -o new/', 'it is a folder'],
  ['touch restored; t restore small', 'part of the path is not a folder'],
  ['t get --key small -o /dev/stdout --json', 'cannot both go to standard output'],
  ['t restore small -o /dev/stdout --json', '--json does not go with -o /dev/stdout'],
  ['t get --key small -o /dev/fd/99', 'Check the redirection'],
  ['t backups > /dev/full', 'Standard output cannot be written: the disk is full'],
])('`%s` exits with 2 and names the cause', async ([script, cause], context) => {
  needs(context, 'Linux', process.platform === 'linux');
  expect(await shell(`${script}; echo $?`)).toEqual({ out: '2', err: expect.stringContaining(cause) });
});

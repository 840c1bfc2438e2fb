// The modes of a node's files, and a data directory that it may not read.
import fs from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { needsProgram } from '../support/needs.js';
import { sandbox } from '../support/sandbox.js';

const args = ['--no-multicast'];
const isOpen = (file) => ((fs.statSync(file, { throwIfNoEntry: false })?.mode ?? 0) & 0o077) !== 0;

test('what a node writes is private, and so is a folder that an earlier release left open', async () => {
  const box = await sandbox();
  const [other, node] = await box.cluster(2);
  await (await box.connect([node])).put('large', Buffer.alloc(100_000));
  await box.must(other, 'backup', box.file('file', 'content'), 1);
  const inside = fs.readdirSync(node.folder, { recursive: true }).map((name) => path.join(node.folder, name));
  expect([node.folder, node.membershipLog, ...inside].filter(isOpen)).toEqual([]);

  await node.stop();
  fs.chmodSync(node.folder, 0o755);
  fs.chmodSync(node.membershipLog, 0o644);
  await node.start();
  expect([node.folder, node.membershipLog].filter(isOpen)).toEqual([]);
});

test('--moved-from auto takes neither a directory nor a folder that it may not read for empty', async (context) => {
  needsProgram(context, 'setpriv');
  const box = await sandbox();
  const [old] = await box.cluster(1, { args });
  const [unused] = await box.started(1, { args });
  await Promise.all([old.stop(), unused.stop()]);
  const dataDir = path.dirname(old.folder);
  const command = [STORE_SCRIPT, '239.0.0.1', 4777, '127.0.0.1', await box.freePort(), ...args, '--join'];
  const start = () => {
    const all = [process.execPath, ...command, '--data-dir', dataDir, '--log-dir', 'none', '--moved-from', 'auto'];
    // Modes bind root only once it has given up these capabilities.
    if (process.getuid() === 0) all.unshift('setpriv', '--bounding-set=-dac_override,-dac_read_search');
    return box.spawn(all[0], all.slice(1)).done;
  };
  onTestFinished(() => [dataDir, old.folder].forEach((folder) => fs.chmodSync(folder, 0o700)));

  fs.chmodSync(dataDir, 0o300);
  expect(await start()).toMatchObject({ code: 2, err: expect.stringContaining('cannot be listed (EACCES') });
  fs.chmodSync(dataDir, 0o700);
  fs.chmodSync(old.folder, 0);
  expect(await start()).toMatchObject({ code: 2, err: expect.stringContaining(old.folder) });
});

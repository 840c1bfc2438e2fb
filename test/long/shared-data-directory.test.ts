// --moved-from with real processes and folders.
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { sandbox } from '../support/sandbox.js';

test('in a shared data directory, only a folder that is named and not in use is taken over', async () => {
  const box = await sandbox();
  const args = ['--no-multicast'];
  const [old] = await box.cluster(1, { args });
  const [neighbour] = await box.started(1, { args: [...args, '--seed', old.accessPoint] });
  await neighbour.join();
  await (await box.connect([old])).put('key', 'value');

  const moved = await box.node({ args });
  const refuses = (from, text) => expect(moved.start('--moved-from', from)).rejects.toThrow(text);
  await refuses('somewhere:9000', 'is not an old address');
  await refuses('127.0.0.9:9000', 'has no folder 127.0.0.9_9000');
  await refuses('auto', `has the folders of ${old.accessPoint}, ${neighbour.accessPoint}`);
  await refuses(old.accessPoint, 'is in use by another process');

  const copy = await box.node({
    args: [...args, '--data-dir', 'data-1', '--log-dir', 'logs-1', '--moved-from', 'auto'],
  });
  fs.cpSync(old.folder, box.file(`data-1/${path.basename(old.folder)}`), { recursive: true });
  await copy.start();
  expect(await copy.state()).toMatchObject({
    phase: 'outside',
    problem: expect.stringContaining('still serves that store'),
  });

  await old.stop();
  await moved.start('--moved-from', old.accessPoint);
  await box.settled([moved, neighbour]);
  expect([old.folder, old.membershipLog, moved.membershipLog].map((one) => fs.existsSync(one))).toEqual([
    false,
    false,
    true,
  ]);

  // The option stays, although the old address has a folder again by now.
  await old.start('--seed', neighbour.accessPoint);
  await old.join();
  await Promise.all([old.stop(), moved.stop()]);
  await moved.start('--moved-from', old.accessPoint);
  await old.start();
  const reports = await box.settled([moved, old, neighbour]);
  expect(reports.map(({ name }) => name)).toEqual([old.accessPoint, `${old.accessPoint}~2`, undefined]);
  expect(await box.must(moved, 'get', '--key', 'key', '--consistency', 'all')).toBe('value');
});

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Scope } from '../../scripts/bench/scope.mjs';
import { until } from '../../src/drill/until.js';
import { needs } from '../support/needs.js';

test('a server that ends fails its scope with its last words', async () => {
  const scope = new Scope();
  onTestFinished(() => scope.close());
  scope.serve(process.execPath, ['-e', 'console.error("no room"); process.exitCode = 3']);
  await expect(scope.failed).rejects.toThrow('ended with 3: no room');
});

test('an interrupted benchmark leaves no process and no file', async (context) => {
  needs(context, '/proc', fs.existsSync('/proc/self/cwd'));
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-interrupted-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true }));
  const worksInFolder = (pid) =>
    fs.promises.readlink(`/proc/${pid}/cwd`).then(
      (cwd) => cwd.startsWith(folder),
      () => false,
    );
  const servers = async () => (await Promise.all(fs.readdirSync('/proc').map(worksInFolder))).filter(Boolean).length;

  const env = { ...process.env, TMPDIR: folder };
  const bench = spawn(process.execPath, ['scripts/bench/main.mjs', 'put'], { env, stdio: 'ignore' });
  const exit = once(bench, 'exit');
  onTestFinished(() => void bench.kill());
  await until('servers run', async () => (await servers()) >= 3);
  bench.kill('SIGINT');

  expect(await exit).toEqual([130, null]);
  await until('the servers have ended', async () => (await servers()) === 0);
  expect(fs.readdirSync(folder)).toEqual([]);
});

import fs from 'node:fs';
import { expect, test, vi } from 'vitest';
import { expectAll, keysNamed, putAll } from '../support/data.js';
import { faultyLibc } from '../support/faulty-libc.js';
import { sandbox } from '../support/sandbox.js';

async function startWith(node, environment) {
  for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, value);
  await node.start().finally(() => vi.unstubAllEnvs());
}

test('a lone node whose write log cannot be opened says so, and has every key once the error has passed', async (context) => {
  const box = await sandbox();
  const LD_PRELOAD = faultyLibc(context, box.dir);
  const [node] = await box.cluster(1);
  const keys = keysNamed('key', 200);
  await putAll(await box.connect([node]), keys, 'only');
  await node.stop();

  await expect(startWith(node, { LD_PRELOAD, FAIL: 'fopen .log 99' })).rejects.toThrow(
    /write log.*Nothing was deleted/,
  );
  await startWith(node, { LD_PRELOAD, FAIL: 'fopen .log 1' });
  await expectAll(await box.connect([node]), keys, 'only');
  expect(fs.readFileSync(node.stderrFile, 'utf8')).not.toContain('damage');
});

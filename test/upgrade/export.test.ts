// Data can leave a cluster of the first release, and enter one.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { rootOf } from '../../scripts/build-release.mjs';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { ExportParser } from '../../src/protocol/export-format.js';
import { expectAll, forEach, keysNamed, putAll } from '../support/data.js';
import { sandbox } from '../support/sandbox.js';

test('old nodes are exported without expiries and with a warning, and one upgraded node brings the expiries', async () => {
  const box = await sandbox();
  const nodes = [await box.node(), await box.node(), await box.node()];
  for (const node of nodes) node.script = path.join(rootOf('1.0.0'), 'dist/cli/store.js');
  await box.form(nodes);
  const store = await box.connect(nodes);
  const [keys, large, file] = [keysNamed('kept', 400), randomBytes(5_000_000), box.file('old.export')];
  await putAll(store, keys, 'first');
  await store.put('expiring', large, { ttlMs: 3_600_000 });
  function firstKey() {
    const parser = new ExportParser();
    parser.push(fs.readFileSync(file));
    return parser.next();
  }

  const old = await box.testclient(nodes[0], 'export', '-o', file);
  expect(old).toMatchObject({
    code: 0,
    err: expect.stringMatching(/Exported 401 keys.*\nWarning: 401 keys .*expiries/),
  });
  expect(firstKey()).toMatchObject({ size: large.length, expiresAt: undefined });
  await forEach(keys, (key) => store.delete(key));
  await box.must(nodes[1], 'import', file);
  await expectAll(store, keys, 'first');
  expect((await store.get('expiring')).equals(large)).toBe(true);
  expect(await box.testclient(nodes[1], 'import', file, '--if-absent')).toMatchObject({
    code: 4,
    err: expect.stringContaining('Upgrade'),
  });

  await store.put('expiring', large, { ttlMs: 3_600_000 });
  await nodes[2].stop();
  nodes[2].script = STORE_SCRIPT;
  await nodes[2].start();
  await box.settled(nodes);
  expect(JSON.parse(await box.must(nodes[0], 'export', '-o', file, '--json'))).toMatchObject({
    keys: 401,
    expiryUnknown: 0,
  });
  expect(firstKey().expiresAt).toBe((await store.getEntry('expiring')).expiresAt);
});

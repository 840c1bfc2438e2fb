import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { expectAll, forEach, keysNamed, putAll, threeCopies } from '../support/data.js';
import { needsNamespace } from '../support/needs.js';
import { sandbox, until } from '../support/sandbox.js';
import { startOnSmallDisk } from './small-disk.js';

async function loneNodeOnSmallDisk(context) {
  needsNamespace(context);
  const box = await sandbox();
  const node = await box.node();
  await startOnSmallDisk(box, node);
  await node.join();
  return { box, node, store: await box.connect([node]) };
}

/** Another program takes every byte that is free. Returns the function that gives them back. */
function fillUp(node) {
  const file = path.join(node.folder, 'ballast');
  expect(() => fs.writeFileSync(file, Buffer.alloc(80_000_000))).toThrow(/ENOSPC/);
  return () => fs.rmSync(file);
}

const isFull = (node, full) => until(`full is ${full}`, async () => (await node.state()).disk.full === full);

test('a node that clients have filled refuses values, and takes deletes until there is room again', async (context) => {
  const { box, node, store } = await loneNodeOnSmallDisk(context);

  // Values of both kinds: in the database, and in files.
  const values = [randomBytes(20_000), randomBytes(500_000)];
  const valueOf = (key) => values[Number(key) % 10 === 0 ? 1 : 0];
  const stored = [];
  for (let refused = false; !refused;) {
    const key = String(stored.length);
    await store.put(key, valueOf(key)).then(
      () => stored.push(key),
      () => (refused = true),
    );
  }
  await isFull(node, true);
  const { code, err } = await box.testclient(node, 'put', box.file('more', values[1]));
  expect({ code, err }).toEqual({ code: 4, err: expect.stringMatching(/full|room/) });

  await node.kill();
  await node.start();
  const again = await box.connect([node]);
  await forEach(stored, async (key) => expect((await again.get(key)).equals(valueOf(key)), key).toBe(true));
  await forEach(stored, (key) => again.delete(key));
  await isFull(node, false);
  await again.put('more', values[1]);
  await expectAll(again, stored, undefined);
});

test('a disk filled with small values, which LevelDB must compact to free, recovers by deletes alone', async (context) => {
  const { node, store } = await loneNodeOnSmallDisk(context);
  const value = randomBytes(30_000);
  const keys = keysNamed('small', 3000);
  const outcomes = await forEach(keys, (key) =>
    store.put(key, value).then(
      () => 'stored',
      ({ code }) => code,
    ),
  );
  expect(new Set(outcomes)).toEqual(new Set(['stored', 'NO_ROOM']));

  await forEach(keys, (key) => store.delete(key));
  await isFull(node, false);
  await putAll(store, keys, 'afterwards');
  await expectAll(store, keys, 'afterwards');
});

test("one replica's full disk stops no client, and it catches up once there is room", async (context) => {
  needsNamespace(context);
  const box = await sandbox();
  const [cramped, ...roomy] = [await box.node(), await box.node(), await box.node()];
  await Promise.all([startOnSmallDisk(box, cramped), box.form(roomy)]);
  await cramped.join();
  await box.settled([cramped, ...roomy]);
  const store = await box.connect(roomy);
  const [early, late] = [keysNamed('early', 200), keysNamed('late', 200)];
  await putAll(store, early, 'only', { consistency: 'all' });

  const makeRoom = fillUp(cramped);
  await putAll(store, late, 'only');
  await isFull(cramped, true);
  await forEach(early, (key) => store.delete(key));
  await expectAll(store, late, 'only');

  makeRoom();
  await isFull(cramped, false);
  await threeCopies([cramped, ...roomy], late.length);
  await Promise.all(roomy.map((node) => node.kill()));
  const alone = await box.connect([cramped]);
  await expectAll(alone, late, 'only', { consistency: 'one' });
  await expectAll(alone, early, undefined, { consistency: 'one' });
});

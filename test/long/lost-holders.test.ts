// Real nodes lose their disks, are evicted and return, and the backup still restores.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { sandbox, until } from '../support/sandbox.js';

/** Three nodes, and a file at degree 1 whose chunks are all on `holder`. */
async function backedUp() {
  const box = await sandbox();
  const nodes = await box.cluster(3);
  const [home, holder, other] = nodes;
  const bytes = randomBytes(300_000);
  box.file('ledger', bytes);
  await box.must(other, 'reclaim', 0);
  await box.must(home, 'backup', 'ledger', 1);
  const restores = async (node) => (await box.testclient(node, 'restore', 'ledger', '-o', '-')).bytes.equals(bytes);
  return { box, home, holder, other, restores };
}

test('backing an unchanged file up again replaces a wiped holder, and through another node moves the home', async () => {
  const { box, home, holder, other, restores } = await backedUp();
  await holder.kill();
  fs.rmSync(holder.folder, { recursive: true });
  await holder.start();
  expect((await box.testclient(home, 'backup', 'ledger', 1)).code).toBe(3);

  await box.must(other, 'reclaim', 1e6);
  expect(await box.testclient(home, 'backup', 'ledger', 1)).toMatchObject({ code: 0, err: '' });
  expect(await restores(home)).toBe(true);

  await box.must(other, 'backup', 'ledger', 1);
  await until('the new home holds nothing', async () => (await other.state()).backup.used === 0);
  expect(JSON.parse(await box.must(home, 'backups', '--json'))).toMatchObject([{ home: other.accessPoint }]);
  expect(await restores(other)).toBe(true);
});

test('a node that returns after its eviction hands over its only copies', async () => {
  const { box, home, holder, other, restores } = await backedUp();
  await box.must(other, 'reclaim', 1e6);
  await holder.kill();
  expect(await box.testclient(home, 'evict', holder.accessPoint)).toMatchObject({
    code: 4,
    err: expect.stringMatching(/last copy .*ledger/),
  });
  expect(await box.testclient(home, 'evict', holder.accessPoint, '--force')).toMatchObject({
    code: 0,
    err: expect.stringMatching(/Warning: Some chunks of .*ledger" have no copy/),
  });
  expect((await other.state()).problem).toMatch(/1 backup cannot be restored/);
  expect(await box.must(other, 'backups')).toMatch(
    /^\d{4}-\S+Z +300.* 0 of 1 copies .*ledger {2}\(cannot be restored\)$/,
  );
  expect(await restores(home)).toBe(false);
  await holder.start();
  await until('it is outside', async () => (await holder.state()).phase === 'outside');
  await holder.kill();
  expect(await restores(home)).toBe(true);
});

test('verify names a damaged copy, and exits with 4 if it was the last', async () => {
  const { box, home, holder } = await backedUp();
  expect(await box.must(home, 'verify')).toMatch(/^ok +1 of 1 copies {2}\S+ledger$/);
  const chunks = path.join(holder.folder, 'current/chunks');
  fs.truncateSync(
    path.join(
      chunks,
      fs.readdirSync(chunks).find((name) => name.includes('.2.1.')),
    ),
    100,
  );
  expect(await box.testclient(home, 'verify', 'ledger')).toMatchObject({
    code: 4,
    out: expect.stringContaining(`(no good copy of chunks 2; damaged on ${holder.accessPoint})`),
    err: '1 backup cannot be restored. Back up again.',
  });
  expect((await box.testclient(home, 'verify', 'nothing')).code).toBe(1);
  await box.must(home, 'backup', 'ledger', 1);
  expect(await (await box.connect([home])).backups.verify()).toMatchObject([
    { restorable: true, copies: 1, damaged: [] },
  ]);
});

test('the chunks beside a damaged database are back when join returns', async () => {
  const { box, home, holder, restores } = await backedUp();
  await holder.kill();
  fs.writeFileSync(path.join(holder.folder, 'current/DAMAGED'), 'a table is out of order');
  await holder.start();
  await box.must(holder, 'join');
  const aside = fs.readdirSync(holder.folder).find((name) => name.startsWith('aside-'));
  fs.rmSync(path.join(holder.folder, aside), { recursive: true });
  expect((await holder.state()).backup.used).toBe(300_000);
  expect(await restores(home)).toBe(true);
});

test('the client resumes by itself when a holder dies under its upload, or a lookalike takes its id', async () => {
  const { box, home, holder, other, restores } = await backedUp();
  const { backups } = await box.connect([home]);
  const twins = ['one', 'two'].map((name) => box.file(name, randomBytes(300_000)));
  for (const twin of twins) fs.utimesSync(twin, 1000, 1000);
  const outcomes = await Promise.all(twins.map((twin) => backups.backup(twin, 1, { name: 'twin' })));
  expect(outcomes[0].id).not.toBe(outcomes[1].id);
  await backups.restore('twin', box.file('copy'));
  expect(
    fs.readFileSync(box.file('copy')).equals(fs.readFileSync(twins[outcomes[0].id > outcomes[1].id ? 0 : 1])),
  ).toBe(true);

  // The holder shows its copies, and is dead before the client asks to finish.
  await box.must(other, 'reclaim', 1e6);
  let killed;
  await backups.backup(box.file('ledger'), 1, {
    onProgress: (done, total) => done === total && (killed ??= holder.kill()),
  });
  await killed;
  expect(await restores(home)).toBe(true);
});

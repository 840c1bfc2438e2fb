// A cluster of version 1.0.0 is stopped as a whole, and started on this version. Its running nodes are refused.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { sandbox, until } from '../support/sandbox.js';
import {
  expectFilled,
  expectSameFile,
  fill,
  FIRST,
  LAST,
  libraryOf,
  namesOf,
  NEW,
  nodesOf,
  testclientOf,
  untilRaised,
  upgrade,
} from './releases.js';

const REFUSAL = 'runs ringstore 1.0.0, which cannot work beside this version. Stop every node that runs it';

async function firstCluster(count) {
  const box = await sandbox();
  const nodes = await nodesOf(box, FIRST, count);
  await box.form(nodes);
  const store = await libraryOf(box, FIRST, nodes);
  await fill(store);
  return { box, nodes, store };
}

async function upgradeAtOnce(nodes) {
  await Promise.all(nodes.map((node) => node.stop()));
  await Promise.all(nodes.map((node) => upgrade(node)));
}

test('keys, expiries and backups open whole, and an unfinished backup resumes', async () => {
  const { box, nodes, store } = await firstCluster(2);
  const [home, holder] = nodes;
  const large = randomBytes(20_000_000);
  await store.put('expiring', large, { ttlMs: 3_600_000 });
  await testclientOf(box, FIRST, home)('backup', box.file('finished', randomBytes(700_000)), 1, '--name', 'finished');
  const chunkFiles = () =>
    fs.readdirSync(path.join(holder.folder, 'current/chunks')).filter((name) => name.endsWith('.v1'));
  const ofFinished = chunkFiles();
  const quitter = await libraryOf(box, FIRST, [home]);
  const cutShort = { name: 'unfinished', onProgress: () => quitter.close() };
  await expect(quitter.backups.backup(box.file('unfinished', large), 1, cutShort)).rejects.toThrow();
  const begun = chunkFiles().find((name) => !ofFinished.includes(name));

  await upgradeAtOnce(nodes);
  await box.settled(nodes);
  await untilRaised(nodes);
  const upgraded = await libraryOf(box, NEW, [home]);
  await expectFilled(upgraded);
  const { value, expiresAt } = await upgraded.getEntry('expiring');
  expect([value.equals(large), expiresAt > Date.now()]).toEqual([true, true]);
  expect(await upgraded.increment('visits', 5)).toBe(5n);

  const { backups } = upgraded;
  expect(await backups.list()).toMatchObject([{ name: 'finished', size: 700_000 }]);
  // A client of this version also sends the file's owner, and so begins a new backup.
  const resumer = await libraryOf(box, LAST, [home]);
  const resumed = await resumer.backups.backup(box.file('unfinished'), 1, { name: 'unfinished' });
  expect(resumed.id).toBe(begun.slice(0, 64));
  for (const name of ['finished', 'unfinished']) {
    await box.must(holder, 'restore', name, '-o', `${name}.copy`);
    expectSameFile(box, `${name}.copy`, name);
    expect(await backups.delete(name)).toBe(true);
  }
  await until('the chunks are freed', () => chunkFiles().length === 0);
});

test('a member that stays down keeps nothing of level 2 from working', async () => {
  const { box, nodes } = await firstCluster(3);
  const [dead, ...others] = nodes;
  await dead.kill();
  await upgradeAtOnce(others);
  await box.settled(others, [dead]);
  expect(await (await libraryOf(box, NEW, others)).increment('visits')).toBe(1n);
  expect((await others[0].state()).level).toMatchObject({ current: 2, waitingFor: [dead.accessPoint] });
});

test('a node that is upgraded alone stays out and says why, while the old nodes go on', async () => {
  const { box, nodes } = await firstCluster(3);
  const [early, ...old] = nodes;
  await upgrade(early);
  await until('it names the cause', async () => (await early.state()).problem?.includes(REFUSAL));
  await box.settled(old, [early]);
  await (await libraryOf(box, FIRST, old)).put('meanwhile', 'written');
  await expect((await libraryOf(box, NEW, [early])).increment('visits')).rejects.toThrow();

  await upgradeAtOnce(old);
  await box.settled(nodes);
  const store = await libraryOf(box, NEW, nodes);
  await expectFilled(store);
  expect([String(await store.get('meanwhile')), await store.get('visits')]).toEqual(['written', undefined]);
});

test('neither version joins a cluster of the other, even through a member that runs 1.1.0', async () => {
  const { box, nodes } = await firstCluster(2);
  const [newcomer] = await box.started(1);
  await expect(newcomer.join()).rejects.toThrow(REFUSAL);
  await upgrade(nodes[0], LAST);
  await box.settled(nodes);
  await expect(newcomer.join()).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
  const { members, level } = await nodes[0].state();
  expect([members.map(({ node }) => node), level.current]).toEqual([namesOf(nodes), 1]);

  await upgradeAtOnce(nodes);
  await box.settled(nodes);
  const [old] = await nodesOf(box, FIRST, 1);
  await old.start('--seed', nodes[0].accessPoint);
  await expect(old.join()).rejects.toThrow(REFUSAL);
  await expectFilled(await libraryOf(box, NEW, nodes));
});

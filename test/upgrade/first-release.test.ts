// This version beside the first release, as real processes. `npm run test:upgrade` builds that release and runs this.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { rootOf } from '../../scripts/build-release.mjs';
import { STORE_SCRIPT } from '../../src/drill/node-process.js';
import { connect } from '../../src/index.js';
import { VERSION } from '../../src/runtime/version.js';
import { sandbox, until } from '../support/sandbox.js';

const OLD = {
  store: path.join(rootOf('1.0.0'), 'dist/cli/store.js'),
  testclient: path.join(rootOf('1.0.0'), 'dist/cli/testclient.js'),
  connect: (await import(path.join(rootOf('1.0.0'), 'dist/index.js'))).connect,
};
const NEW = { store: STORE_SCRIPT, testclient: path.join(STORE_SCRIPT, '../testclient.js'), connect };
const KEYS = Array.from({ length: 300 }, (_, i) => `kept/${i}`);
const ALL = { consistency: 'all' };

const namesOf = (nodes) => nodes.map(({ accessPoint }) => accessPoint);

async function nodesOf(box, release, count) {
  const nodes = [];
  while (nodes.length < count) nodes.push(Object.assign(await box.node(), { script: release.store }));
  return nodes;
}

async function upgrade(node, ...options) {
  await node.stop();
  node.script = NEW.store;
  await node.start(...options);
}

async function libraryOf(box, release, nodes) {
  const store = await release.connect(namesOf(nodes));
  box.beforeDiscard(() => store.close());
  return store;
}

function testclientOf(box, release, node) {
  return async (...args) => {
    const { code, out, err } = await box.spawn(process.execPath, [release.testclient, node.accessPoint, ...args]).done;
    expect(code, `testclient ${args.join(' ')}: ${err}`).toBe(0);
    return out;
  };
}

function untilAtLevel2(nodes) {
  return until('the cluster is at level 2', async () =>
    (await Promise.all(nodes.map((node) => node.state()))).every(({ level }) => level.current === 2),
  );
}

/** Uses each part of one release's library and `testclient`, under names that begin with `tag`. */
async function useClients(box, release, nodes, tag) {
  const store = await libraryOf(box, release, nodes);
  const large = randomBytes(1_000_000);
  await store.put(`${tag}/small`, 'value', { ttlMs: 3_600_000 });
  await store.put(`${tag}/large`, large);
  await store.put(`${tag}/gone`, 'value');
  await store.delete(`${tag}/gone`);
  expect(String(await store.get(`${tag}/small`))).toBe('value');
  expect(large.equals(await store.get(`${tag}/large`))).toBe(true);
  const listed = [];
  for await (const key of store.list(`${tag}/`)) listed.push(key);
  expect(listed.sort()).toEqual([`${tag}/large`, `${tag}/small`]);

  const testclient = testclientOf(box, release, nodes[0]);
  const file = box.file(`${tag}.bin`, large);
  const key = await testclient('put', file);
  await testclient('get', key, '-o', `${tag}.got`);
  await testclient('backup', file, 2);
  await testclient('restore', file, '-o', `${tag}.restored`);
  for (const copy of ['got', 'restored']) expect(fs.readFileSync(box.file(`${tag}.${copy}`)).equals(large)).toBe(true);
  expect(await testclient('state')).toContain(`${nodes[0].accessPoint}, member`);
}

/** No atomic operation may take effect while `old` are members, whichever node it reaches first. */
async function expectAtomicsRefused(store, old) {
  for (const key of KEYS.slice(0, 12)) {
    const attempts = [
      () => store.put(key, 'changed', { ifAbsent: true }),
      () => store.put(key, Buffer.alloc(2_000_000), { ifVersion: '1f' }),
      () => store.delete(key, { ifVersion: '1f' }),
      () => store.update(key, () => 'changed'),
      () => store.increment(key),
    ];
    for (const attempt of attempts) {
      const { message } = await attempt().catch((error) => error);
      for (const name of namesOf(old)) expect(message).toContain(name);
      expect(message).toMatch(/upgrade/i);
    }
  }
}

/** Counts up one key for each writer. A read below what was acknowledged is a lost write. */
function startLoad(stores) {
  const load = { running: true, acknowledged: stores.map(() => 0), failed: 0, lost: [] };
  const writers = stores.map(async (store, writer) => {
    for (let n = 1; load.running; n++) {
      try {
        await store.put(`counter/${writer}`, String(n));
        load.acknowledged[writer] = n;
        const read = Number(await store.get(`counter/${writer}`));
        if (read !== n) load.lost.push({ writer, wrote: n, read });
      } catch {
        load.failed++;
      }
    }
  });
  onTestFinished(() => void (load.running = false));
  const goesOn = () => {
    const before = [...load.acknowledged];
    return until('every writer goes on', () => load.acknowledged.every((n, writer) => n > before[writer] + 20));
  };
  const stop = async () => {
    load.running = false;
    await Promise.all(writers);
    return load;
  };
  return { goesOn, stop };
}

test('a cluster is upgraded one node at a time under load, and the clients of both versions work throughout', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, OLD, 3);
  await box.form(nodes);
  const [oldStore, newStore] = [await libraryOf(box, OLD, nodes), await libraryOf(box, NEW, nodes)];
  await Promise.all([...KEYS, 'deleted'].map((key) => oldStore.put(key, `value of ${key}`)));
  await oldStore.delete('deleted');
  await useClients(box, NEW, nodes, 'new-on-old');
  await expectAtomicsRefused(newStore, nodes);

  const load = startLoad([oldStore, newStore]);
  for (const [i, node] of nodes.entries()) {
    await upgrade(node);
    await box.settled(nodes);
    await load.goesOn();
    if (i !== 1) continue;
    const { level, members } = await node.state();
    expect(level).toEqual({ current: 1, supported: 2, waitingFor: [nodes[2].accessPoint] });
    expect(members.map(({ version }) => version)).toEqual([VERSION, VERSION, '1.0.0']);
    expect(await testclientOf(box, NEW, node)('state')).toMatch(
      new RegExp(`level +1, until ringstore is upgraded on ${nodes[2].accessPoint}\n[^]*counter 0  version 1\\.0\\.0`),
    );
    await useClients(box, NEW, nodes, 'new-on-mixed');
    await expectAtomicsRefused(newStore, [nodes[2]]);
  }
  await untilAtLevel2(nodes);
  await load.goesOn();
  const { lost, failed } = await load.stop();
  expect(lost).toEqual([]);
  // A stop cuts off at most the one put that each writer has at that node.
  expect(failed).toBeLessThanOrEqual(2 * nodes.length);

  expect(await newStore.increment('visits', 5)).toBe(5n);
  expect(String(await oldStore.get('visits'))).toBe('5');
  const values = await Promise.all(KEYS.map((key) => newStore.get(key, ALL)));
  expect(values.map(String)).toEqual(KEYS.map((key) => `value of ${key}`));
  expect(await newStore.get('deleted', ALL)).toBeUndefined();
  await testclientOf(box, NEW, nodes[1])('restore', box.file('new-on-old.bin'), '-o', 'from-before');
  expect(fs.readFileSync(box.file('from-before')).equals(fs.readFileSync(box.file('new-on-old.bin')))).toBe(true);
  await useClients(box, OLD, nodes, 'old-on-new');
});

test('zones wait for the last upgrade, and the released library then gets by on redirects', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, OLD, 5);
  await box.form(nodes);
  const oldStore = await libraryOf(box, OLD, nodes);
  await Promise.all(KEYS.map((key) => oldStore.put(key, `value of ${key}`)));
  const load = startLoad([oldStore, await libraryOf(box, NEW, nodes)]);
  const zones = ['a', 'a', 'b', 'b', 'c'];
  for (const [i, node] of nodes.entries()) {
    await upgrade(node, '--zone', zones[i]);
    await box.settled(nodes);
    await load.goesOn();
    if (i !== 3) continue;
    expect((await node.state()).warnings).toEqual([expect.stringContaining(`ringstore on ${nodes[4].accessPoint}.`)]);
    expect(fs.readFileSync(node.membershipLog, 'utf8')).toBe(fs.readFileSync(nodes[4].membershipLog, 'utf8'));
  }
  await until('every node has its zone', async () =>
    (await box.settled(nodes)).every(({ members }) => members.every(({ zone }) => zone)),
  );
  await load.goesOn();
  expect((await load.stop()).lost).toEqual([]);

  const values = await Promise.all(KEYS.map((key) => oldStore.get(key, ALL)));
  expect(values.map(String)).toEqual(KEYS.map((key) => `value of ${key}`));
  await useClients(box, OLD, nodes, 'old-on-zones');
  await Promise.all(nodes.slice(0, 2).map((node) => node.kill()));
  await box.settled(nodes.slice(2), nodes.slice(0, 2));
  await Promise.all(KEYS.map((key) => oldStore.get(key)));
  await Promise.all(KEYS.map((key) => oldStore.put(key, 'written without zone a')));
});

test('a move waits for the last upgrade, and the released clients then use the new address', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, OLD, 4);
  await box.form(nodes);
  const oldStore = await libraryOf(box, OLD, nodes);
  await Promise.all(KEYS.map((key) => oldStore.put(key, `value of ${key}`)));
  const [mover, ...others] = nodes;
  const moved = await box.node({ args: ['--moved-from', mover.accessPoint] });
  await mover.stop();
  await moved.start();
  expect((await moved.state()).problem).toContain(`upgrade ringstore on ${namesOf(others).join(', ')}`);
  await moved.stop();

  for (const node of nodes) await upgrade(node);
  await untilAtLevel2(nodes);
  await mover.stop();
  await moved.start();
  await box.settled([moved, ...others]);
  const values = await Promise.all(KEYS.map((key) => oldStore.get(key, ALL)));
  expect(values.map(String)).toEqual(KEYS.map((key) => `value of ${key}`));
  await useClients(box, OLD, [moved, ...others], 'old-after-move');
});

test('backups of the first release list, restore, resume and delete, and folders and pipes wait for the level', async () => {
  const box = await sandbox();
  const nodes = await nodesOf(box, OLD, 2);
  const [home, holder] = nodes;
  await box.form(nodes);
  const [small, large] = [randomBytes(700_000), randomBytes(20_000_000)];
  await testclientOf(box, OLD, home)('backup', box.file('small.bin', small), 1, '--name', 'finished');
  const chunkFiles = () =>
    fs.readdirSync(path.join(holder.folder, 'current/chunks')).filter((name) => name.endsWith('.v1'));
  const ofSmall = chunkFiles();
  const quitter = await libraryOf(box, OLD, [home]);
  const cutShort = { name: 'unfinished', onProgress: () => quitter.close() };
  await expect(quitter.backups.backup(box.file('large.bin', large), 1, cutShort)).rejects.toThrow();
  const begunId = chunkFiles()
    .find((name) => !ofSmall.includes(name))
    .slice(0, 64);

  const folder = path.dirname(box.file('folder/note', 'text'));
  const expectStreamsRefused = async (old) => {
    for (const args of [
      [folder, 1],
      ['-', 1, '--name', 'pipe'],
    ]) {
      const { code, err } = await box.testclient(home, 'backup', ...args);
      expect([code, err.includes(old.accessPoint), /upgrade/i.test(err)], err).toEqual([4, true, true]);
    }
  };
  await expectStreamsRefused(home);
  await upgrade(home);
  await box.settled(nodes);
  await expectStreamsRefused(holder);
  await upgrade(holder);
  await box.settled(nodes);
  await untilAtLevel2(nodes);

  const { backups } = await libraryOf(box, NEW, [home]);
  expect(await backups.list()).toMatchObject([{ name: 'finished', size: small.length }]);
  expect(await backups.backup(box.file('large.bin'), 1, { name: 'unfinished' })).toMatchObject({ id: begunId });
  for (const [name, bytes] of Object.entries({ finished: small, unfinished: large })) {
    expect((await box.testclient(holder, 'restore', name, '-o', '-')).bytes.equals(bytes)).toBe(true);
    expect(await backups.delete(name)).toBe(true);
  }
  await until('the chunks are freed', () => chunkFiles().length === 0);

  await box.must(home, 'backup', folder, 1);
  expect(await box.must(home, 'backups', folder)).toBe('note');
  expect(await testclientOf(box, OLD, home)('backups')).toContain(folder);
});

test('an old node is refused by name once the cluster is at level 2', async () => {
  const box = await sandbox();
  const members = await box.cluster(2);
  const [old] = await nodesOf(box, OLD, 1);
  const advice = `Upgrade ringstore on ${old.accessPoint}.`;
  await old.start('--seed', members[0].accessPoint);
  await expect(old.join()).rejects.toThrow(advice);

  // With no seed, the first release takes a refusal for silence and founds a cluster of its own.
  await old.restart();
  await old.join();
  await until('a member names the old node', async () => (await members[0].state()).problem?.includes(advice));
  expect((await members[0].state()).members.map(({ node }) => node)).toEqual(namesOf(members));
  expect((await old.state()).members.map(({ node }) => node)).toEqual([old.accessPoint]);

  await upgrade(old);
  await box.settled([...members, old]);
  await untilAtLevel2([...members, old]);
});

test('the last old member can leave in place of an upgrade, and hands its backup chunks over', async () => {
  const box = await sandbox();
  const [old, home] = await nodesOf(box, OLD, 2);
  await box.form([old, home]);
  await upgrade(home);
  await box.settled([old, home]);
  const bytes = randomBytes(3_000_000);
  await box.must(home, 'backup', box.file('only-copy.bin', bytes), 1);

  const [newcomer] = await box.started(1);
  await newcomer.join();
  await old.leave();
  await untilAtLevel2([home, newcomer]);
  await old.kill();
  await box.must(home, 'restore', box.file('only-copy.bin'), '-o', 'copy.bin');
  expect(fs.readFileSync(box.file('copy.bin')).equals(bytes)).toBe(true);
});

test('the first release refuses an upgraded folder by name, and leaves it whole', async () => {
  const box = await sandbox();
  const [node] = await nodesOf(box, OLD, 1);
  await box.form([node]);
  await (await libraryOf(box, OLD, [node])).put('key', 'value');
  await upgrade(node);
  await untilAtLevel2([node]);
  await node.stop();

  node.script = OLD.store;
  await expect(node.start()).rejects.toThrow(/has data format 3.*Upgrade ringstore/);
  await upgrade(node);
  expect(String(await (await libraryOf(box, NEW, [node])).get('key'))).toBe('value');
});

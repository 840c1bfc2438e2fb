// A cluster of the last release is upgraded one node at a time.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { VERSION } from '../../src/runtime/version.js';
import { sandbox, until } from '../support/sandbox.js';
import {
  expectFilled,
  expectSameFile,
  fill,
  LAST,
  libraryOf,
  namesOf,
  NEW,
  nodesOf,
  testclientOf,
  untilRaised,
  upgrade,
} from './releases.js';

/** Each client counts up a key of its own with puts, and all of them add to one counter. */
function startLoad(stores) {
  const load = { running: true, rounds: stores.map(() => 0), sums: [], unknown: 0, failures: [], lost: [] };
  const clients = stores.map(async (store, client) => {
    for (let n = 1; load.running; n++) {
      try {
        await store.put(`own/${client}`, String(n));
        const read = Number(await store.get(`own/${client}`));
        if (read !== n) load.lost.push({ client, wrote: n, read });
        const sum = await store.increment('shared').catch((error) => {
          if (error.code === 'OUTCOME_UNKNOWN') load.unknown++;
          throw error;
        });
        load.sums.push(sum);
        load.rounds[client]++;
      } catch (error) {
        load.failures.push(error.message);
      }
    }
  });
  onTestFinished(() => void (load.running = false));
  const goesOn = () => {
    const before = [...load.rounds];
    return until('every client goes on', () => load.rounds.every((n, client) => n > before[client] + 10));
  };
  const stop = async () => {
    load.running = false;
    await Promise.all(clients);
    return load;
  };
  return { goesOn, stop };
}

/** Stores a large value, a file's backup, a folder's backup and a user, all named after `tag`. Returns their check. */
async function storeEachKind(box, testclient, tag) {
  const original = `${tag}/large.bin`;
  box.file(original, randomBytes(700_000));
  const key = await testclient('put', original);
  await testclient('backup', original, 2);
  await testclient('backup', tag, 2);
  const password = await testclient('user', 'add', tag, '--role', 'read');
  return async (release, node) => {
    const reader = testclientOf(box, release, node);
    const copy = `copy-${randomBytes(4).toString('hex')}`;
    await reader('restore', box.file(tag), '-o', copy);
    await reader('restore', box.file(original), '-o', `${copy}/file`);
    const user = await libraryOf(box, release, [node], { certs: box.file('trust'), user: tag, password });
    box.file(`${copy}/value`, await user.get(key));
    await expect(user.put('k', 'v')).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
    for (const name of ['large.bin', 'file', 'value']) expectSameFile(box, `${copy}/${name}`, original);
  };
}

test('puts, atomic operations, users and backups work throughout, and so do the old clients afterwards', async () => {
  const box = await sandbox();
  expect((await box.store('certs', 'certs', '127.0.0.1')).code).toBe(0);
  box.file('trust/ca.pem', fs.readFileSync(box.file('certs/client/ca.pem')));
  const nodes = await nodesOf(box, LAST, 3, { certs: box.file('certs') });
  const [first, second, last] = nodes;
  await box.form(nodes);
  const store = await libraryOf(box, LAST, nodes);
  await fill(store);
  const { version } = await store.put('guarded', 'before');
  const checkBefore = await storeEachKind(box, testclientOf(box, LAST, first), 'before');

  const password = await testclientOf(box, LAST, first)('user', 'add', 'shop', '--role', 'write');
  const shop = await libraryOf(box, LAST, nodes, { certs: box.file('trust'), user: 'shop', password });
  const load = startLoad([store, shop]);
  const roll = async (node) => {
    await upgrade(node);
    await box.settled(nodes);
    await load.goesOn();
  };
  await roll(first);
  const checkViaNew = await storeEachKind(box, testclientOf(box, LAST, first), 'via-new');
  await checkViaNew(LAST, last);
  await roll(second);
  const checkViaOld = await storeEachKind(box, testclientOf(box, LAST, last), 'via-old');
  const { level, members } = await second.state();
  expect(level).toEqual({ current: 2, supported: 3, waitingFor: [last.accessPoint] });
  expect(members.map((member) => member.version)).toEqual([VERSION, VERSION, '1.1.0']);
  await roll(last);
  await untilRaised(nodes);
  await load.goesOn();

  const { lost, failures, sums, unknown } = await load.stop();
  expect(lost).toEqual([]);
  // A stop cuts off at most the one request that each client has under way.
  expect(failures.length, failures.join('\n')).toBeLessThanOrEqual(2 * nodes.length);
  expect(new Set(sums).size).toBe(sums.length);
  const unacknowledged = Number(await store.get('shared')) - sums.length;
  expect(unacknowledged).toBeGreaterThanOrEqual(0);
  expect(unacknowledged).toBeLessThanOrEqual(unknown);

  await store.put('guarded', 'after', { ifVersion: version });
  for (const release of [LAST, NEW]) await expectFilled(await libraryOf(box, release, nodes));
  await checkBefore(LAST, second);
  for (const check of [checkBefore, checkViaNew, checkViaOld]) await check(NEW, second);
});

test('an old node is refused by name once the level has risen, and joins when it is upgraded', async () => {
  const box = await sandbox();
  const members = await box.cluster(2);
  const [old] = await nodesOf(box, LAST, 1);
  await old.start();
  await expect(old.join()).rejects.toThrow(`Upgrade ringstore on ${old.accessPoint}.`);
  expect((await members[0].state()).members.map(({ node }) => node)).toEqual(namesOf(members));

  await upgrade(old);
  await old.join();
  await box.settled([...members, old]);
});

test('the last old member can leave in place of an upgrade, and hands its backup chunks over', async () => {
  const box = await sandbox();
  const [old, home] = await nodesOf(box, LAST, 2);
  await box.form([old, home]);
  await upgrade(home);
  await box.settled([old, home]);
  await testclientOf(box, LAST, home)('backup', box.file('only-copy.bin', randomBytes(3_000_000)), 1);

  const [newcomer] = await box.started(1);
  await newcomer.join();
  await old.leave();
  await untilRaised([home, newcomer]);
  await old.kill();
  await box.must(home, 'restore', box.file('only-copy.bin'), '-o', 'copy.bin');
  expectSameFile(box, 'copy.bin', 'only-copy.bin');
});

test('the last release refuses the folder of a cluster whose level has risen, and leaves it whole', async () => {
  const box = await sandbox();
  const [node] = await nodesOf(box, LAST, 1);
  await box.form([node]);
  await fill(await libraryOf(box, LAST, [node]));
  await upgrade(node);
  await untilRaised([node]);

  await expect(upgrade(node, LAST)).rejects.toThrow('Upgrade ringstore');
  await upgrade(node);
  await expectFilled(await libraryOf(box, NEW, [node]));
});

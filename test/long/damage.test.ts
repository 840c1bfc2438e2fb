// Real damage to the files of a real LevelDB. With three nodes each is a replica of every key.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { expectAll, forEach, keysNamed, putAll, threeCopies, valueFor } from '../support/data.js';
import { sharedSandbox, until } from '../support/sandbox.js';

const box = await sharedSandbox();
const KEYS = keysNamed('key', 400);
const DELETED = keysNamed('deleted', 50);
const LARGE = randomBytes(3_000_000);
const ALL = { consistency: 'all' } as const;
let nodes, victim, others, store, edition;

beforeAll(async () => {
  // A short grace quickens the beat, and purges the tombstones that would hide a resurrection.
  [victim, ...others] = nodes = await box.cluster(3, { args: ['--tombstone-grace', '1s'] });
  store = await box.connect(nodes);
  await store.put('large', LARGE, ALL);
});

/** Whatever damage does to the victim's latest writes, there are older ones for it to uncover. */
beforeEach(async ({ task }) => {
  await box.settled(nodes);
  store = await box.connect(nodes);
  await putAll(store, DELETED, 'doomed', ALL);
  await putAll(store, KEYS, (edition = task.id), ALL);
  await forEach(DELETED, (key) => store.delete(key, ALL));
});

function filesOf(node, folder, pattern = /./) {
  const within = path.join(node.folder, 'current', folder);
  const names = fs.readdirSync(within).filter((name) => pattern.test(name));
  expect(names).not.toEqual([]);
  return names.sort().map((name) => path.join(within, name));
}

function flip(file, placeIn) {
  const bytes = fs.readFileSync(file);
  bytes[placeIn(bytes)] ^= 0x10;
  fs.writeFileSync(file, bytes);
}

/** A place inside one of the current values. */
function insideAValue(bytes) {
  const places = KEYS.map((key) => bytes.indexOf(valueFor(key, edition).slice(-40, -20)));
  const found = places.filter((place) => place >= 0).sort((x, y) => x - y);
  expect(found).not.toEqual([]);
  return found[found.length >> 1];
}

async function expectEverything(client, options?) {
  await expectAll(client, KEYS, edition, options);
  await expectAll(client, DELETED, undefined, options);
  expect((await client.get('large', options)).equals(LARGE)).toBe(true);
}

/** Nobody is served the damage; and once repair is done the victim has it all, as it shows by standing alone. */
async function expectRepair() {
  await expectEverything(await box.connect([victim]));
  // A read takes the value from one replica only, so the damage may be left for the scrub to find.
  await until('the victim has scrubbed', async () => {
    const scrub = (await victim.state()).work.find(({ name }) => name === 'scrub');
    return !scrub.running;
  });
  await threeCopies(nodes, KEYS.length + 1);
  await expectEverything(await box.connect([victim]), ALL);
  await Promise.all(others.map((node) => node.kill()));
  await expectEverything(await box.connect([victim]), { consistency: 'one' }).finally(() =>
    Promise.all(others.map((node) => node.start())),
  );
}

async function expectOutside(why) {
  const { problem } = await until('the victim knows', async () => {
    const report = await victim.state();
    return report.phase === 'outside' && report;
  });
  expect(problem).toMatch(why);
  await expectEverything(await box.connect(others));
}

async function snapshot(node) {
  await node.stop();
  const copy = box.file(`snapshots/${path.basename(node.folder)}`);
  fs.rmSync(copy, { recursive: true, force: true });
  fs.cpSync(node.folder, copy, { recursive: true, filter: (file) => path.basename(file) !== 'reserve' });
  await node.start();
  return async () => {
    await node.kill();
    fs.rmSync(node.folder, { recursive: true });
    fs.cpSync(copy, node.folder, { recursive: true });
  };
}

/** A rollback shows by the beat, which the other nodes must have heard first. It moves the horizon as it goes round. */
async function beatsHeard() {
  for (let moves = 0; moves < 2; moves++) {
    const since = performance.now();
    await until('the horizon has moved everywhere', async () => {
      const elapsed = performance.now() - since;
      return (await box.settled(nodes)).every(({ horizonAgeMs }) => horizonAgeMs !== null && horizonAgeMs < elapsed);
    });
  }
}

const holdsValues = (file) =>
  KEYS.some((key) => fs.readFileSync(file).includes(valueFor(key, edition).slice(-40, -20)));

test.each([
  ['a start has to replay', 'kill'],
  ['the index points to', 'stop'],
])('a flipped bit in a segment, in what %s, is repaired', async (_, how) => {
  await victim[how]();
  flip(filesOf(victim, 'segments').findLast(holdsValues), insideAValue);
  await victim.start();
  await expectRepair();
});

test('a segment that has gone missing is repaired', async () => {
  await victim.stop();
  fs.rmSync(filesOf(victim, 'segments').findLast(holdsValues));
  await victim.start();
  await expectRepair();
});

test('a flipped bit in the log of the index, which makes LevelDB drop writes silently, is repaired', async () => {
  await victim.stop();
  flip(filesOf(victim, 'records', /^\d+\.log$/).at(-1), (bytes) => bytes.length >> 1);
  await victim.start();
  await expectRepair();
});

test('a flipped bit in a table of the index, which LevelDB does not notice, is repaired', async () => {
  // A pointer repeats the time of its record, which stands 22 bytes before the value.
  const segment = fs.readFileSync(filesOf(victim, 'segments').findLast(holdsValues));
  const valueAt = segment.lastIndexOf(valueFor(KEYS[7], edition));
  const time = segment.subarray(valueAt - 22, valueAt - 14);
  // A stop writes the index rows to the log, and a start turns the log into a table.
  await victim.restart();
  await victim.kill();
  const table = filesOf(victim, 'records', /\.ldb$/).findLast((file) => fs.readFileSync(file).includes(time));
  flip(table, (bytes) => bytes.indexOf(time) + 5);
  await victim.start();
  await expectRepair();
});

test("a flipped bit in a large value's file is never served, and the file is replaced", async () => {
  const [file] = filesOf(victim, 'values');
  const intact = fs.readFileSync(file);
  flip(file, (bytes) => bytes.length >> 1);
  const { code, bytes } = await box.testclient(victim, 'get', '--key', 'large');
  expect([code, bytes.equals(LARGE)]).toEqual([0, true]);
  await until('the file is whole again', () =>
    filesOf(victim, 'values').some((f) => fs.readFileSync(f).equals(intact)),
  );
  await expectRepair();
});

test('a node whose database will not open stays outside, and a join refills it and keeps the wreck', async () => {
  await victim.kill();
  flip(filesOf(victim, 'records', /^MANIFEST/)[0], () => 10);
  await victim.start();
  await expectOutside(/database is damaged.*join/s);
  const { notice } = await victim.join();
  const aside = fs.readdirSync(victim.folder).findLast((name) => name.startsWith('aside-'));
  expect(notice).toContain(aside);
  expect(fs.readdirSync(path.join(victim.folder, aside, 'records'))).toContain('CURRENT');
  await expectRepair();
});

test('a node restored from a snapshot stays outside, brings nothing back, and a join refills it', async () => {
  await putAll(store, DELETED, 'doomed', ALL);
  const restore = await snapshot(victim);
  await box.settled(nodes);
  await forEach(DELETED, (key) => store.delete(key));
  await putAll(store, KEYS, (edition = 'after the snapshot'));
  await beatsHeard();
  await restore();
  await victim.start();
  await expectOutside(/older than the cluster remembers.*--accept-rollback/s);
  await victim.join();
  await expectRepair();
});

test('with --accept-rollback a cluster serves from snapshots that were taken at different times', async () => {
  const restores = [await snapshot(victim)];
  await beatsHeard();
  // Neither may hear the other after that one's snapshot, or it would rightly count as rolled back too.
  await Promise.all(others.map((node) => node.stop()));
  restores.push(...(await Promise.all(others.map(snapshot))));
  await putAll(await box.connect(nodes), KEYS, 'after the snapshots');
  await Promise.all(nodes.map((node) => node.kill()));
  for (const restore of restores) await restore();
  await Promise.all(nodes.map((node) => node.start()));
  await expectOutside(/--accept-rollback/);

  await victim.stop();
  await victim.start('--accept-rollback');
  await box.settled(nodes);
  await expectRepair();
});

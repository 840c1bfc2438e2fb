import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { compareStamps, decodeRecord, encodeRecord } from '../../src/protocol/record.js';
import { systemClock } from '../../src/runtime/clock.js';
import { systemRandom } from '../../src/runtime/random.js';
import { KEYSPACES } from '../../src/ring/keyspace.js';
import { DataFolder } from '../../src/storage/data-folder.js';
import { localDisk } from '../../src/storage/engine/local-disk.js';
import { DAMAGED } from '../../src/storage/records/records.js';
import { keyInSection } from '../../src/storage/index/stored-key.js';
import { fuzz } from '../fuzz.js';
import { World } from '../sim/world/world.js';

const keyOf = (n) => keyInSection(n % 3, Buffer.from(`key ${n}`));

function entryOf(n, time, kind = 'value') {
  const key = keyOf(n);
  const stamp = { time, writer: 1, expiry: kind === 'expiring' ? 5 : 0 };
  const record = encodeRecord(
    key,
    { ...stamp, writer: kind.length },
    kind === 'tombstone' ? undefined : Buffer.from(`${time}`.repeat(n % 2 ? 200 : 1)),
  );
  return { key, record, head: decodeRecord(key, record) };
}

async function open({ disk, clock, random }, at = '/node') {
  const folder = new DataFolder({ path: at, disk, clock, random });
  await folder.open();
  return folder;
}

function scratch() {
  const dir = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-records-'));
  onTestFinished(() => fs.rmSync(dir, { recursive: true }));
  return dir;
}
const real = { disk: localDisk, clock: systemClock, random: systemRandom };

const change = fc.record({
  erase: fc.boolean(),
  key: fc.nat(7),
  time: fc.nat(6),
  kind: fc.constantFrom('value', 'tombstone', 'expiring'),
});
/** Each burst is issued at once, so its changes share batches and meet each other before they are on disk. */
const bursts = fc.array(fc.record({ changes: fc.array(change), reopen: fc.boolean() }));

async function behavesLikeAMap(script, reopen) {
  const model = new Map();
  let folder = await reopen();
  for (const burst of script) {
    const waits = burst.changes.map(({ erase, key, time, kind }) => {
      const entry = entryOf(key, time, kind);
      const order = model.has(key) ? compareStamps(entry.head, model.get(key).head) : 1;
      if (erase && order === 0) model.delete(key);
      if (!erase && order > 0) model.set(key, entry);
      return erase ? folder.records.erase(entry.key, entry.head) : folder.records.keep(entry);
    });
    await Promise.all(waits);
    if (burst.reopen) folder = await reopen(folder);
  }

  const { records } = folder;
  for (let n = 0; n < 8; n++) {
    expect([records.read(keyOf(n))?.record, records.head(keyOf(n))]).toEqual([
      model.get(n)?.record,
      model.get(n)?.head,
    ]);
  }
  for (const section of [0, 1, 2]) {
    const { actual, error } = await records.scans.recount(section, async () => {});
    expect(actual.values + actual.tombstones).toBe([...model.keys()].filter((n) => n % 3 === section).length);
    expect(error).toEqual({ low: 0, high: 0, values: 0, tombstones: 0, checkpoint: 0 });
  }
  const gcCandidates = [];
  for await (const keys of records.scans.gcCandidates()) gcCandidates.push(...keys);
  const expected = [...model.values()].filter(({ head }) => head.kind === 2 || head.expiry > 0).map(({ key }) => key);
  expect([gcCandidates, records.quarantine.all()]).toEqual([expected.sort(Buffer.compare), []]);
  await folder.close();
}

describe('records behave like a map that keeps the higher version', () => {
  test('through power cuts', async () => {
    await fc.assert(
      fc.asyncProperty(bursts, fc.nat(), async (script, seed) => {
        const world = new World(seed);
        const machine = world.machine('10.0.0.1');
        await world.run(behavesLikeAMap(script, (old) => (old && machine.crash(), open(machine.environment))));
      }),
      fuzz(100),
    );
  });

  test('in LevelDB', async () => {
    const dir = scratch();
    let runs = 0;
    await fc.assert(
      fc.asyncProperty(bursts, async (script) => {
        const at = path.join(dir, String(runs++));
        await behavesLikeAMap(script, async (old) => (await old?.close(), open(real, at)));
      }),
      fuzz(8),
    );
  });
});

describe('a store', () => {
  const DATABASE = '/node/current/records';

  async function storeWith(batches) {
    const world = new World();
    const machine = world.machine('10.0.0.1');
    const folder = await world.run(open(machine.environment));
    for (let n = 0; n < batches; n++) {
      await world.run(folder.records.keep(entryOf(n, 1)).then(() => folder.groupCommit.store.checkpoint()));
    }
    const restart = () => (machine.crash(), world.run(open(machine.environment)));
    return { world, machine, folder, restart };
  }

  test('shows and confirms a record only once it is synced', async () => {
    const { world, folder } = await storeWith(0);
    const { records } = folder;
    const confirmed = [];
    void records.keep(entryOf(1, 2)).then(() => confirmed.push('newer'));
    const older = records.keep(entryOf(1, 1)).then(() => confirmed.push('older'));
    expect([records.head(keyOf(1)), records.sectionDigest(1).values]).toEqual([undefined, 0]);
    await world.run(older);
    expect([confirmed, records.head(keyOf(1)).time]).toEqual([['newer', 'older'], 2]);
  });

  test('keeps its tallies across the journal wrapping round', async () => {
    const { restart } = await storeWith(1050);
    const { records } = await restart();
    expect([[0, 1, 2].map((section) => records.sectionDigest(section).values), records.quarantine.all()]).toEqual([
      [350, 350, 350],
      [],
    ]);
  });

  test('suspects everything after LevelDB has dropped a batch, also after another restart', async () => {
    const { world, machine, restart } = await storeWith(10);
    machine.drive.table(DATABASE).dropBatch(1);
    await world.run((await restart()).records.flushed());
    expect((await restart()).records.quarantine.all().length).toBe(KEYSPACES.length * 4096);
  });

  test('says that a flipped record is damaged, not absent, and suspects its section', async () => {
    const { machine, restart } = await storeWith(3);
    machine.drive.flipRowBit(DATABASE, keyOf(1));
    const { records } = await restart();
    expect([records.head(keyOf(1)), records.quarantine.all()]).toEqual([DAMAGED, [1]]);
  });

  test('refuses a folder that is in use, and leaves one of a newer format untouched', async () => {
    const dir = scratch();
    const first = await open(real, dir);
    await expect(open(real, dir)).rejects.toThrow('is in use by another process');
    await first.close();

    const newer = scratch();
    fs.writeFileSync(path.join(newer, 'FORMAT'), 'ringstore data 4\n');
    await expect(open(real, newer)).rejects.toThrow('has data format 4, and this ringstore reads formats up to 3');
    expect(fs.readdirSync(newer)).toEqual(['FORMAT']);
  });
});

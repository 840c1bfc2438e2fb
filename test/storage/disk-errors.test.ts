// Errors that stay, and errors that come while the store is dealing with another.
import { expect, test } from 'vitest';
import { DAMAGED } from '../../src/storage/records/records.js';
import { segmentName } from '../../src/storage/segments/segment-format.js';
import { systemError } from '../sim/world/process.js';
import { World } from '../sim/world/world.js';
import { keyOf, openStore, recordOf } from './one-store.js';

const KEYS = Array.from({ length: 24 }, (_, n) => n);
/** This key's record stays in the first segment, where all others have been replaced. */
const SURVIVOR = 20;

/** A store on a disk that fails every read which touches one of `badBytes`. */
async function stage() {
  const world = new World(1);
  const machine = world.machine('10.0.0.1');
  const { disk } = machine.environment;
  const badBytes = [];
  const check = (path, from, length) => {
    if (
      badBytes.some(
        (bad) => path.endsWith(segmentName(bad.segment)) && bad.offset - from < length && bad.offset >= from,
      )
    )
      throw systemError('EIO', 'i/o error');
  };
  const failing = {
    ...disk,
    read: async (path, from, length) => (check(path, from, length), disk.read(path, from, length)),
    openReader(path) {
      const reader = disk.openReader(path);
      return { ...reader, read: (from, length) => (check(path, from, length), reader.read(from, length)) };
    },
  };
  const store = await world.run(openStore({ ...machine.environment, disk: failing }));
  const has = (segment) => machine.drive.files().some((path) => path.endsWith(segmentName(segment)));
  return { world, machine, badBytes, has, store };
}

/** Resolves to where the survivor's record is. */
async function fillSegments({ world, store }) {
  await world.run(store.records.keep(recordOf(SURVIVOR, 1)));
  for (let time = 1; time <= 6; time++) {
    for (const n of KEYS) if (n !== SURVIVOR) await world.run(store.records.keep(recordOf(n, time)));
  }
  store.diskSpace.full = true;
  return store.folder.groupCommit.store.index.peek(keyOf(SURVIVOR));
}

test('a bad sector among dead records loses nothing, and its segment is cleaned', async () => {
  const scene = await stage();
  const { world, store, badBytes, has } = scene;
  const { segment, offset, length } = await fillSegments(scene);
  badBytes.push({ segment, offset: offset + length + 100 });

  await world.run(store.clean());
  expect([has(segment), store.records.quarantine.all()]).toEqual([false, []]);
  expect(store.records.read(keyOf(SURVIVOR)).record).toEqual(recordOf(SURVIVOR, 1).record);
});

test('a bad sector in a live record keeps its segment, and no other', async () => {
  const scene = await stage();
  const { world, store, badBytes, has } = scene;
  const place = await fillSegments(scene);
  badBytes.push(place);

  const { segments } = store.folder.groupCommit.store.table;
  const mostlyDead = [...segments].filter(([, { size, live }]) => live < size / 2).map(([segment]) => segment);
  expect(mostlyDead.length).toBeGreaterThan(2);

  await world.run(store.clean());
  expect(mostlyDead.filter(has)).toEqual([place.segment]);
  expect(store.records.quarantine.all()).toEqual([SURVIVOR % 5]);
});

test('a segment goes if its damaged record is repaired while the cleaner is still at it', async () => {
  const scene = await stage();
  const { world, machine, store, has } = scene;
  const { segment, offset, length } = await fillSegments(scene);
  machine.drive.flipFileBit(`/node/current/segments/${segmentName(segment)}`, offset, length);
  store.records.quarantine.added.listen(() => void store.records.keep(recordOf(SURVIVOR, 2)));

  await world.run(store.clean().then(store.clean));
  expect([has(segment), store.records.read(keyOf(SURVIVOR)).head.time]).toEqual([false, 2]);
});

test('a segment goes once its record can be read again, and the section has left quarantine', async () => {
  const scene = await stage();
  const { world, store, badBytes, has } = scene;
  const place = await fillSegments(scene);
  badBytes.push(place);
  await world.run(store.clean());

  badBytes.pop();
  store.records.quarantine.remove([SURVIVOR % 5]);
  await world.run(store.clean());
  expect([has(place.segment), store.records.read(keyOf(SURVIVOR)).head.time]).toEqual([false, 1]);
});

test('a quarantine that could not be written outlasts the reopening, and is then written', async () => {
  const { world, machine, store } = await stage();
  const { folder, records } = store;
  machine.drive.fill();
  records.quarantine.add(3);
  await expect(world.run(records.flushed())).rejects.toMatchObject({ code: 'NO_ROOM' });
  records.quarantine.add(4);

  machine.drive.makeRoom();
  await world.run(folder.open().then(() => records.flushed()));
  expect(records.quarantine.all()).toEqual([3, 4]);
  machine.crash();
  const restarted = await world.run(openStore(machine.environment));
  expect(restarted.records.quarantine.all()).toEqual([3, 4]);
  await world.run(restarted.folder.renew('erase'));
  expect(restarted.records.quarantine.all()).toEqual([]);
});

test.each(['sound', 'damaged'])(
  'a renewal of a %s store that fails after its rename is finished by the next opening',
  async (state) => {
    const { world, machine, store } = await stage();
    const { folder } = store;
    if (state === 'damaged') folder.declareDamaged(new Error('a bad table'));
    const announced = [];
    const old = folder.storeId;
    folder.changes.listen(() => announced.push(folder.storeId));
    folder.afterRenewal.push(async () => void announced.push('renewed'));

    machine.drive.failOnce('syncFolder');
    await expect(world.run(folder.renew('keep'))).rejects.toThrow();
    await world.run(folder.open());
    expect(folder.storeId).not.toBe(old);
    expect([folder.damage, announced]).toEqual([undefined, [folder.storeId, 'renewed']]);
  },
);

test('a hot record is served from memory until it is replaced, or its damage is found', async () => {
  const { world, badBytes, store } = await stage();
  const { records, folder } = store;
  const key = keyOf(SURVIVOR);
  for (const time of [1, 2]) {
    const stored = recordOf(SURVIVOR, time);
    await world.run(records.keep(stored));
    expect(records.readCached(key)).toEqual(stored);
    badBytes.push(folder.groupCommit.store.index.lookUp(key));
    expect(records.readCached(key)).toEqual(stored);
  }
  expect([records.read(key), records.readCached(key)]).toEqual([DAMAGED, DAMAGED]);
});

// A delete that has reached one replica may yet lose, so a replica that has acknowledged the value must go on listing the key.
import { expect, test } from 'vitest';
import { decodeRecord, encodeRecord } from '../../src/protocol/record.js';
import { promiseKeyOf } from '../../src/replication/local/promises.js';
import { DEFAULT_KEYSPACE } from '../../src/ring/keyspace.js';
import { gcIndexKey } from '../../src/storage/index/meta-keys.js';
import { END_OF_KEYS, FIRST_KEY } from '../../src/storage/records/record-scans.js';
import { World } from '../sim/world/world.js';
import { entriesOf, openStore, recordOf } from './one-store.js';

const [PUT, DELETE] = [recordOf(1, 13), recordOf(1, 14)];

/** How many keys each of the two indexes lists. */
async function listed({ records: { scans } }) {
  const both = [
    scans.sorted(DEFAULT_KEYSPACE, Buffer.of(), Buffer.of(0xff)),
    scans.byPartition(FIRST_KEY, END_OF_KEYS),
  ];
  return (await Promise.all(both.map(entriesOf))).map(({ length }) => length);
}

const ORDERS = {
  'after the put': (records) => records.keep(PUT).then(() => records.keep(DELETE)),
  'before the put': (records) => records.keep(DELETE).then(() => records.keep(PUT)),
  'after the put, in one batch': (records) => Promise.all([records.keep(PUT), records.keep(DELETE)]),
  'before the put, in one batch': (records) => Promise.all([records.keep(DELETE), records.keep(PUT)]),
  'in one batch with the put, while an earlier delete is found chosen': async (records) => {
    const earlier = recordOf(1, 7);
    await Promise.all([records.keep(recordOf(1, 6)), records.keep(earlier)]);
    const both = Promise.all([records.keep(PUT), records.keep(DELETE)]);
    records.noteChosen(earlier.key, earlier.head);
    await both;
  },
};

test.each(Object.keys(ORDERS))('a delete that comes %s is listed until it is chosen', async (order) => {
  const world = new World(1);
  const machine = world.machine('10.0.0.1');
  const first = await world.run(openStore(machine.environment));
  await world.run(first.buildKeyIndex());
  await world.run(ORDERS[order](first.records));
  expect(await world.run(listed(first))).toEqual([1, 1]);

  machine.crash();
  const store = await world.run(openStore(machine.environment));
  expect(await world.run(listed(store))).toEqual([1, 1]);

  store.folder.groupCommit.store.index.keys.builtUpTo = 0;
  await world.run(store.buildKeyIndex());
  expect(await world.run(listed(store))).toEqual([1, 1]);

  store.records.noteChosen(DELETE.key, DELETE.head);
  expect(await world.run(listed(store))).toEqual([0, 0]);
});

test('a rebuild finds the tombstones that the index for purging has lost, in every keyspace', async () => {
  const world = new World(1);
  const { records, folder, buildKeyIndex } = await world.run(openStore(world.machine('10.0.0.1').environment));
  const keys = [DELETE.key, promiseKeyOf(DELETE.key)];
  for (const key of keys) {
    const record = encodeRecord(key, DELETE.head, undefined);
    await world.run(records.keep({ key, record, head: decodeRecord(key, record) }));
    folder.groupCommit.store.index.database.set(gcIndexKey(key), undefined);
  }
  await world.run(buildKeyIndex());
  expect((await world.run(records.scans.gcCandidates().next())).value).toEqual(keys);
});

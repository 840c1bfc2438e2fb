// A delete that has reached one replica may yet lose, so a replica that has acknowledged the value must go on listing the key.
import { expect, test } from 'vitest';
import { DEFAULT_KEYSPACE } from '../../src/ring/keyspace.js';
import { END_OF_KEYS, FIRST_KEY } from '../../src/storage/records/record-scans.js';
import { World } from '../sim/world/world.js';
import { entriesOf, openStore, recordOf } from './one-store.js';

const [PUT, DELETE] = [recordOf(1, 6), recordOf(1, 7)];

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

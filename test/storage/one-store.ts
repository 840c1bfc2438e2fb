// One store with its background work, and no node around it.
import { expect } from 'vitest';
import { decodeRecord, encodeRecord, isAttempt, TOMBSTONE } from '../../src/protocol/record.js';
import { DEFAULT_KEYSPACE } from '../../src/ring/keyspace.js';
import { DataFolder } from '../../src/storage/data-folder.js';
import { isBlank } from '../../src/storage/index/section-digests.js';
import { keyInSection } from '../../src/storage/index/stored-key.js';
import { KeyIndexBuilder } from '../../src/storage/records/key-index-builder.js';
import { END_OF_KEYS, FIRST_KEY } from '../../src/storage/records/record-scans.js';
import { SegmentCleaner } from '../../src/storage/records/segment-cleaner.js';

export const keyOf = (n) => keyInSection(n % 5, Buffer.from(`key ${n}`));

/** Some stay in the index and most do not. Every seventh is a tombstone. */
export function recordOf(n, time) {
  const key = keyOf(n);
  const value = time % 7 === 0 ? undefined : Buffer.from(`${n} at ${time};`.repeat(1 + ((n + time) % 40)));
  const record = encodeRecord(key, { time, writer: 1, expiry: 0 }, value);
  return { key, record, head: decodeRecord(key, record) };
}

export async function openStore(environment, { path = '/node', segmentBytes = 4000 } = {}) {
  const folder = new DataFolder({ ...environment, path, segmentBytes });
  await folder.open();
  const { groupCommit, records } = folder;
  const scheduler = { pace: async () => {} };
  const diskSpace = { full: false, freeBytes: async () => Infinity };
  const cleaner = new SegmentCleaner({ groupCommit, records, diskSpace, scheduler });
  const builder = new KeyIndexBuilder(groupCommit, records, scheduler);
  const run = (worker) => () => worker.run({ done: 0, total: 0 });
  return { folder, records, diskSpace, clean: run(cleaner), buildKeyIndex: run(builder) };
}

export async function entriesOf(scan) {
  const entries = [];
  for await (const page of scan) entries.push(...page.entries);
  return entries;
}

export const allRecords = ({ records }) => entriesOf(records.scans.records(FIRST_KEY, END_OF_KEYS));

/** No damage is reported, and all that the store derives from its records agrees with them. */
export async function expectConsistent(store) {
  const { records, folder } = store;
  await store.buildKeyIndex();
  const heads = await entriesOf(records.scans.heads(FIRST_KEY, END_OF_KEYS));
  for (const section of new Set([0, 1, 2, 3, 4, ...records.sections()])) {
    expect((await records.scans.recount(section, async () => {})).error).toSatisfy(isBlank);
  }
  expect([folder.damage, records.quarantine.all().length]).toEqual([undefined, 0]);

  // A delete leaves its key listed until this news comes.
  for (const { key, head } of heads) if (!isAttempt(head)) records.noteChosen(key, head);
  const names = (entries) => entries.filter(({ key }) => key[0] < 0x10).map(({ key }) => key.toString('latin1', 2));
  const sorted = await entriesOf(records.scans.sorted(DEFAULT_KEYSPACE, Buffer.of(), Buffer.of(0xff)));
  const byPartition = await entriesOf(records.scans.byPartition(FIRST_KEY, END_OF_KEYS));
  const listed = names(heads.filter(({ head }) => head.kind !== TOMBSTONE || isAttempt(head)));
  expect([records.scans.canSort, names(sorted), names(byPartition)]).toEqual([true, listed.toSorted(), listed]);

  const live = heads.reduce((sum, { key, segment, length }) => sum + (segment ? 7 + key.length + length : 0), 0);
  expect(folder.groupCommit.store.table.total().live).toBe(live);
}

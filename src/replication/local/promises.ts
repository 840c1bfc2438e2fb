// A promise is a tombstone whose version is a ballot, under the same key in a keyspace of its own. So it is synced,
// fenced, drained, repaired and purged like any other record.
import { compareVersions, decodeRecord, encodeRecord, type Version } from '../../protocol/record.js';
import { KEYSPACES } from '../../ring/keyspace.js';
import {
  keyInSection,
  partitionOfKey,
  SECTION_BYTES,
  keyspaceIdOfKey,
  sectionOf,
} from '../../storage/index/stored-key.js';
import { DAMAGED, type Records, type StoredRecord } from '../../storage/records/records.js';

/** Stands for a promise that this replica may have made and lost. */
export const CANNOT_VOUCH = Symbol('cannot vouch');

/** By the id of each keyspace that has atomic operations, the keyspace of its promises. */
const PROMISES = new Map(
  KEYSPACES.map(({ id, atomic }) => [id, KEYSPACES.find((other) => other.id === atomic?.promisesId)]),
);

export const hasPromises = (key: Buffer): boolean => PROMISES.get(keyspaceIdOfKey(key)) !== undefined;

const promiseSectionOf = (key: Buffer): number => sectionOf(PROMISES.get(keyspaceIdOfKey(key))!, partitionOfKey(key));

export const promiseKeyOf = (key: Buffer): Buffer => keyInSection(promiseSectionOf(key), key.subarray(SECTION_BYTES));

export function promiseRecord(key: Buffer, { time, writer }: Version): StoredRecord {
  const promiseKey = promiseKeyOf(key);
  const record = encodeRecord(promiseKey, { time, writer, expiry: 0 }, undefined);
  return { key: promiseKey, record, head: decodeRecord(promiseKey, record)! };
}

/** The key's promise on this disk, if it is above `version`. A partition without promises costs no look-up. */
export function promiseAbove(
  records: Records,
  key: Buffer,
  version: Version | undefined,
): Version | undefined | typeof CANNOT_VOUCH {
  if (!hasPromises(key)) return undefined;
  const section = promiseSectionOf(key);
  const head = records.sectionDigest(section).tombstones === 0 ? undefined : records.head(promiseKeyOf(key));
  if (records.quarantine.has(section)) return CANNOT_VOUCH;
  // Damage outside quarantine has been through repair, so no replica has that promise any more.
  if (!head || head === DAMAGED) return undefined;
  return !version || compareVersions(head, version) > 0 ? head : undefined;
}

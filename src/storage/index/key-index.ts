import { summaryOf } from '../../protocol/record-summary.js';
import { isBare, VALUE, type Head } from '../../protocol/record.js';
import { KEYSPACES, type Keyspace } from '../../ring/keyspace.js';
import type { Cursor, Row } from '../engine/disk.js';
import type { BufferedDatabase } from './buffered-database.js';
import { DeletedRows } from './deleted-rows.js';
import { checkedRow, contentOf, keyIndexKey, metaKey, partitionIndexKey } from './meta-keys.js';
import { keyspaceIdOfKey, SECTION_BYTES, SECTIONS } from './stored-key.js';

const PROGRESS = metaKey('key-index');
/** The index of a folder of format 2 has no such number, and lacks the rows by partition and by expiry. It is built again. */
const INDEX_FORMAT = 2;
const LISTED = new Set(KEYSPACES.filter(({ sorted }) => sorted).map(({ id }) => id));
/** A shorter record is read as fast as a row, so a counter need not write its row at each step. */
const SHORTEST_SUMMARIZED = 1024;
const CHECKSUM_BYTES = 4;

const sortedKeyOf = (stored: Buffer): Buffer => keyIndexKey(keyspaceIdOfKey(stored), stored.subarray(SECTION_BYTES));

function sortedRowOf(stored: Buffer, ...note: Buffer[]): Row {
  const section = stored.subarray(0, SECTION_BYTES);
  return checkedRow(sortedKeyOf(stored), note.length > 0 ? Buffer.concat([section, ...note]) : section);
}

const partitionRowOf = (stored: Buffer): Row => checkedRow(partitionIndexKey(stored), stored.subarray(0, 0));

export const rowsListing = (stored: Buffer): Row[] => [sortedRowOf(stored), partitionRowOf(stored)];
export const isListedKey = (stored: Buffer): boolean => LISTED.has(keyspaceIdOfKey(stored));

/** What a row of the index says. */
export interface ListedKey {
  readonly key: Buffer;
  /** The checksum of a record, and then its summary. The key may have another record by now. */
  readonly note: Buffer;
}

/** The summary in the row, if it is that of this record. */
export function summaryIn({ note }: ListedKey, head: Head): Buffer | undefined {
  return note.length > CHECKSUM_BYTES && note.readInt32BE() === head.checksum
    ? note.subarray(CHECKSUM_BYTES)
    : undefined;
}

/**
 * The keys of each sorted keyspace that a listing must look at, twice: in byte order, and in the order of partitions.
 * `RecordIndex` says which they are. A row that follows from a record is not logged.
 */
export class KeyIndex {
  readonly deleted = new DeletedRows();
  #builtUpTo: number;

  constructor(private readonly database: BufferedDatabase) {
    const value = database.get(PROGRESS);
    const content = value && contentOf([PROGRESS, value]);
    this.#builtUpTo = content?.[SECTION_BYTES] === INDEX_FORMAT ? content.readUInt16BE() : 0;
  }

  /** The keys of all sections below this one have their rows. */
  get builtUpTo(): number {
    return this.#builtUpTo;
  }

  set builtUpTo(section: number) {
    this.#builtUpTo = section;
    this.database.set(...checkedRow(PROGRESS, Buffer.of(section >> 8, section & 0xff, INDEX_FORMAT)));
  }

  get isComplete(): boolean {
    return this.#builtUpTo >= SECTIONS;
  }

  /** Lists the key of a new record. The rows of a key that `wasListed` change only if the record needs a summary. */
  add(stored: Buffer, head: Head, record: Buffer, wasListed: boolean): void {
    const needsSummary = head.kind === VALUE && !isBare(head) && record.length >= SHORTEST_SUMMARIZED;
    const note = needsSummary ? [record.subarray(0, CHECKSUM_BYTES), summaryOf(head, record)] : [];
    if (needsSummary || !wasListed) this.database.set(...sortedRowOf(stored, ...note));
    if (!wasListed) this.database.set(...partitionRowOf(stored));
  }

  missingRows(stored: Buffer): Row[] {
    return rowsListing(stored).filter(([name]) => !this.database.get(name));
  }

  /** Puts back the rows that the key lacks. */
  restore(stored: Buffer): void {
    for (const row of this.missingRows(stored)) this.database.set(...row);
  }

  /** Deleting a row that is not there would leave a marker all the same, so it looks first unless the key `wasListed`. */
  remove(stored: Buffer, wasListed: boolean): void {
    for (const row of [sortedKeyOf(stored), partitionIndexKey(stored)]) {
      if (!wasListed && !this.database.get(row)) continue;
      this.database.set(row, undefined);
      this.deleted.note(row);
    }
  }

  /** The rows of the user's keys from `from` up to, not including, `before`. */
  sorted({ id }: Keyspace, from: Buffer, before: Buffer): Cursor {
    return this.database.cursor(keyIndexKey(id, from), keyIndexKey(id, before));
  }

  /** The same for a range of stored keys. */
  byPartition(from: Buffer, before: Buffer): Cursor {
    return this.database.cursor(partitionIndexKey(from), partitionIndexKey(before));
  }

  /** Reads a row of either cursor. A damaged row may stand for any key, so the index is then built again. */
  open(row: Row): ListedKey | undefined {
    const [name] = row;
    const content = contentOf(row);
    if (content?.length === 0) return { key: name.subarray(1), note: content };
    if (content && content.length >= SECTION_BYTES) {
      const key = Buffer.concat([content.subarray(0, SECTION_BYTES), name.subarray(SECTION_BYTES)]);
      return { key, note: content.subarray(SECTION_BYTES) };
    }
    this.database.set(name, undefined);
    this.builtUpTo = 0;
    return undefined;
  }
}

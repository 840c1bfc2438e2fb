import { KEYSPACES, type Keyspace } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';
import type { Cursor, Row } from '../engine/disk.js';
import type { BufferedDatabase } from './buffered-database.js';
import { checkedRow, contentOf, keyIndexKey, metaKey } from './meta-keys.js';
import { SECTION_BYTES, SECTIONS } from './stored-key.js';

const PROGRESS = metaKey('key-index');
const LISTED = new Set(KEYSPACES.filter(({ sorted }) => sorted).map(({ id }) => id));

const keyspaceIdOf = (stored: Buffer): number => stored[0]! >> 4;
const rowKeyOf = (stored: Buffer): Buffer => keyIndexKey(keyspaceIdOf(stored), stored.subarray(SECTION_BYTES));

function sectionIn(row: Row): Buffer | undefined {
  const content = contentOf(row);
  return content?.length === SECTION_BYTES ? content : undefined;
}

export const isListedSection = (section: number): boolean => LISTED.has(Math.floor(section / PARTITIONS));

/**
 * The keys of each sorted keyspace in byte order, whatever their partition. A row holds the key's section, and changes
 * only when the key appears or is erased. All of it can be worked out again from the records, so it is not logged.
 */
export class KeyIndex {
  #builtUpTo: number;

  constructor(private readonly database: BufferedDatabase) {
    const value = database.get(PROGRESS);
    this.#builtUpTo = (value && sectionIn([PROGRESS, value]))?.readUInt16BE() ?? 0;
  }

  /** The keys of all sections below this one have their rows. Format 1 had no such index, so it begins at 0. */
  get builtUpTo(): number {
    return this.#builtUpTo;
  }

  set builtUpTo(section: number) {
    this.#builtUpTo = section;
    this.database.set(...checkedRow(PROGRESS, Buffer.of(section >> 8, section & 0xff)));
  }

  get isComplete(): boolean {
    return this.#builtUpTo >= SECTIONS;
  }

  add(stored: Buffer): void {
    if (!LISTED.has(keyspaceIdOf(stored))) return;
    this.database.set(...checkedRow(rowKeyOf(stored), stored.subarray(0, SECTION_BYTES)));
  }

  remove(stored: Buffer): void {
    if (LISTED.has(keyspaceIdOf(stored))) this.database.set(rowKeyOf(stored), undefined);
  }

  lacks(stored: Buffer): boolean {
    return LISTED.has(keyspaceIdOf(stored)) && !this.database.get(rowKeyOf(stored));
  }

  /** The rows of the user's keys from `from` up to, not including, `before`. */
  cursor({ id }: Keyspace, from: Buffer, before: Buffer): Cursor {
    return this.database.cursor(keyIndexKey(id, from), keyIndexKey(id, before));
  }

  /** The stored key that a row names. A damaged row may stand for any key, so the index is then built again. */
  storedKeyOf(row: Row): Buffer | undefined {
    const section = sectionIn(row);
    if (section) return Buffer.concat([section, row[0].subarray(SECTION_BYTES)]);
    this.database.set(row[0], undefined);
    this.builtUpTo = 0;
    return undefined;
  }
}

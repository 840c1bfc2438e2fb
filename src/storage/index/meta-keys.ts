// The index rows that are not records. Their keys begin with a byte that no section has.
import { crc32 } from 'node:zlib';
import { codeOf, StoreError } from '../../runtime/errors.js';
import type { Row } from '../engine/disk.js';

const META = 0xf0;
const JOURNAL = 0xf1;
const GC_INDEX = 0xf2;
const FILES = 0xf3;
const KEY_INDEX = 0xf4;
const PARTITION_INDEX = 0xf5;
const EXPIRY_INDEX = 0xf6;
const EXPIRY_BYTES = 8;

function prefixed(first: number, rest: Buffer): Buffer {
  const row = Buffer.allocUnsafe(1 + rest.length);
  row[0] = first;
  row.set(rest, 1);
  return row;
}

/** A named piece of the node's own state, such as its view. */
export const metaKey = (name: string): Buffer => prefixed(META, Buffer.from(name));
export const journalKey = (slot: number): Buffer => Buffer.of(JOURNAL, slot >> 8, slot & 0xff);
/** Each tombstone and each record with an expiry has such a row, so that a purge need not read everything. */
export const gcIndexKey = (stored: Buffer): Buffer => prefixed(GC_INDEX, stored);
/** Each value file that a record names has such a row, so that a sweep need not read everything. */
export const fileKey = (id: string): Buffer => prefixed(FILES, Buffer.from(id, 'hex'));

/** The row that lists `key` in byte order. It has the length of the stored key, with other first two bytes. */
export function keyIndexKey(keyspaceId: number, key: Buffer): Buffer {
  const row = Buffer.allocUnsafe(2 + key.length);
  row[0] = KEY_INDEX;
  row[1] = keyspaceId;
  row.set(key, 2);
  return row;
}

/** The row that lists a key in the order of partitions. */
export const partitionIndexKey = (stored: Buffer): Buffer => prefixed(PARTITION_INDEX, stored);

/** The row that lists a value by the time at which it expires. Doubles that are not negative sort as their bytes do. */
export function expiryIndexKey(expiry: number, stored?: Buffer): Buffer {
  const row = Buffer.allocUnsafe(1 + EXPIRY_BYTES + (stored?.length ?? 0));
  row[0] = EXPIRY_INDEX;
  row.writeDoubleBE(expiry, 1);
  if (stored) row.set(stored, 1 + EXPIRY_BYTES);
  return row;
}

export function parseExpiryIndexKey(row: Buffer): { expiry: number; key: Buffer } {
  return { expiry: row.length > EXPIRY_BYTES ? row.readDoubleBE(1) : 0, key: row.subarray(1 + EXPIRY_BYTES) };
}

/** Whether what is stored is wrong. A failure to read it says nothing of that, and may pass. */
export const isDamage = (error: unknown): boolean =>
  codeOf(error) === 'LEVEL_CORRUPTION' || codeOf(error) === 'DAMAGED';

/** A row whose value begins with a checksum over its key and content. */
export function checkedRow(key: Buffer, content: Buffer): Row {
  const value = Buffer.allocUnsafe(4 + content.length);
  value.set(content, value.writeUInt32BE(crc32(content, crc32(key))));
  return [key, value];
}

/** The content of a checked row, or `undefined` if it fails its checksum. */
export function contentOf([key, value]: Row): Buffer | undefined {
  const content = value.subarray(4);
  return value.length >= 4 && value.readUInt32BE(0) === crc32(content, crc32(key)) ? content : undefined;
}

/** Throws DAMAGED if the row is there and fails its checksum. */
export function readCheckedRow(rows: { get(key: Buffer): Buffer | undefined }, key: Buffer): Buffer | undefined {
  const value = rows.get(key);
  const content = value && contentOf([key, value]);
  if (value && !content) throw new StoreError('DAMAGED', 'its bookkeeping fails its checksum');
  return content;
}

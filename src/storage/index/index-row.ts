// What the index holds under a stored key: the record itself, or a pointer to it in a segment.
import { crc32 } from 'node:zlib';
import { decodeRecord, isCount, isRecordFormat, VALUE, type Head } from '../../protocol/record.js';
import type { Location } from '../segments/segment-format.js';

/** The segment of a record that the index holds itself. */
export const INLINE = 0;

/** A key's head, and where its record is. */
export interface IndexEntry extends Location {
  readonly head: Head;
}

/** Set in the byte where a record has its format, whose other bits a pointer repeats. */
const POINTER = 0x80;
const POINTER_BYTES = 40;
/** A pointer to a shorter record would save little, and each read of it would cost a system call. */
const LONGEST_INLINE_RECORD = 64;

/** A pointer has no room for a file, nor for an expiry after the year 10,000. A tombstone has no value to keep out. */
export function staysInline({ kind, expiry }: Head, recordBytes: number): boolean {
  return kind !== VALUE || recordBytes <= LONGEST_INLINE_RECORD || expiry >= 2 ** 48;
}

export function encodePointer(key: Buffer, { head, segment, offset, length }: IndexEntry): Buffer {
  const row = Buffer.allocUnsafe(POINTER_BYTES);
  row[4] = POINTER | head.format;
  row.writeUIntBE(length, 5, 3);
  row.writeDoubleBE(head.time, 8);
  row.writeUIntBE(head.writer, 16, 6);
  row.writeUIntBE(head.expiry, 22, 6);
  row.writeInt32BE(head.checksum, 28);
  row.writeUInt32BE(segment, 32);
  row.writeUInt32BE(offset, 36);
  row.writeUInt32BE(checksumOf(key, row), 0);
  return row;
}

/** `undefined` unless the row is intact and belongs to this key. */
export function decodeIndexRow(key: Buffer, row: Buffer): IndexEntry | undefined {
  if (row.length !== POINTER_BYTES || (row[4]! & POINTER) === 0) {
    const head = decodeRecord(key, row);
    return head && { head, segment: INLINE, offset: 0, length: row.length };
  }
  if (row.readUInt32BE(0) !== checksumOf(key, row)) return undefined;
  const head: Head = {
    format: row[4]! & ~POINTER,
    kind: VALUE,
    time: row.readDoubleBE(8),
    writer: row.readUIntBE(16, 6),
    expiry: row.readUIntBE(22, 6),
    checksum: row.readInt32BE(28),
    file: undefined,
  };
  const segment = row.readUInt32BE(32);
  if (!isRecordFormat(head.format) || !isCount(head.time) || segment === INLINE) return undefined;
  return { head, segment, offset: row.readUInt32BE(36), length: row.readUIntBE(5, 3) };
}

function checksumOf(key: Buffer, row: Buffer): number {
  return crc32(row.subarray(4), crc32(key));
}

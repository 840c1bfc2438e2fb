// A record's bytes, the same on disk and between nodes. docs/internals/formats.md has them byte by byte.
import { crc32 } from 'node:zlib';
import { invariant } from '../runtime/invariant.js';
import {
  hasWholeLineage,
  intentBytes,
  intentEnd,
  isWholeIntent,
  lineageEnd,
  lineageEndFor,
  readIntent,
  readLineage,
  readShown,
  readType,
  writeIntent,
  writeLineage,
  type Lineage,
  type ValueType,
} from './lineage.js';
import { decodeMetadata, encodeMetadata, type Metadata } from './metadata.js';
import { FILE, isCount, TOMBSTONE, VALUE, writeVersion, type Kind, type Stamp, type Version } from './stamp.js';

export { VALUE_TYPES, type Lineage, type TransactionIntent, type ValueType } from './lineage.js';
export * from './stamp.js';

/** A plain write has format 1. An atomic operation writes format 2, which has a lineage after the head. */
const PLAIN_FORMAT = 1;
const ATOMIC_FORMAT = 2;
/** A record with an intent or metadata has format 3. Its format byte is this, plus a bit for each part that it has. */
const PARTS_FORMAT = 0x30;
const [LINEAGE, INTENT, METADATA] = [1, 2, 4];
/** The parts of a record, by its format byte. An intent is the work of an atomic operation, so it has a lineage. */
const PARTS: (number | undefined)[] = Array.from({ length: 256 });
PARTS[PLAIN_FORMAT] = 0;
PARTS[ATOMIC_FORMAT] = LINEAGE;
for (const parts of [METADATA, LINEAGE | METADATA, LINEAGE | INTENT, LINEAGE | INTENT | METADATA]) {
  PARTS[PARTS_FORMAT | parts] = parts;
}
export const HEAD_BYTES = 28;
const FILE_ID_BYTES = 16;

/** Above this a value goes to a file of its own, which is streamed, and which no cleaning ever copies. */
export const LARGEST_INLINE_VALUE = 1024 * 1024;
/** Any number of requests may hold a value of this size at once. A node of version 1.1.0 expects no more in a record. */
export const LARGEST_SMALL_VALUE = 32 * 1024;

/** All of a record but its inline value. */
export interface Head extends Stamp {
  readonly format: number;
  readonly checksum: number;
  readonly file: ValueFile | undefined;
}

export interface ValueFile {
  /** 32 hex digits, the same on every node. */
  readonly id: string;
  readonly size: number;
}

/** Whether the record has nothing but its head and its content. */
export const isBare = ({ format }: Pick<Head, 'format'>): boolean => format === PLAIN_FORMAT;
/** Whether an atomic operation wrote the record. */
export const isAttempt = ({ format = 0 }: { format?: number }): boolean => (PARTS[format]! & LINEAGE) !== 0;
export const hasIntent = ({ format }: Pick<Head, 'format'>): boolean => (PARTS[format]! & INTENT) !== 0;

/** `content` is the value, its file, or nothing for a tombstone. A tombstone has no metadata. */
export function encodeRecord(
  key: Buffer,
  stamp: Omit<Stamp, 'kind'>,
  content: Buffer | ValueFile | undefined,
  lineage?: Lineage,
  metadata?: Metadata,
): Buffer {
  const inline = Buffer.isBuffer(content);
  const intent = lineage?.intent;
  invariant(!intent || (content !== undefined && stamp.expiry === 0), 'a record with an intent is never purged');
  const described = content && metadata && encodeMetadata(metadata);
  const intentAt = lineage ? lineageEndFor(lineage.receipts.length) : HEAD_BYTES;
  const metadataAt = intentAt + (intent ? intentBytes(intent) : 0);
  const start = metadataAt + (described ? 2 + described.length : 0);
  const record = Buffer.allocUnsafe(start + (inline ? content.length : content ? 8 + FILE_ID_BYTES : 0));
  const parts = (lineage ? LINEAGE : 0) | (intent ? INTENT : 0) | (described ? METADATA : 0);
  // The oldest format that will do, which nodes of earlier releases can read.
  record[4] = parts === 0 ? PLAIN_FORMAT : parts === LINEAGE ? ATOMIC_FORMAT : PARTS_FORMAT | parts;
  record[5] = inline ? VALUE : content ? FILE : TOMBSTONE;
  writeVersion(record, stamp, 6);
  record.writeDoubleBE(stamp.expiry, 20);
  if (lineage) writeLineage(record, lineage);
  if (intent) writeIntent(record.subarray(intentAt), intent);
  if (described) record.set(described, record.writeUInt16BE(described.length, metadataAt));
  if (inline) record.set(content, start);
  else if (content) record.write(content.id, record.writeDoubleBE(content.size, start), 'hex');
  record.writeUInt32BE(checksumOf(key, record), 0);
  return record;
}

/** Returns `undefined` unless the record is intact and belongs to this key. */
export function decodeRecord(key: Buffer, record: Buffer): Head | undefined {
  const format = record[4];
  if (record.length < HEAD_BYTES || !isRecordFormat(format)) return undefined;
  const checksum = record.readInt32BE(0);
  if (checksum !== (checksumOf(key, record) | 0)) return undefined;

  const kind = record[5] as Kind;
  const time = record.readDoubleBE(6);
  const expiry = record.readDoubleBE(20);
  if (kind > TOMBSTONE || !isCount(time) || !isCount(expiry)) return undefined;
  if (format !== PLAIN_FORMAT && !hasWholeParts(record)) return undefined;
  if ((has(record, INTENT) && expiry > 0) || (has(record, INTENT | METADATA) && kind === TOMBSTONE)) return undefined;
  if (kind === TOMBSTONE && record.length !== contentStart(record)) return undefined;
  let file: ValueFile | undefined;
  if (kind === FILE) {
    const start = contentStart(record);
    if (record.length !== start + 8 + FILE_ID_BYTES) return undefined;
    file = { id: record.toString('hex', start + 8), size: record.readDoubleBE(start) };
    if (!isCount(file.size)) return undefined;
  }
  return { format, kind, time, writer: record.readUIntBE(14, 6), expiry, checksum, file };
}

export function inlineValueOf(record: Buffer): Buffer {
  return record.subarray(contentStart(record));
}

export function typeOf(record: Buffer): ValueType {
  return has(record, LINEAGE) ? readType(record) : 'string';
}

export function metadataOf(record: Buffer): Metadata | undefined {
  const bytes = metadataBytesOf(record);
  return bytes && decodeMetadata(bytes);
}

export function metadataBytesOf(record: Buffer): Buffer | undefined {
  return has(record, METADATA) ? record.subarray(metadataStart(record) + 2, contentStart(record)) : undefined;
}

export function shownVersionOf(head: Head, record: Buffer): Version {
  return isAttempt(head) ? readShown(record) : head;
}

export function lineageOf(head: Head, record: Buffer): Lineage {
  if (!isAttempt(head)) return { type: 'string', origin: head, shown: head, receipts: [] };
  const lineage = readLineage(record);
  return hasIntent(head) ? { intent: readIntent(record.subarray(lineageEnd(record))), ...lineage } : lineage;
}

/**
 * The tombstone that makes an expiry final. It has the same bytes on every node, and it keeps the lineage: without
 * that it would pass for a delete, and a put that lost to this record would count as overwritten.
 */
export function expiredTombstoneOf(key: Buffer, head: Head, record: Buffer): Buffer {
  return encodeRecord(key, head, undefined, isAttempt(head) ? lineageOf(head, record) : undefined);
}

const has = (record: Buffer, parts: number): boolean => (PARTS[record[4]!]! & parts) !== 0;

function intentStart(record: Buffer): number {
  return has(record, LINEAGE) ? lineageEnd(record) : HEAD_BYTES;
}

function metadataStart(record: Buffer): number {
  const at = intentStart(record);
  return has(record, INTENT) ? intentEnd(record, at) : at;
}

function contentStart(record: Buffer): number {
  const at = metadataStart(record);
  return has(record, METADATA) ? at + 2 + record.readUInt16BE(at) : at;
}

function hasWholeParts(record: Buffer): boolean {
  if (has(record, LINEAGE) && !hasWholeLineage(record)) return false;
  if (has(record, INTENT) && !isWholeIntent(record.subarray(intentStart(record)))) return false;
  return (
    (!has(record, METADATA) || record.length >= metadataStart(record) + 2) && record.length >= contentStart(record)
  );
}

/** The checksum covers the key too, so that a record found under a damaged key is rejected. */
function checksumOf(key: Buffer, record: Buffer): number {
  return crc32(record.subarray(4), crc32(key));
}

export function isRecordFormat(format: number | undefined): format is number {
  return format !== undefined && PARTS[format] !== undefined;
}

export function isFileId(value: unknown): value is string {
  return typeof value === 'string' && /^[0-9a-f]{32}$/.test(value);
}

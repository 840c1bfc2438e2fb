// A record's bytes, the same on disk and between nodes. docs/internals/formats.md has them byte by byte.
import { crc32 } from 'node:zlib';
import { invariant } from '../runtime/invariant.js';
import { decodeMetadata, encodeMetadata, type Metadata } from './metadata.js';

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
const VERSION_BYTES = 14;
/** Where the fields of a lineage begin. */
const [TYPE_AT, ORIGIN_AT, SHOWN_AT, COUNT_AT, RECEIPTS_AT] = [28, 29, 43, 57, 59];
/** The same for an intent, counted from its start. */
const [FIRST_TRY_AT, NEXT_AT, EXPIRY_AT, ABSENT_AT, NAME_LENGTH_AT, NAME_AT] = [14, 28, 42, 50, 51, 52];

/** Above this a value goes to a file of its own, which is streamed, and which no cleaning ever copies. */
export const LARGEST_INLINE_VALUE = 1024 * 1024;
/** Any number of requests may hold a value of this size at once. A node of version 1.1.0 expects no more in a record. */
export const LARGEST_SMALL_VALUE = 32 * 1024;

export const VALUE = 0;
export const FILE = 1;
export const TOMBSTONE = 2;
export type Kind = typeof VALUE | typeof FILE | typeof TOMBSTONE;

/** A record stores the index of its value's type in this list. */
export const VALUE_TYPES = ['string', 'hash', 'set'] as const;
export type ValueType = (typeof VALUE_TYPES)[number];

export interface Version {
  /** A hybrid logical clock reading, in microseconds. */
  readonly time: number;
  /** This names the coordinator's process, so that no two writes share a version. */
  readonly writer: number;
}

/** A stamp decides which of two records of one key wins. */
export interface Stamp extends Version {
  readonly kind: Kind;
  /** Milliseconds since 1970, or 0 for never. The tombstone of an expired value keeps it. */
  readonly expiry: number;
}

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

/** What atomic operations need to know of a record's past. A plain write is its own origin, and has no receipts. */
export interface Lineage {
  readonly type: ValueType;
  /** The plain write that the record descends from. */
  readonly origin: Version;
  /** The version that users see: that of the last successful write. One value may be stored under many ballots. */
  readonly shown: Version;
  /** The ballot of each process's last attempt that went into the record. */
  readonly receipts: readonly Version[];
  readonly intent?: TransactionIntent | undefined;
}

/**
 * A transaction's mark on a key. The key's value, type, metadata and shown version stay beneath it. The record itself has
 * no expiry and is no tombstone, so it is never purged.
 */
export interface TransactionIntent {
  /** The transaction's id. */
  readonly transaction: Version;
  /** The id of its first try, by which the older of two transactions wins. */
  readonly firstTry: Version;
  /** The version that the key will show if the transaction writes it. */
  readonly next: Version;
  /** That of the value beneath, or 0. */
  readonly expiry: number;
  /** There is no value beneath, and the record's content is empty. */
  readonly isAbsent: boolean;
  /** The name of the node that runs the transaction. */
  readonly coordinator: string;
}

/** Whether the record has nothing but its head and its content. */
export const isBare = ({ format }: Pick<Head, 'format'>): boolean => format === PLAIN_FORMAT;
/** Whether an atomic operation wrote the record. */
export const isAttempt = ({ format = 0 }: { format?: number }): boolean => (PARTS[format]! & LINEAGE) !== 0;
export const hasIntent = ({ format }: Pick<Head, 'format'>): boolean => (PARTS[format]! & INTENT) !== 0;

export function compareVersions(a: Version, b: Version): number {
  return a.time - b.time || a.writer - b.writer;
}

/** Returns a positive number if `a` replaces `b`. A tombstone wins a tie, so an expired value cannot come back. */
export function compareStamps(a: Stamp, b: Stamp): number {
  return compareVersions(a, b) || Number(a.kind === TOMBSTONE) - Number(b.kind === TOMBSTONE);
}

const versionBytes = Buffer.alloc(13);

/** Seven bytes of time and six of writer, in hex. `Number.toString(16)` takes four times as long for numbers this large. */
export function formatVersion({ time, writer }: Version): string {
  versionBytes.writeUIntBE(Math.floor(time / 2 ** 32), 0, 3);
  versionBytes.writeUInt32BE(time % 2 ** 32, 3);
  versionBytes.writeUIntBE(writer, 7, 6);
  return versionBytes.toString('hex');
}

/** The reverse of `formatVersion`. The `time` of a key's versions rises strictly, so it serves as a fencing token. */
export function parseVersion(version: string): Version {
  return { time: parseInt(version.slice(0, 14), 16), writer: parseInt(version.slice(14), 16) };
}

export function isLive({ kind, expiry }: Stamp, wall: number): boolean {
  return kind !== TOMBSTONE && (expiry === 0 || expiry > wall);
}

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
  const intentAt = lineage ? RECEIPTS_AT + lineage.receipts.length * VERSION_BYTES : HEAD_BYTES;
  const metadataAt = intentAt + (intent ? NAME_AT + Buffer.byteLength(intent.coordinator) : 0);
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
  return has(record, LINEAGE) ? VALUE_TYPES[record[TYPE_AT]!]! : 'string';
}

export function metadataOf(record: Buffer): Metadata | undefined {
  const bytes = metadataBytesOf(record);
  return bytes && decodeMetadata(bytes);
}

export function metadataBytesOf(record: Buffer): Buffer | undefined {
  return has(record, METADATA) ? record.subarray(metadataStart(record) + 2, contentStart(record)) : undefined;
}

export function shownVersionOf(head: Head, record: Buffer): Version {
  return isAttempt(head) ? readVersion(record, SHOWN_AT) : head;
}

export function lineageOf(head: Head, record: Buffer): Lineage {
  if (!isAttempt(head)) return { type: 'string', origin: head, shown: head, receipts: [] };
  const receipts: Version[] = [];
  const end = intentStart(record);
  for (let at = RECEIPTS_AT; at < end; at += VERSION_BYTES) receipts.push(readVersion(record, at));
  const lineage = {
    type: typeOf(record),
    origin: readVersion(record, ORIGIN_AT),
    shown: readVersion(record, SHOWN_AT),
    receipts,
  };
  return hasIntent(head) ? { intent: readIntent(record.subarray(end)), ...lineage } : lineage;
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
  return has(record, LINEAGE) ? RECEIPTS_AT + record.readUInt16BE(COUNT_AT) * VERSION_BYTES : HEAD_BYTES;
}

function metadataStart(record: Buffer): number {
  const at = intentStart(record);
  return has(record, INTENT) ? at + NAME_AT + record[at + NAME_LENGTH_AT]! : at;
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

function hasWholeLineage(record: Buffer): boolean {
  if (record.length < RECEIPTS_AT || record[TYPE_AT]! >= VALUE_TYPES.length) return false;
  const end = intentStart(record);
  if (record.length < end) return false;
  for (let at = RECEIPTS_AT; at < end; at += VERSION_BYTES) if (!isCount(record.readDoubleBE(at))) return false;
  return isCount(record.readDoubleBE(ORIGIN_AT)) && isCount(record.readDoubleBE(SHOWN_AT));
}

function isWholeIntent(bytes: Buffer): boolean {
  if (bytes.length < NAME_AT || bytes[ABSENT_AT]! > 1) return false;
  return [0, FIRST_TRY_AT, NEXT_AT, EXPIRY_AT].every((at) => isCount(bytes.readDoubleBE(at)));
}

function writeIntent(bytes: Buffer, intent: TransactionIntent): void {
  writeVersion(bytes, intent.transaction, 0);
  writeVersion(bytes, intent.firstTry, FIRST_TRY_AT);
  writeVersion(bytes, intent.next, NEXT_AT);
  bytes.writeDoubleBE(intent.expiry, EXPIRY_AT);
  bytes[ABSENT_AT] = Number(intent.isAbsent);
  bytes.writeUInt8(bytes.write(intent.coordinator, NAME_AT), NAME_LENGTH_AT);
}

function readIntent(bytes: Buffer): TransactionIntent {
  return {
    transaction: readVersion(bytes, 0),
    firstTry: readVersion(bytes, FIRST_TRY_AT),
    next: readVersion(bytes, NEXT_AT),
    expiry: bytes.readDoubleBE(EXPIRY_AT),
    isAbsent: bytes[ABSENT_AT] === 1,
    coordinator: bytes.toString('utf8', NAME_AT, NAME_AT + bytes[NAME_LENGTH_AT]!),
  };
}

function writeLineage(record: Buffer, { type, origin, shown, receipts }: Lineage): void {
  record[TYPE_AT] = VALUE_TYPES.indexOf(type);
  writeVersion(record, origin, ORIGIN_AT);
  writeVersion(record, shown, SHOWN_AT);
  record.writeUInt16BE(receipts.length, COUNT_AT);
  for (const [i, receipt] of receipts.entries()) writeVersion(record, receipt, RECEIPTS_AT + i * VERSION_BYTES);
}

export function writeVersion(record: Buffer, { time, writer }: Version, at: number): void {
  record.writeUIntBE(writer, record.writeDoubleBE(time, at), 6);
}

export function readVersion(record: Buffer, at: number): Version {
  return { time: record.readDoubleBE(at), writer: record.readUIntBE(at + 8, 6) };
}

/** The checksum covers the key too, so that a record found under a damaged key is rejected. */
function checksumOf(key: Buffer, record: Buffer): number {
  return crc32(record.subarray(4), crc32(key));
}

export function isRecordFormat(format: number | undefined): format is number {
  return format !== undefined && PARTS[format] !== undefined;
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

export function isFileId(value: unknown): value is string {
  return typeof value === 'string' && /^[0-9a-f]{32}$/.test(value);
}

// A record's bytes, the same on disk and between nodes. docs/internals/formats.md has them byte by byte.
import { crc32 } from 'node:zlib';

/** A plain write has format 1. An atomic operation writes format 2, which has a lineage after the head. */
const PLAIN_FORMAT = 1;
export const ATOMIC_FORMAT = 2;
const HEAD_BYTES = 28;
const FILE_ID_BYTES = 16;
const VERSION_BYTES = 14;
/** Where the fields of a lineage begin. */
const [TYPE_AT, ORIGIN_AT, SHOWN_AT, COUNT_AT, RECEIPTS_AT] = [28, 29, 43, 57, 59];

/** Above this a value goes to a file of its own, which is streamed, and which no cleaning ever copies. */
export const LARGEST_INLINE_VALUE = 32 * 1024;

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
}

export function compareVersions(a: Version, b: Version): number {
  return a.time - b.time || a.writer - b.writer;
}

/** Returns a positive number if `a` replaces `b`. A tombstone wins a tie, so an expired value cannot come back. */
export function compareStamps(a: Stamp, b: Stamp): number {
  return compareVersions(a, b) || Number(a.kind === TOMBSTONE) - Number(b.kind === TOMBSTONE);
}

export function formatVersion({ time, writer }: Version): string {
  return time.toString(16).padStart(14, '0') + writer.toString(16).padStart(12, '0');
}

/** The reverse of `formatVersion`. The `time` of a key's versions rises strictly, so it serves as a fencing token. */
export function parseVersion(version: string): Version {
  return { time: parseInt(version.slice(0, 14), 16), writer: parseInt(version.slice(14), 16) };
}

export function isLive({ kind, expiry }: Stamp, wall: number): boolean {
  return kind !== TOMBSTONE && (expiry === 0 || expiry > wall);
}

/** `content` is the value, its file, or nothing for a tombstone. With a lineage the record has format 2. */
export function encodeRecord(
  key: Buffer,
  stamp: Omit<Stamp, 'kind'>,
  content: Buffer | ValueFile | undefined,
  lineage?: Lineage,
): Buffer {
  const inline = Buffer.isBuffer(content);
  const start = lineage ? RECEIPTS_AT + lineage.receipts.length * VERSION_BYTES : HEAD_BYTES;
  const record = Buffer.allocUnsafe(start + (inline ? content.length : content ? 8 + FILE_ID_BYTES : 0));
  record[4] = lineage ? ATOMIC_FORMAT : PLAIN_FORMAT;
  record[5] = inline ? VALUE : content ? FILE : TOMBSTONE;
  writeVersion(record, stamp, 6);
  record.writeDoubleBE(stamp.expiry, 20);
  if (lineage) writeLineage(record, lineage);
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
  if (format === ATOMIC_FORMAT && !hasWholeLineage(record)) return undefined;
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
  return record[4] === PLAIN_FORMAT ? 'string' : VALUE_TYPES[record[TYPE_AT]!]!;
}

export function shownVersionOf(head: Head, record: Buffer): Version {
  return head.format === PLAIN_FORMAT ? head : readVersion(record, SHOWN_AT);
}

export function lineageOf(head: Head, record: Buffer): Lineage {
  if (head.format === PLAIN_FORMAT) return { type: 'string', origin: head, shown: head, receipts: [] };
  const receipts: Version[] = [];
  for (let at = RECEIPTS_AT, end = contentStart(record); at < end; at += VERSION_BYTES)
    receipts.push(readVersion(record, at));
  return {
    type: typeOf(record),
    origin: readVersion(record, ORIGIN_AT),
    shown: readVersion(record, SHOWN_AT),
    receipts,
  };
}

/**
 * The tombstone that makes an expiry final. It has the same bytes on every node, and it keeps the lineage: without
 * that it would pass for a delete, and a put that lost to this record would count as overwritten.
 */
export function expiredTombstoneOf(key: Buffer, head: Head, record: Buffer): Buffer {
  return encodeRecord(key, head, undefined, head.format === PLAIN_FORMAT ? undefined : lineageOf(head, record));
}

function contentStart(record: Buffer): number {
  return record[4] === PLAIN_FORMAT ? HEAD_BYTES : RECEIPTS_AT + record.readUInt16BE(COUNT_AT) * VERSION_BYTES;
}

function hasWholeLineage(record: Buffer): boolean {
  if (record.length < RECEIPTS_AT || record[TYPE_AT]! >= VALUE_TYPES.length) return false;
  const end = contentStart(record);
  if (record.length < end) return false;
  for (let at = RECEIPTS_AT; at < end; at += VERSION_BYTES) if (!isCount(record.readDoubleBE(at))) return false;
  return isCount(record.readDoubleBE(ORIGIN_AT)) && isCount(record.readDoubleBE(SHOWN_AT));
}

function writeLineage(record: Buffer, { type, origin, shown, receipts }: Lineage): void {
  record[TYPE_AT] = VALUE_TYPES.indexOf(type);
  writeVersion(record, origin, ORIGIN_AT);
  writeVersion(record, shown, SHOWN_AT);
  record.writeUInt16BE(receipts.length, COUNT_AT);
  for (const [i, receipt] of receipts.entries()) writeVersion(record, receipt, RECEIPTS_AT + i * VERSION_BYTES);
}

function writeVersion(record: Buffer, { time, writer }: Version, at: number): void {
  record.writeUIntBE(writer, record.writeDoubleBE(time, at), 6);
}

function readVersion(record: Buffer, at: number): Version {
  return { time: record.readDoubleBE(at), writer: record.readUIntBE(at + 8, 6) };
}

/** The checksum covers the key too, so that a record found under a damaged key is rejected. */
function checksumOf(key: Buffer, record: Buffer): number {
  return crc32(record.subarray(4), crc32(key));
}

export function isRecordFormat(format: number | undefined): format is number {
  return format === PLAIN_FORMAT || format === ATOMIC_FORMAT;
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

export function isFileId(value: unknown): value is string {
  return typeof value === 'string' && /^[0-9a-f]{32}$/.test(value);
}

// The parts that atomic operations and transactions add to a record, and their bytes.
import { isCount, readVersion, VERSION_BYTES, writeVersion, type Version } from './stamp.js';

/** Where the fields of a lineage begin, counted from the start of the record. */
const [TYPE_AT, ORIGIN_AT, SHOWN_AT, COUNT_AT, RECEIPTS_AT] = [28, 29, 43, 57, 59];
/** The same for an intent, counted from its start. */
const [FIRST_TRY_AT, NEXT_AT, EXPIRY_AT, ABSENT_AT, NAME_LENGTH_AT, NAME_AT] = [14, 28, 42, 50, 51, 52];

/** A record stores the index of its value's type in this list. */
export const VALUE_TYPES = ['string', 'hash', 'set'] as const;
export type ValueType = (typeof VALUE_TYPES)[number];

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

/** Where a lineage with so many receipts ends in its record. */
export const lineageEndFor = (receipts: number): number => RECEIPTS_AT + receipts * VERSION_BYTES;
export const lineageEnd = (record: Buffer): number => lineageEndFor(record.readUInt16BE(COUNT_AT));
export const readType = (record: Buffer): ValueType => VALUE_TYPES[record[TYPE_AT]!]!;
export const readShown = (record: Buffer): Version => readVersion(record, SHOWN_AT);

export function hasWholeLineage(record: Buffer): boolean {
  if (record.length < RECEIPTS_AT || record[TYPE_AT]! >= VALUE_TYPES.length) return false;
  const end = lineageEnd(record);
  if (record.length < end) return false;
  for (let at = RECEIPTS_AT; at < end; at += VERSION_BYTES) if (!isCount(record.readDoubleBE(at))) return false;
  return isCount(record.readDoubleBE(ORIGIN_AT)) && isCount(record.readDoubleBE(SHOWN_AT));
}

export function writeLineage(record: Buffer, { type, origin, shown, receipts }: Lineage): void {
  record[TYPE_AT] = VALUE_TYPES.indexOf(type);
  writeVersion(record, origin, ORIGIN_AT);
  writeVersion(record, shown, SHOWN_AT);
  record.writeUInt16BE(receipts.length, COUNT_AT);
  for (const [i, receipt] of receipts.entries()) writeVersion(record, receipt, RECEIPTS_AT + i * VERSION_BYTES);
}

/** Without the intent, which follows the lineage. */
export function readLineage(record: Buffer): Lineage {
  const receipts: Version[] = [];
  const end = lineageEnd(record);
  for (let at = RECEIPTS_AT; at < end; at += VERSION_BYTES) receipts.push(readVersion(record, at));
  return { type: readType(record), origin: readVersion(record, ORIGIN_AT), shown: readShown(record), receipts };
}

export const intentBytes = ({ coordinator }: TransactionIntent): number => NAME_AT + Buffer.byteLength(coordinator);
export const intentEnd = (record: Buffer, start: number): number => start + NAME_AT + record[start + NAME_LENGTH_AT]!;

export function isWholeIntent(bytes: Buffer): boolean {
  if (bytes.length < NAME_AT || bytes[ABSENT_AT]! > 1) return false;
  return [0, FIRST_TRY_AT, NEXT_AT, EXPIRY_AT].every((at) => isCount(bytes.readDoubleBE(at)));
}

export function writeIntent(bytes: Buffer, intent: TransactionIntent): void {
  writeVersion(bytes, intent.transaction, 0);
  writeVersion(bytes, intent.firstTry, FIRST_TRY_AT);
  writeVersion(bytes, intent.next, NEXT_AT);
  bytes.writeDoubleBE(intent.expiry, EXPIRY_AT);
  bytes[ABSENT_AT] = Number(intent.isAbsent);
  bytes.writeUInt8(bytes.write(intent.coordinator, NAME_AT), NAME_LENGTH_AT);
}

export function readIntent(bytes: Buffer): TransactionIntent {
  return {
    transaction: readVersion(bytes, 0),
    firstTry: readVersion(bytes, FIRST_TRY_AT),
    next: readVersion(bytes, NEXT_AT),
    expiry: bytes.readDoubleBE(EXPIRY_AT),
    isAbsent: bytes[ABSENT_AT] === 1,
    coordinator: bytes.toString('utf8', NAME_AT, NAME_AT + bytes[NAME_LENGTH_AT]!),
  };
}

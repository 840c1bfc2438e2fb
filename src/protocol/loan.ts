// A read is not sent a large value at once, or a thousand pipelined gets would hold a gigabyte. The replica lends it: it
// answers with a stub of the record, which names the value as if it were in a file. A stub is never stored.
import { encodeRecord, inlineValueOf, isAttempt, LARGEST_SMALL_VALUE, lineageOf, metadataOf, VALUE } from './record.js';
import type { Head, ValueFile } from './record.js';

/** The id of a real file is random, and begins like this once in 2^40. */
const LOAN_MARK = '0'.repeat(10);

export const isLoan = (file: ValueFile | undefined): boolean => file?.id.startsWith(LOAN_MARK) ?? false;

/** It tells the records of one key apart, and is the same on every replica. */
export function loanIdOf({ time, checksum }: Head): string {
  return LOAN_MARK + time.toString(16).padStart(14, '0') + (checksum >>> 0).toString(16).padStart(8, '0');
}

export function isWorthLending(head: Head, record: Buffer): boolean {
  return (
    head.kind === VALUE && record.length > LARGEST_SMALL_VALUE && inlineValueOf(record).length > LARGEST_SMALL_VALUE
  );
}

export function stubOf(key: Buffer, head: Head, record: Buffer): Buffer {
  const loan = { id: loanIdOf(head), size: inlineValueOf(record).length };
  return encodeRecord(key, head, loan, isAttempt(head) ? lineageOf(head, record) : undefined, metadataOf(record));
}

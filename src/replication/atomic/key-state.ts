// A key as an atomic operation sees it, to and from its record.
import { encodeRecord, inlineValueOf, isLive, lineageOf, metadataOf, NO_WRITER } from '../../protocol/record.js';
import type { TransactionIntent, Version } from '../../protocol/record.js';
import type { Found } from '../quorum/newest-vote.js';
import type { TypedValue } from './operation.js';

const NOTHING = Buffer.alloc(0);

/** An expired value is absent here (rule 13). Beneath an intent no value expires, since the transaction may keep it. */
export interface KeyState {
  readonly value: TypedValue | undefined;
  readonly shown: Version;
  readonly origin: Version;
  readonly receipts: readonly Version[];
  readonly intent?: TransactionIntent | undefined;
}

/** A key without a record counts as deleted at `purgedBelow`, since a delete below that may have been purged. */
export function stateOf(found: Found | undefined, purgedBelow: number, now: number): KeyState {
  if (!found) {
    const purged = { time: purgedBelow, writer: NO_WRITER };
    return { value: undefined, shown: purged, origin: purged, receipts: [] };
  }
  const { head, record, holder } = found;
  const { type, shown, origin, receipts, intent } = lineageOf(head, record);
  const content = head.file ? { ...head.file, holder } : inlineValueOf(record);
  const [expiresAt, metadata] = [(intent ?? head).expiry || undefined, metadataOf(record)];
  const value = isLive(head, now) && !intent?.isAbsent ? { type, content, expiresAt, metadata } : undefined;
  return { value, shown, origin, receipts, intent };
}

/** The value's content must fit a record, or be in a file. */
export function recordOf(key: Buffer, { time, writer }: Version, state: KeyState): Buffer {
  const { value, origin, shown, receipts, intent } = state;
  const stamp = { time, writer, expiry: intent ? 0 : (value?.expiresAt ?? 0) };
  const lineage = { type: value?.type ?? 'string', origin, shown, receipts, intent };
  return encodeRecord(key, stamp, value?.content ?? (intent && NOTHING), lineage, value?.metadata);
}

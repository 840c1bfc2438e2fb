// Rules 1, 2 and 6 of docs/internals/transactions.md: how an intent gets onto a key, and off it again.
import { compareVersions, decodeRecord, hasIntent, isLive, lineageOf, parseVersion } from '../../protocol/record.js';
import type { TransactionIntent, Version } from '../../protocol/record.js';
import { LIMITS } from '../../runtime/limits.js';
import { recordOf, stateOf } from '../atomic/key-state.js';
import type { Operation, TypedValue } from '../atomic/operation.js';
import type { Found } from '../quorum/newest-vote.js';

/** What a decision says of one key. A value without content keeps the content that the key has. */
export type DecidedWrite = (Omit<TypedValue, 'content'> & { readonly content: Buffer | undefined }) | null | undefined;

export type Claim = Pick<TransactionIntent, 'transaction' | 'firstTry' | 'coordinator'>;

export const intentOf = ({ head, record }: Pick<Found, 'head' | 'record'>): TransactionIntent | undefined =>
  hasIntent(head) ? lineageOf(head, record).intent : undefined;

export const isIntentOf = (id: Version, intent: TransactionIntent | undefined): intent is TransactionIntent =>
  intent !== undefined && compareVersions(intent.transaction, id) === 0;

/** The result is the intent of another transaction, if that is in the way. */
export const TAKE: Operation<Claim, TransactionIntent | undefined> = {
  handlesIntents: true,
  evaluate(claim, { value, intent, nextVersion }) {
    if (intent) return { result: isIntentOf(claim.transaction, intent) ? undefined : intent };
    const beneath = { expiry: value?.expiresAt ?? 0, isAbsent: !value };
    return { result: undefined, intent: { next: parseVersion(nextVersion), ...claim, ...beneath } };
  },
};

export const TAKE_TO_DELETE: typeof TAKE = { ...TAKE, neverGrows: true, needsHeadroom: true };

/** It may run on a full disk, since nobody can read the key until it has. */
export const RELEASE: Operation<{ id: Version; write: DecidedWrite }, null> = {
  handlesIntents: true,
  neverGrows: true,
  largestWrite: LIMITS.transactionBytes,
  isDoneIfOverwritten: () => true,
  evaluate({ id, write }, { value, intent }) {
    if (!isIntentOf(id, intent)) return { result: null };
    return { result: null, intent: null, write: write && valueAfter(write, value) };
  },
};

const valueAfter = (write: NonNullable<DecidedWrite>, beneath: TypedValue | undefined): TypedValue => ({
  ...write,
  content: write.content ?? beneath!.content,
});

/** What a read at consistency `one` shows, which waits for nobody. */
export function beneathIntent(held: Found, wall: number): Found | undefined {
  const found = releasedRecord(held, undefined, held.head);
  return isLive(found.head, wall) ? found : undefined;
}

/** The record that `RELEASE` would make of this one, under the given version. The write must fit a record. */
export function releasedRecord(held: Found, write: DecidedWrite, version: Version): Found {
  const { intent, value, shown, ...lineage } = stateOf(held, 0, 0);
  const after = write === undefined ? { value, shown } : { value: write ? valueAfter(write, value) : undefined };
  const record = recordOf(held.key, version, { shown: intent!.next, ...lineage, ...after });
  return { ...held, record, head: decodeRecord(held.key, record)! };
}

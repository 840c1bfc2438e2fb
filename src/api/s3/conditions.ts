// The conditions of reads, and of writes, where they are atomic with the write.
import type { Metadata } from '../../protocol/metadata.js';
import type { Operation, OperationInput } from '../../replication/atomic/operation.js';
import type { Body, KeyValues } from '../../replication/key-values.js';
import { codeOf } from '../../runtime/errors.js';
import { noSuchKey, notImplemented, S3Error } from './errors.js';
import { etagOf, modifiedAt, storable, type Stored } from './object-metadata.js';
import type { S3Request } from './request.js';
import { hasSeenWrite, rememberedEtags, succeeding, WRITE_ID } from './write-history.js';

export const READ_CONDITIONS = ['if-match', 'if-none-match', 'if-modified-since', 'if-unmodified-since'];
export const WRITE_CONDITIONS = ['if-match', 'if-none-match'];

const EARLIER_TRY = 'An earlier try of this request may or may not have taken effect. Read the object.';

export const preconditionFailed = (header: string): S3Error =>
  new S3Error('PreconditionFailed', `The condition ${header} does not hold. Nothing changed.`);

/** S3 takes ETags with or without their quotes. */
function names(list: string, etag: string, comparison: 'strong' | 'weak' = 'strong'): boolean {
  const forms = ['*', etag, `"${etag}"`, ...(comparison === 'weak' ? [`W/"${etag}"`] : [])];
  return list.split(',').some((entry) => forms.includes(entry.trim()));
}

/**
 * Throws if If-Match or If-Unmodified-Since fails, and otherwise says whether the client has the object already
 * (RFC 9110, section 13.2.2). The conditions on the source of a copy have a prefix.
 */
export function isUnchanged({ headers }: S3Request, object: Stored, prefix = ''): boolean {
  const [match, noneMatch, modifiedSince, unmodifiedSince] = READ_CONDITIONS.map((name) => headers.get(prefix + name));
  // A date that cannot be read makes both comparisons false, as the RFC wants.
  const secondsAfter = (date: string): number => Math.floor(+modifiedAt(object) / 1000) - Date.parse(date) / 1000;
  if (match !== undefined && !names(match, etagOf(object))) throw preconditionFailed(`${prefix}If-Match`);
  if (match === undefined && unmodifiedSince && secondsAfter(unmodifiedSince) > 0) {
    throw preconditionFailed(`${prefix}If-Unmodified-Since`);
  }
  if (noneMatch !== undefined) return names(noneMatch, etagOf(object), 'weak');
  return modifiedSince !== undefined && secondsAfter(modifiedSince) <= 0;
}

export interface WriteCondition {
  readonly ifMatch?: string | undefined;
  readonly ifAbsent?: boolean;
  /** It is the same for all tries of one request. */
  readonly writeId?: string | undefined;
  /** Whether the SDK says that it has tried this request before. */
  readonly isRepeat?: boolean;
  /** Throws if the write must not happen. It is called while the key is promised to the write, which `settleWrite` ends. */
  readonly confirm?: () => Promise<unknown>;
}

export function writeConditionOf({ headers }: S3Request): WriteCondition | undefined {
  const [ifMatch, ifNoneMatch] = WRITE_CONDITIONS.map((name) => headers.get(name));
  if (ifMatch === undefined && ifNoneMatch === undefined) return undefined;
  if (ifNoneMatch !== undefined && ifNoneMatch !== '*') throw notImplemented('any If-None-Match on a write but *');
  const isRepeat = Number(/\battempt=(\d+)/.exec(headers.get('amz-sdk-request') ?? '')?.[1]) > 1;
  return {
    ifMatch,
    ifAbsent: ifNoneMatch === '*',
    writeId: headers.get('amz-sdk-invocation-id')?.slice(0, 64),
    isRepeat,
  };
}

const storedIn = ({ value, version }: OperationInput): Stored | undefined =>
  value && { version, metadata: value.metadata };

export function requireMet({ ifMatch, ifAbsent, isRepeat }: WriteCondition, present: Stored | undefined): void {
  if (ifMatch !== undefined && !(present && names(ifMatch, etagOf(present)))) {
    if (!isRepeat) throw present ? preconditionFailed('If-Match') : noSuchKey();
    // The first try is known to have lost only if the object remembers who else replaced that ETag.
    if (present && rememberedEtags(present).some((etag) => names(ifMatch, etag))) throw preconditionFailed('If-Match');
    throw new S3Error('InternalError', `The condition If-Match does not hold now. ${EARLIER_TRY}`);
  }
  if (!ifAbsent || !present) return;
  // Most objects come from a plain put, and a 500 would fail every repeated attempt to create one of them.
  if (isRepeat)
    throw new S3Error('PreconditionFailed', `The condition If-None-Match does not hold now. ${EARLIER_TRY}`);
  throw preconditionFailed('If-None-Match');
}

/** Saves moving a large body for nothing. The write checks again. */
export async function checkAhead(keys: KeyValues, key: Buffer, condition: WriteCondition | undefined): Promise<void> {
  if (!condition) return;
  const present = await keys.get(key);
  if (!hasSeenWrite(present, condition.writeId)) requireMet(condition, present);
}

const PUT_IF: Operation<{ condition: WriteCondition; describe: () => Metadata }, Metadata> = {
  async evaluate({ condition, describe }, input) {
    const [present, own] = [storedIn(input), describe()];
    if (hasSeenWrite(present, condition.writeId, own.etag))
      return { result: etagOf(present!) === own.etag ? present!.metadata! : own };
    requireMet(condition, present);
    await condition.confirm?.();
    const metadata = storable({ ...own, ...succeeding(present) });
    return { result: metadata, write: { type: 'string', content: input.body!, expiresAt: undefined, metadata } };
  },
};

/** Without a condition it does not depend on what the key held, so it is done even if a plain write has replaced it. */
const PUT: typeof PUT_IF = { ...PUT_IF, isDoneIfOverwritten: (versions) => versions === 1 };

const DELETE_IF: Operation<WriteCondition, null> = {
  neverGrows: true,
  evaluate(condition, input) {
    requireMet(condition, storedIn(input));
    return { result: null, write: null };
  },
};

/** It is no read, so it stores the key as it is above every attempt that is under way. */
const SETTLE: Operation<string, boolean> = {
  neverGrows: true,
  evaluate: (writeId, input) => ({ result: hasSeenWrite(storedIn(input), writeId) }),
};

/** Resolves to whether that write has happened. If not, it can happen only after another call of its `confirm`. */
export function settleWrite(keys: KeyValues, key: Buffer, writeId: string): Promise<boolean> {
  return keys.apply(key, SETTLE, writeId).catch(async (error: unknown) => {
    // What keeps this operation from running keeps that write from it too.
    if (codeOf(error) === 'DAMAGED') return false;
    if (codeOf(error) === 'NO_ROOM') return hasSeenWrite(await keys.get(key), writeId);
    throw error;
  });
}

/** Resolves to the object's metadata, which `describe` gives once the body has ended. */
export async function storeObject(
  keys: KeyValues,
  key: Buffer,
  body: Body,
  describe: () => Metadata,
  condition: WriteCondition | undefined,
): Promise<Metadata> {
  const writeId = condition?.writeId;
  let metadata: Metadata | undefined;
  const once = (): Metadata => (metadata ??= writeId ? storable({ ...describe(), [WRITE_ID]: writeId }) : describe());
  if (condition) {
    const operation = condition.ifMatch === undefined && !condition.ifAbsent ? PUT : PUT_IF;
    return keys.apply(key, operation, { condition, describe: once }, { body });
  }
  await keys.put(key, body, { metadata: once });
  return once();
}

export async function removeObject(keys: KeyValues, key: Buffer, ifMatch: string | undefined): Promise<void> {
  await (ifMatch === undefined ? keys.delete(key) : keys.apply(key, DELETE_IF, { ifMatch }));
}

/** Gives an object other metadata, and leaves its bytes where they are. The result is that metadata. */
export const REDESCRIBE: Operation<(present: Stored) => Metadata, Metadata> = {
  evaluate(describe, input) {
    if (input.value?.type !== 'string') throw noSuchKey();
    const metadata = storable(describe(storedIn(input)!));
    return { result: metadata, write: { ...input.value, metadata } };
  },
};

// The operations behind `KeyValues`: conditional put and delete, increment, and the queued form of the plain ones.
import { isInt64, LONGEST_INTEGER, parseInteger } from '../../protocol/integer.js';
import type { Metadata } from '../../protocol/metadata.js';
import type { ValueType } from '../../protocol/record.js';
import { StoreError } from '../../runtime/errors.js';
import type { Found } from '../quorum/newest-vote.js';
import { bytesOf, sizeOf, type Operation, type OperationInput, type TypedValue } from './operation.js';

export interface Condition {
  ifAbsent?: boolean | undefined;
  ifPresent?: boolean | undefined;
  /** The key must be live, and have this version. */
  ifVersion?: string | undefined;
  /** The key must be live, and have one of these versions. */
  ifVersionIn?: string[] | undefined;
  /** The key must be absent, or have none of these versions. */
  ifVersionNotIn?: string[] | undefined;
}

export interface PutArgs extends Condition {
  ttlMs?: number | undefined;
  keepTtl?: boolean | undefined;
  type?: ValueType | undefined;
  metadata?: Metadata | undefined;
}

export interface WriteResult {
  readonly version: string;
  /** Whether a value was there before. */
  readonly replaced: boolean;
}

/** Picks the condition out of a write's options. */
export function conditionIn({ ifAbsent, ifPresent, ifVersion, ifVersionIn, ifVersionNotIn }: Condition): Condition {
  return { ifAbsent, ifPresent, ifVersion, ifVersionIn, ifVersionNotIn };
}

export const isConditional = ({ ifAbsent, ifPresent, ifVersion, ifVersionIn, ifVersionNotIn }: Condition): boolean =>
  ifAbsent === true || ifPresent === true || (ifVersion ?? ifVersionIn ?? ifVersionNotIn) !== undefined;

function requireMet(condition: Condition, { value, version }: OperationInput): void {
  const { ifAbsent, ifPresent, ifVersion, ifVersionIn, ifVersionNotIn } = condition;
  const conflict = (what: string): StoreError => new StoreError('CONFLICT', `Nothing changed: the key ${what}.`);
  if (ifAbsent && value) throw conflict(`exists, with version ${version}`);
  if ((ifPresent || ifVersion !== undefined || ifVersionIn) && !value) throw conflict('does not exist');
  const isWanted = (ifVersion ?? version) === version && (ifVersionIn?.includes(version) ?? true);
  if (!isWanted || (value && ifVersionNotIn?.includes(version))) throw conflict(`has version ${version}`);
}

export const PUT_IF: Operation<PutArgs, WriteResult> = {
  evaluate(args, input) {
    requireMet(args, input);
    const { value, body, now, nextVersion } = input;
    const { type = 'string', ttlMs, keepTtl, metadata } = args;
    if (!body) throw new StoreError('MALFORMED', 'A put needs a body.');
    return {
      result: { version: nextVersion, replaced: value !== undefined },
      write: { type, content: body, expiresAt: keepTtl ? value?.expiresAt : ttlMs && now + ttlMs, metadata },
    };
  },
};

export const DELETE_IF: Operation<Condition, WriteResult> = {
  neverGrows: true,
  evaluate(condition, input) {
    requireMet(condition, input);
    return { result: { version: input.nextVersion, replaced: input.value !== undefined }, write: null };
  },
};

/** The result is whether there was a value. Without one, the key keeps its version. */
export const DELETE_PRESENT: Operation<null, boolean> = {
  neverGrows: true,
  evaluate: (_, { value }) => (value ? { result: true, write: null } : { result: false }),
};

function integerIn(value: TypedValue): bigint {
  const isShortString = value.type === 'string' && sizeOf(value.content) <= LONGEST_INTEGER;
  const integer = isShortString ? parseInteger(bytesOf(value).toString('latin1')) : undefined;
  if (integer !== undefined) return integer;
  const held = value.type === 'string' ? 'its value is no decimal integer of 64 bits' : `it holds a ${value.type}`;
  throw new StoreError('WRONG_TYPE', `The key cannot be incremented, as ${held}. Nothing changed.`);
}

/** The one increment, behind every port. The key keeps its expiry. */
export function increment(value: TypedValue | undefined, by: bigint): { result: bigint; write: TypedValue } {
  const sum = (value ? integerIn(value) : 0n) + by;
  if (!isInt64(sum))
    throw new StoreError('TOO_LARGE', `The sum, ${sum}, does not fit a signed 64-bit integer. Nothing changed.`);
  return { result: sum, write: { type: 'string', content: Buffer.from(String(sum)), expiresAt: value?.expiresAt } };
}

export const INCREMENT: Operation<bigint, bigint> = { evaluate: (by, { value }) => increment(value, by) };

/** It takes effect ahead of the other calls of its batch, so its answer is a stored record, as that of a plain get is. */
export const GET: Operation<null, Found | undefined> = {
  neverGrows: true,
  failsAsGet: true,
  handlesIntents: true,
  evaluate: (_, { found }) => ({ result: found }),
};

/** The same for a reader that needs the version of an absent key too. */
export const LOOK: Operation<null, Found | number> = { ...GET, evaluate: (_, { base }) => ({ result: base! }) };

/**
 * These two have no condition, and the result is null if the caller's own earlier try stands. A put must name its
 * version, and of several any may have been seen.
 */
export const PUT: Operation<PutArgs, WriteResult | null> = {
  ...PUT_IF,
  isDoneIfOverwritten: (versions) => versions === 1,
};
export const DELETE: Operation<Condition, WriteResult | null> = { ...DELETE_IF, isDoneIfOverwritten: () => true };

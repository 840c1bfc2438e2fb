// This folder has the Redis commands on keys' values, as pure functions. It imports nothing of a running node.
import type { ValueType } from '../../../protocol/record.js';
import type { RespValue } from '../../../protocol/resp-value.js';
import type { TypedValue } from '../../../replication/atomic/operation.js';
import { StoreError } from '../../../runtime/errors.js';
import type { Random } from '../../../runtime/random.js';

/** All that a command may depend on, besides its operands. */
export interface CommandInput {
  readonly value: TypedValue | undefined;
  /** Milliseconds since 1970. */
  readonly now: number;
  readonly random: Random;
}

/**
 * A reply that is some of the string's bytes, from `start` up to, not including, `end`, or that `map` makes of them. The
 * command need not see the string for it, which may then have any size.
 */
export class Excerpt {
  constructor(
    readonly start: number,
    readonly end: number,
    readonly map?: (bytes: Buffer) => RespValue,
  ) {}

  of(string: Buffer): RespValue {
    const bytes = string.subarray(this.start, this.end);
    return this.map ? this.map(bytes) : bytes;
  }
}

export interface CommandOutput {
  readonly reply: RespValue | Excerpt;
  /** What the key holds from now on, or `null` to delete it. WATCH notices it, so it is there only if Redis would write. */
  readonly write?: TypedValue | null;
}

export interface Signature {
  /** The number of words, counting the command's name. As in Redis, -n means at least n. */
  readonly arity: number;
}

/** Which operands are keys. */
export type KeyPlaces = 'first' | 'two' | 'all' | 'pairs' | 'none';

/** Its traits say how little of the store it needs when it is sent by itself. value-commands.ts picks the cheapest way. */
export interface ValueCommand extends Signature {
  readonly writes?: true;
  /** A read needs the value's bytes, unless it looks only at type, size and expiry, and at most gives an `Excerpt`. */
  readonly needs?: 'head' | 'stream';
  /** Whether with these operands it replaces the value unseen, and any expiry counts from now. */
  isPut?(operands: Buffer[]): boolean;
  /** It removes the value, and sees only whether there was one. */
  readonly isDelete?: true;
  /** The operand that it stores unread, which may have any size. */
  readonly bodyAt?: number;
  /** It takes several keys, and is evaluated for each. Without `merge`, the reply is the array of theirs. */
  readonly several?: { readonly keys: 'all' | 'pairs'; readonly merge?: (replies: RespValue[]) => RespValue };
  /** The operands begin with the key, and name no other. A StoreError that it throws is the reply, and changes nothing. */
  evaluate(operands: Buffer[], input: CommandInput): CommandOutput;
}

/** What a key holds from now on, or `null` to delete it. */
export type KeyedWrite = readonly [key: Buffer, write: TypedValue | null];

/** A command in which one key's value bears on another's, so that it cannot be done key by key. */
export interface JointCommand extends Signature {
  readonly writes?: true;
  /** The operand that names the only key that it may write. */
  readonly target?: number;
  /** It does not look at the values' bytes. */
  readonly needs?: 'head';
  /** A function must not throw: a mistake in the operands is for `join` to report. */
  readonly keys: KeyPlaces | ((operands: Buffer[]) => Buffer[]);
  /** As `evaluate`. The writes take effect in their order. */
  join(
    operands: Buffer[],
    valueOf: (key: Buffer) => TypedValue | undefined,
  ): { readonly reply: RespValue; readonly writes?: readonly KeyedWrite[] };
}

export type DataCommand = ValueCommand | JointCommand;

export const OK: RespValue = { status: 'OK' };

function wrongType(): StoreError {
  return new StoreError('WRONG_TYPE', 'Operation against a key holding the wrong kind of value');
}

/** Returns the value, which may be absent, unless it has another type. */
export function ofType<Held extends { type: ValueType }>(type: ValueType, value: Held | undefined): Held | undefined {
  if (value && value.type !== type) throw wrongType();
  return value;
}

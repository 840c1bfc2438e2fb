// This folder has the Redis commands on one key's value, as pure functions. It imports nothing of a running node.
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

export interface CommandOutput {
  readonly reply: RespValue;
  /** What the key holds from now on, or `null` to delete it. WATCH notices it, so it is there only if Redis would write. */
  readonly write?: TypedValue | null;
}

export interface Signature {
  /** The number of words, counting the command's name. As in Redis, -n means at least n. */
  readonly arity: number;
}

/** Which operands are keys. */
export type KeyPlaces = 'first' | 'all' | 'pairs' | 'none';

export interface ValueCommand extends Signature {
  readonly writes?: true;
  /** It reads only the type, size and expiry, so the value need not be fetched for it. */
  readonly headOnly?: true;
  /** Its reply may be as large as the value. */
  readonly bulky?: true;
  /** The operand that it stores unread, which may have any size. */
  readonly bodyAt?: number;
  /** For a command that takes several keys: where they are, and how the replies for each make one. */
  readonly several?: { readonly keys: 'all' | 'pairs'; merge(replies: RespValue[]): RespValue };
  /** The operands begin with the key, and name no other. A StoreError that it throws is the reply, and changes nothing. */
  evaluate(operands: Buffer[], input: CommandInput): CommandOutput;
}

export const OK: RespValue = { status: 'OK' };

function wrongType(): StoreError {
  return new StoreError('WRONG_TYPE', 'Operation against a key holding the wrong kind of value');
}

/** Returns the value, which may be absent, unless it has another type. */
export function ofType<Held extends { type: ValueType }>(type: ValueType, value: Held | undefined): Held | undefined {
  if (value && value.type !== type) throw wrongType();
  return value;
}

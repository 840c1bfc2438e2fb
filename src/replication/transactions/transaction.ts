// What a transaction is, for the layers that define them. docs/internals/transactions.md has an example.
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { TypedValue } from '../atomic/operation.js';
import type { Value } from '../value.js';

export interface TransactionKey {
  readonly key: Buffer;
  /** Without this the key is only read, which costs much less, and which any reader may do. */
  readonly mayWrite?: boolean | undefined;
  /** Whether `bytesOf` may be called on it. A value in a file is then fetched, if it has at most 1 MiB. */
  readonly readsBytes?: boolean | undefined;
}

/** One key at the instant of the transaction. `value`, `version` and `nextVersion` mean what they do to an operation. */
export interface KeyInput {
  readonly value: TypedValue | undefined;
  readonly version: string;
  /** For a key that is only read, it is `version`. */
  readonly nextVersion: string;
  /** The same value as a get would give it, so that one of any size can be streamed to a client afterwards. */
  readonly stored: Value | undefined;
}

/** What the key holds from now on, `null` to delete it, or `undefined` to leave it and its version. */
export type KeyWrite = TypedValue | null | undefined;

export interface TransactionOutput<Result> {
  readonly result: Result;
  /** In the order of the keys. A write may have the content of any key's input, also one that is in a file. */
  readonly writes?: readonly KeyWrite[];
}

/** An atomic operation on several keys. It runs on the node that was asked. */
export interface Transaction<Result> {
  /** No key may appear twice. */
  readonly keys: readonly TransactionKey[];
  /** It only deletes, so it runs on a full disk. On several keys it needs some of the headroom for its intents. */
  readonly neverGrows?: boolean | undefined;
  /** Whether a condition fails, so that `evaluate` would write nothing and need no bytes. It only saves work. */
  readonly isFutile?: ((inputs: readonly KeyInput[]) => boolean) | undefined;
  /**
   * `inputs` are in the order of the keys, and were all true at one instant. It may be called many times for one request,
   * so it must have no effect but its output. If it throws, nothing changes and the caller gets the error.
   */
  evaluate(inputs: readonly KeyInput[], now: number): TransactionOutput<Result> | Promise<TransactionOutput<Result>>;
}

/** Throws unless a transaction may have these keys. */
export function checkKeys(keys: readonly TransactionKey[]): void {
  if (keys.length > LIMITS.transactionKeys) {
    const message = `A transaction has at most ${LIMITS.transactionKeys} keys, and this one has ${keys.length}.`;
    throw new StoreError('TOO_LARGE', `${message} Nothing changed. Split it up.`);
  }
  if (new Set(keys.map(({ key }) => key.toString('latin1'))).size < keys.length)
    throw new StoreError('MALFORMED', 'A transaction names each of its keys once. Nothing changed.');
}

/** Throws unless a transaction may write values of so many bytes in all. A port that knows the sum can ask at once. */
export function checkWrittenBytes(bytes: number): void {
  if (bytes <= LIMITS.transactionBytes) return;
  const message = `A transaction writes at most ${LIMITS.transactionBytes} bytes, and this one would write ${bytes}.`;
  throw new StoreError('TOO_LARGE', `${message} Nothing changed. Split it up.`);
}

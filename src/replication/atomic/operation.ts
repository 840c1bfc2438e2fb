// What an atomic operation is, for the layers that define them. docs/internals/atomic.md has an example.
import type { Metadata } from '../../protocol/metadata.js';
import type { TransactionIntent, ValueType } from '../../protocol/record.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { HeldFile } from '../local/large-values.js';
import type { Found } from '../quorum/newest-vote.js';

/** An operation can see the size of a value that is in a file, and keep or drop it. */
export type LargeContent = HeldFile;

export type Content = Buffer | LargeContent;

/** What a live key holds. */
export interface TypedValue {
  readonly type: ValueType;
  readonly content: Content;
  /** Milliseconds since 1970. Writing a time that has passed deletes the key. */
  readonly expiresAt: number | undefined;
  /**
   * It describes the content, so an operation that keeps the content keeps it, and one that computes another drops it.
   * Whoever passes new metadata to an operation first requires the feature `metadata`.
   */
  readonly metadata?: Metadata | undefined;
}

/** What an operation is given, besides its arguments. */
export interface OperationInput {
  /** `undefined` if the key is absent, deleted or expired. */
  readonly value: TypedValue | undefined;
  /**
   * That of the key's last successful write, a delete included. For a key of which nothing is stored, it is above every
   * delete that has been purged. Versions compare as strings.
   */
  readonly version: string;
  /** The key's version if this operation writes. It is above all earlier versions of the key, and below all later ones. */
  readonly nextVersion: string;
  /** Milliseconds since 1970, by the clock that has decided whether the value is expired. */
  readonly now: number;
  /** The record that the whole batch began from, if it is live. A get takes effect ahead of its batch, and answers with it. */
  readonly found?: Found | undefined;
  /** The same even if it is dead. For a key of which nothing is stored, a time above every purged delete. */
  readonly base?: Found | number;
  /** The version of the plain write that the key descends from. */
  readonly origin?: string;
  /** Only an operation that `handlesIntents` can find one. `value` and `version` are then those beneath it. */
  readonly intent?: TransactionIntent | undefined;
  /** The body that the caller passed along, which may have any size. */
  readonly body: Content | undefined;
}

export interface OperationOutput<Result> {
  readonly result: Result;
  /** What the key holds from now on, or `null` to delete it. If it is left out, the key and its version stay. */
  readonly write?: TypedValue | null;
  /** For an output without a write that was dear to compute: it stands, and the operation is not evaluated again. */
  readonly final?: boolean;
  /** Puts an intent on the key, or with `null` takes it off. A write that comes with that shows the intent's version. */
  readonly intent?: TransactionIntent | null;
}

/** One kind of atomic operation. It runs on the node that was asked. */
export interface Operation<Args, Result> {
  /** Whether it may call `bytesOf`. A value in a file is then fetched for it, if it has at most 1 MiB. */
  readonly readsBytes?: boolean;
  /** Is asked before such a value is fetched. If it says no, `evaluate` finds the value still in its file. */
  mayLoad?(size: number): boolean;
  /** It only reads or deletes, so it may run on a full disk. */
  readonly neverGrows?: boolean;
  /** With `neverGrows`: it stores the value again in order to delete it later, so a full disk may refuse it at the start. */
  readonly needsHeadroom?: boolean;
  /** It is evaluated also while a transaction holds the key. Any other waits for the release. */
  readonly handlesIntents?: boolean;
  /** The bytes that it may write from memory, if that is not 1 MiB. */
  readonly largestWrite?: number;
  /** It stands for a get, and fails with the words of one. */
  readonly failsAsGet?: boolean;
  /**
   * Whether a call that went out under so many versions is done, though a plain write has hidden which of them took
   * effect, if any. That holds only for a write that does not depend on what the key held.
   */
  isDoneIfOverwritten?(versions: number): boolean;
  /** Whether a call with these arguments never writes. It is then a read: any reader may make it, and it stores nothing. */
  onlyReads?(args: Args): boolean;
  /**
   * It may be called many times for one request, so it must have no effect but its output, and must not change the
   * buffers that it is given. If it throws, the key stays as it is and the caller gets the error.
   */
  evaluate(args: Args, input: OperationInput): OperationOutput<Result> | Promise<OperationOutput<Result>>;
}

export const sizeOf = (content: Content): number => (Buffer.isBuffer(content) ? content.length : content.size);

/** Throws TOO_LARGE for a value above 1 MiB. */
export function bytesOf({ content }: TypedValue): Buffer {
  if (Buffer.isBuffer(content)) return content;
  throw tooLargeToCompute(content.size);
}

export function tooLargeToCompute(size: number): StoreError {
  const message = `An operation can compute on at most ${LIMITS.computedValueBytes} bytes, and this value has ${size}.`;
  return new StoreError('TOO_LARGE', `${message} Nothing changed.`);
}

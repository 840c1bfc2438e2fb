// These checks serve callers that have no type checker. A bad argument must never reach a connection that others share.
import { isInt64 } from '../protocol/integer.js';
import { checkKey } from '../protocol/key.js';
import { checkBound } from '../protocol/listing.js';
import { withContentType } from '../protocol/metadata.js';
import { CONSISTENCIES } from '../protocol/reports.js';
import { isVersion } from '../protocol/version.js';
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { checkWellFormed } from '../runtime/text.js';

/** The most bytes that UTF-8 needs for one unit of a string. */
const WIDEST_UNIT = 3;
const USE_BYTES = "Give its bytes as a Buffer, as list does with encoding: 'buffer'.";

export function toBytes(value: unknown, what: string): Uint8Array {
  if (value instanceof Uint8Array) return value;
  if (typeof value === 'string') return Buffer.from(value);
  throw new StoreError(
    'MALFORMED',
    `${what} must be a string, Buffer or Uint8Array, not ${value === null ? 'null' : typeof value}.`,
  );
}

/** Checks a listing's `prefix` or `after`, and returns its bytes. */
export function toBound(value: unknown, what: string): Buffer {
  if (typeof value === 'string') checkWellFormed(value, what, USE_BYTES);
  const bytes = Buffer.from(toBytes(value, what));
  checkBound(bytes, what);
  return bytes;
}

export function checkLimit(limit: number): void {
  if (limit === Infinity || (Number.isSafeInteger(limit) && limit >= 0)) return;
  throw new StoreError('MALFORMED', 'limit must be a whole number of keys, 0 or more.');
}

export function checkKeyArgument(key: unknown): void {
  if (typeof key === 'string') checkWellFormed(key, 'The key', USE_BYTES);
  if (typeof key === 'string' && key.length > 0 && key.length * WIDEST_UNIT <= LIMITS.keyBytes) return;
  checkKey(toBytes(key, 'A key'));
}

export function checkSize(size: number): void {
  if (!Number.isSafeInteger(size) || size < 0) throw new StoreError('MALFORMED', "Give the stream's size in bytes.");
  if (size > LIMITS.valueBytes) {
    throw new StoreError('TOO_LARGE', `The value has ${size} bytes, and may have ${LIMITS.valueBytes}. Split it up.`);
  }
}

export function toRange({ start = 0, end = Infinity }: { start?: number | undefined; end?: number | undefined }): {
  start: number;
  length: number;
} {
  const isOffset = (offset: number): boolean => Number.isSafeInteger(offset) && offset >= 0;
  if (isOffset(start) && (isOffset(end) || end === Infinity) && start <= end) {
    return { start, length: end < LIMITS.valueBytes ? end + 1 - start : Infinity };
  }
  throw new StoreError('MALFORMED', 'start and end must be whole numbers from 0 on, and end not below start.');
}

export function toStep(by: unknown): bigint {
  if (typeof by === 'bigint' ? isInt64(by) : Number.isSafeInteger(by)) return BigInt(by as bigint | number);
  throw new StoreError('MALFORMED', 'The step must be a signed 64-bit integer. Beyond 2^53, give it as a bigint.');
}

/** Checks a write's condition, and returns it as the value of the option `if`. */
export function conditionOf(options: { ifAbsent?: unknown; ifVersion?: unknown } | undefined): string | undefined {
  if (options === undefined) return undefined;
  const { ifAbsent = false, ifVersion } = options;
  if (typeof ifAbsent !== 'boolean') throw new StoreError('MALFORMED', 'ifAbsent must be true or false.');
  if (ifAbsent && ifVersion !== undefined) throw new StoreError('MALFORMED', 'Give ifAbsent or ifVersion, not both.');
  if (ifAbsent) return 'absent';
  // `{ ifVersion: entry?.version }` must not turn into a write with no condition when the key is absent.
  if (!('ifVersion' in options)) return undefined;
  if (isVersion(ifVersion)) return ifVersion;
  throw new StoreError(
    'MALFORMED',
    'ifVersion must be a version as put or getEntry gives it. For a key that must not exist, use ifAbsent.',
  );
}

/** Refuses any option that is not `known`, so that a caller never relies on one that would be ignored. */
export function checkOptions(options: object | undefined, method: string, known: readonly string[]): void {
  if (options === undefined) return;
  if (typeof options !== 'object' || options === null)
    throw new StoreError('MALFORMED', `The options of ${method} must be an object.`);
  for (const name in options) {
    if (known.includes(name) || (options as Record<string, unknown>)[name] === undefined) continue;
    throw new StoreError('MALFORMED', `${method} does not take ${JSON.stringify(name)}. It takes ${known.join(', ')}.`);
  }
  const { consistency, ttlMs, signal, contentType } = options as Record<string, unknown> & { ttlMs?: number };
  withContentType(contentType);
  if (consistency !== undefined && !CONSISTENCIES.some((level) => level === consistency)) {
    throw new StoreError('MALFORMED', 'consistency must be one, quorum or all.');
  }
  if (ttlMs !== undefined && !(Number.isInteger(ttlMs) && ttlMs >= 1 && ttlMs <= LIMITS.ttlMs)) {
    throw new StoreError('MALFORMED', 'A time to live must be whole milliseconds, from 1 ms to 100 years.');
  }
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw new StoreError('MALFORMED', 'signal must be an AbortSignal.');
}

import type { AccessPoint } from '../protocol/access-point.js';
import type { Metadata } from '../protocol/metadata.js';
import type { ValueType } from '../protocol/record.js';
import type { ListPage } from '../protocol/listing.js';
import type { Consistency, LocateReport } from '../protocol/reports.js';
import type { Condition } from './atomic/built-in-operations.js';
import type { Operation } from './atomic/operation.js';
import type { Transaction } from './transactions/transaction.js';
import type { Value } from './value.js';

export type { Value };

export interface ReadOptions {
  /** `quorum` unless given. */
  consistency?: Consistency;
}

/** A write with a condition is an atomic operation. If the condition does not hold, it fails with CONFLICT. */
export interface DeleteOptions extends ReadOptions, Condition {
  /**
   * For a delete: of several that race, only one reports that it removed the value. That takes an atomic operation. On a
   * damaged value it is a plain delete all the same.
   */
  countsOnce?: boolean;
}

export interface WriteOptions extends DeleteOptions {
  ttlMs?: number;
  /** For a put with a condition: the key keeps the expiry that it has. */
  keepTtl?: boolean;
  /**
   * For a put: if its outcome is unknown, it does not take effect after a get or a listing has missed it. That doubles its
   * rounds, and is refused unless `allowsTransactions`.
   */
  neverLate?: boolean;
  /** `string` unless given. Any other makes the put an atomic operation, and the caller vouches for the bytes. */
  type?: ValueType;
  /**
   * It takes the place of the key's metadata, which a put without any drops. A function is called once, when the body has
   * ended, and nothing is stored if it throws. Either form is refused until the cluster allows the feature `metadata`.
   */
  metadata?: Metadata | (() => Metadata) | undefined;
  /** Until the cluster allows metadata, the value is stored without it. For requests that version 1.1.0 took. */
  metadataIsOptional?: boolean;
}

export interface ApplyOptions extends ReadOptions {
  /** A value of any size, which the operation finds in its input and may write. */
  body?: Body;
}

/** A stream that throws stores nothing. Whoever makes it checks a declared length, and throws if it falls short. */
export type Body = Buffer | AsyncIterable<Buffer>;

export interface ExpiryOptions {
  /** A get decides each value that has expired by this node's clock, so that no later read finds it. */
  confirmsExpiry?: boolean | undefined;
}

export interface ScanOptions extends ReadOptions, ExpiryOptions {
  prefix?: Buffer;
  /** From the previous page. */
  cursor?: Buffer;
  /** A hint for the size of a page. */
  count?: number;
  /** Whether to bring the values along. */
  values?: boolean;
}

export interface ListOptions extends ReadOptions, ExpiryOptions {
  prefix?: Buffer;
  /** The page has only keys that come after this one. */
  after?: Buffer;
  /** The page has at most this many keys. Without it, the node chooses the size. */
  limit?: number;
  /** With any, the page has `entries`. `metadata` adds their metadata, and `values` also the bytes of small values. */
  details?: 'sizes' | 'metadata' | 'values' | undefined;
}

export type ListEntry = Pick<Value, 'type' | 'size' | 'version' | 'expiresAt' | 'metadata'> & {
  readonly key: Buffer;
  readonly bytes?: Buffer | undefined;
};

export interface DetailedPage extends ListPage {
  /** One for each key, if `details` were asked for. */
  entries?: ListEntry[];
}

export interface ScanPage {
  /** In partition order, then by key. A page may be empty and still have a cursor. */
  entries: { key: Buffer; value?: Value }[];
  /** Absent on the last page. Two bytes of position, then a key or nothing. */
  cursor?: Buffer;
}

/**
 * The replicated operations on one keyspace. Any node that knows the cluster can run them, replica or not. They check
 * the limits on keys, values and times, and fail with a StoreError. `Coordinator` implements them.
 */
export interface KeyValues {
  /** A replica that is up, if this node is not one itself. */
  redirectFor(key: Buffer): AccessPoint | undefined;
  /** Resolves to the new version. */
  put(key: Buffer, body: Body, options?: WriteOptions): Promise<string>;
  /** Stores the body under its SHA-256 in lower-case hex. */
  putUnderHash(body: Body, options?: WriteOptions): Promise<{ key: string; version: string }>;
  get(key: Buffer, options?: ReadOptions): Promise<Value | undefined>;
  /** Always leaves a tombstone. Resolves to whether a value was there just before. */
  delete(key: Buffer, options?: DeleteOptions): Promise<boolean>;
  /**
   * Applies the operation to the key's value, type and expiry: once or not at all, in one order with all else that is
   * done to the key. Calls that may write and have no body take effect in the order in which they are made.
   * It is refused at consistency `one`.
   */
  apply<Args, Result>(
    key: Buffer,
    operation: Operation<Args, Result>,
    args: Args,
    options?: ApplyOptions,
  ): Promise<Result>;
  /**
   * The same for several keys: what it reads was true at one instant, and its writes all take effect at that instant or not
   * at all. It is run again on a conflict. Only the default keyspace has transactions, and not at consistency `one`.
   */
  transact<Result>(transaction: Transaction<Result>, options?: ReadOptions): Promise<Result>;
  /** Whether the cluster's level allows a transaction on more than one key. */
  allowsTransactions(): boolean;
  /**
   * Adds to a signed 64-bit decimal integer, absent being 0, and resolves to the sum. The key keeps its expiry. It fails
   * with WRONG_TYPE for any other value, and with TOO_LARGE on overflow.
   */
  increment(key: Buffer, by: bigint, options?: ReadOptions): Promise<bigint>;
  /** Never shows a key whose delete was acknowledged before, and never misses one that existed throughout. */
  scan(options?: ScanOptions): Promise<ScanPage>;
  /** A page of keys in byte order, with the promises of `scan`. Without the sorted index it costs a scan of all keys. */
  list(options?: ListOptions): Promise<DetailedPage>;
  /** The same, but resolves to undefined rather than scan all keys. */
  listIfIndexed(options?: ListOptions): Promise<DetailedPage | undefined>;
  locate(key: Buffer): Promise<LocateReport>;
}

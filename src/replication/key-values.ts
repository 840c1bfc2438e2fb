import type { AccessPoint } from '../protocol/access-point.js';
import type { Consistency, LocateReport } from '../protocol/reports.js';

export interface ReadOptions {
  /** `quorum` unless given. */
  consistency?: Consistency;
}

export interface WriteOptions extends ReadOptions {
  ttlMs?: number;
}

/** A stream that throws stores nothing. Whoever makes it checks a declared length, and throws if it falls short. */
export type Body = Buffer | AsyncIterable<Buffer>;

export interface Value {
  readonly size: number;
  /** Hex digits that no other write shares. */
  readonly version: string;
  /** Milliseconds since 1970. */
  readonly expiresAt: number | undefined;
  /** The whole value if it is small enough to live in its record. */
  readonly bytes: Buffer | undefined;
  /** The bytes from `start` up to, not including, `end`. Each piece is verified before it is yielded. */
  stream(start?: number, end?: number): AsyncIterable<Buffer>;
}

export interface ScanOptions extends ReadOptions {
  prefix?: Buffer;
  /** From the previous page. */
  cursor?: Buffer;
  /** A hint for the size of a page. */
  count?: number;
  /** Whether to bring the values along. */
  values?: boolean;
}

export interface ScanPage {
  /** In partition order, then by key. A page may be empty and still have a cursor. */
  entries: { key: Buffer; value?: Value }[];
  /** Absent on the last page. Two bytes of position, then a key or nothing. */
  cursor?: Buffer;
}

/**
 * The replicated operations on one keyspace. Any node that knows the cluster can run them, replica or not. They check
 * the limits on keys, values and times, and fail with a StoreError.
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
  delete(key: Buffer, options?: ReadOptions): Promise<boolean>;
  /** Never shows a key whose delete was acknowledged before, and never misses one that existed throughout. */
  scan(options?: ScanOptions): Promise<ScanPage>;
  locate(key: Buffer): Promise<LocateReport>;
}

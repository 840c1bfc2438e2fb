import type { Metadata } from '../protocol/metadata.js';
import type { ValueType } from '../protocol/record.js';

/** What a live key holds, as a reader gets it. */
export interface Value {
  /** The bytes of a hash or a set are its inner form, which a port must not hand out as if it were a string. */
  readonly type: ValueType;
  readonly size: number;
  /** Hex digits that no other write shares. Only a successful write changes them. */
  readonly version: string;
  /** Milliseconds since 1970. */
  readonly expiresAt: number | undefined;
  readonly metadata?: Metadata | undefined;
  /** The whole value if it is small, as any of up to 32 KiB is. Otherwise `stream` fetches it. */
  readonly bytes: Buffer | undefined;
  /** The bytes from `start` up to, not including, `end`. Each piece is verified before it is yielded. */
  stream(start?: number, end?: number): AsyncIterable<Buffer>;
}

// What the operations on keys take.
import type { Consistency } from '../protocol/reports.js';

/** A string stands for its UTF-8 bytes. */
export type Bytes = string | Uint8Array;

export interface ReadOptions {
  /** The default is `quorum`. */
  consistency?: Consistency;
}

/** A write whose condition does not hold changes nothing, and rejects with CONFLICT. */
export interface DeleteOptions extends ReadOptions {
  /** The key must have no value. */
  ifAbsent?: boolean;
  /** The key must have a value of this version. `undefined` is refused here, unless `ifAbsent` is set. */
  ifVersion?: string;
}

export interface WriteOptions extends DeleteOptions {
  /** The key acts as deleted after this many milliseconds. */
  ttlMs?: number;
}

export interface UpdateOptions extends ReadOptions {
  /** Without it, the key keeps the expiry that it has. */
  ttlMs?: number;
  /** How often to try before rejecting with CONFLICT. The default is 100. */
  attempts?: number;
}

export interface ListOptions extends ReadOptions {
  /** The listing has only the keys that come after this one, which need not exist. */
  after?: Bytes;
  /** The listing ends after this many keys. */
  limit?: number;
}

const READ = ['consistency'] as const;
const DELETE = [...READ, 'ifAbsent', 'ifVersion'] as const;
const WRITE = [...DELETE, 'ttlMs'] as const;

/** The options of each method on one key. */
export const KEY_OPTIONS = {
  put: WRITE,
  putStream: WRITE,
  get: READ,
  getEntry: READ,
  getStream: READ,
  delete: DELETE,
  increment: READ,
  update: [...READ, 'ttlMs', 'attempts'],
  locate: [],
} as const;

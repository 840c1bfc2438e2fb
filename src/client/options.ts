// What the operations on keys take.
import type { Consistency } from '../protocol/reports.js';

/** A string stands for its UTF-8 bytes. */
export type Bytes = string | Uint8Array;

export interface Abortable {
  /** The operation rejects with the signal's reason if nothing has changed, and otherwise with OUTCOME_UNKNOWN. */
  signal?: AbortSignal | undefined;
}

export interface ReadOptions extends Abortable {
  /** The default is `quorum`. */
  consistency?: Consistency | undefined;
}

/** A write whose condition does not hold changes nothing, and rejects with CONFLICT. */
export interface DeleteOptions extends ReadOptions {
  /** The key must have no value. */
  ifAbsent?: boolean | undefined;
  /** The key must have a value of this version. `undefined` is refused here, unless `ifAbsent` is set. */
  ifVersion?: string;
}

export interface WriteOptions extends DeleteOptions {
  /** The key acts as deleted after this many milliseconds. */
  ttlMs?: number | undefined;
  /** It is stored with the value, and is the Content-Type over HTTP and S3. */
  contentType?: string | undefined;
}

/** Both count bytes from 0 and are included, as in `fs.createReadStream`. What lies beyond the value is left out. */
export interface RangeOptions extends ReadOptions {
  start?: number | undefined;
  end?: number | undefined;
}

export interface UpdateOptions extends ReadOptions {
  /** Without it, the key keeps the expiry that it has. */
  ttlMs?: number | undefined;
  /** Without it, the key keeps the content type that it has. */
  contentType?: string | undefined;
  /** How often to try before rejecting with CONFLICT. The default is 100. */
  attempts?: number | undefined;
}

export interface TransactionOptions extends ReadOptions {
  /** How often to run the function before rejecting with CONFLICT. The default is 100. */
  attempts?: number | undefined;
}

export interface ListOptions extends ReadOptions {
  /** The listing has only the keys that come after this one, which need not exist. */
  after?: Bytes | undefined;
  /** The listing ends after this many keys. */
  limit?: number | undefined;
}

const READ = ['consistency', 'signal'] as const;
const DELETE = [...READ, 'ifAbsent', 'ifVersion'] as const;
const WRITE = [...DELETE, 'ttlMs', 'contentType'] as const;

/** The options of each method on one key. */
export const KEY_OPTIONS = {
  put: WRITE,
  putStream: WRITE,
  get: READ,
  getEntry: READ,
  getStream: [...READ, 'start', 'end'],
  delete: DELETE,
  increment: READ,
  update: [...READ, 'ttlMs', 'contentType', 'attempts'],
  locate: ['signal'],
} as const;

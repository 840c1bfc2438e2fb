import { partitionOf } from './partition.js';

/** A family of keys. It says what they have, and which part of a key is hashed, so that related records share a partition. */
export interface Keyspace {
  /** The id is from 0 to 14, and forms the first four bits of a stored key. */
  readonly id: number;
  /** Whether nodes also index its keys in byte order, for listings. That costs a row for each key. */
  readonly sorted: boolean;
  /** With this its keys have atomic operations. */
  readonly atomic?: {
    /** The id of a further keyspace, which holds each key's promise under the same key. */
    readonly promisesId: number;
    /** Atomic operations are refused until the cluster's level allows this, since an older node keeps no such promises. */
    readonly feature?: 'transactions';
  };
  partitionOf(key: Buffer): number;
  /** Returns the partition of all keys with this prefix, or `undefined` if they can be in several. */
  partitionOfPrefix(prefix: Buffer): number | undefined;
}

export const DEFAULT_KEYSPACE: Keyspace = {
  id: 0,
  sorted: true,
  atomic: { promisesId: 2 },
  partitionOf,
  partitionOfPrefix: () => undefined,
};

/** Keys are `<group> NUL <rest>`, or a group alone. Only the group is hashed. */
export const BACKUP_KEYSPACE: Keyspace = {
  id: 1,
  sorted: false,
  atomic: { promisesId: 3, feature: 'transactions' },
  partitionOf: (key) => partitionOfGroup(key) ?? partitionOf(key),
  partitionOfPrefix: partitionOfGroup,
};

/** S3's multipart uploads and their parts, which are no keys of the user's. */
export const UPLOAD_KEYSPACE: Keyspace = { id: 4, sorted: true, partitionOf, partitionOfPrefix: () => undefined };

/** The fate of each transaction, under its id. */
export const DECISION_KEYSPACE: Keyspace = {
  id: 5,
  sorted: false,
  atomic: { promisesId: 6, feature: 'transactions' },
  partitionOf,
  partitionOfPrefix: () => undefined,
};

/** Every keyspace that a node stores, by id. Whatever is listed here is replicated, repaired and purged. */
export const KEYSPACES: readonly Keyspace[] = [DEFAULT_KEYSPACE, BACKUP_KEYSPACE, UPLOAD_KEYSPACE, DECISION_KEYSPACE]
  .flatMap(withPromises)
  .sort((a, b) => a.id - b.id);

function withPromises(keyspace: Keyspace): Keyspace[] {
  const { atomic, ...placement } = keyspace;
  return atomic ? [keyspace, { ...placement, id: atomic.promisesId, sorted: false }] : [keyspace];
}

function partitionOfGroup(key: Buffer): number | undefined {
  const end = key.indexOf(0);
  return end < 0 ? undefined : partitionOf(key.subarray(0, end));
}

import type { KeyValues, Value } from '../../replication/key-values.js';
import type { Levels } from '../../membership/levels.js';
import { quote } from '../../protocol/request.js';
import { CheckedKeys } from './checked-keys.js';
import type { Grant } from './grant.js';

/** What S3 needs from a node besides the default keyspace. */
export interface ObjectStorage {
  /** The keyspace of multipart uploads and their parts. */
  readonly uploads: KeyValues;
  readonly levels: Pick<Levels, 'require'>;
}

/** The rules for what S3 does beyond a caller's own keys. A bucket is given as the prefix of its objects' keys. */
export interface ObjectOperations {
  /** Throws until every node can store objects. */
  requireEnabled(): void;
  /** Throws unless the caller has the role for at least a part of the bucket. */
  permitBucket(role: 'read' | 'write', bucket: Buffer): void;
  /** Whether the bucket has a marker or an object, also outside the caller's part of it. */
  bucketExists(bucket: Buffer): Promise<boolean>;
  /** The bucket's marker, for anybody: it has the CORS rules, which a browser asks about before it logs in. */
  markerOf(bucket: Buffer): Promise<Value | undefined>;
  /** The key of an upload begins with that of its object, so the caller's prefixes bind it in the same way. */
  readonly uploads: KeyValues;
  /** Where the parts are, for a caller who has the role for the object that they are to become. */
  partsFor(role: 'read' | 'write', object: Buffer): KeyValues;
}

export function checkedObjects(keys: KeyValues, storage: ObjectStorage, grant: Grant): ObjectOperations {
  const permitBucket: ObjectOperations['permitBucket'] = (role, bucket) => {
    grant.require(role);
    if (grant.within(bucket).length === 0) throw grant.outside(quote(bucket.toString('latin1')));
  };
  return {
    requireEnabled: () => storage.levels.require('S3 objects'),
    permitBucket,
    async bucketExists(bucket) {
      permitBucket('read', bucket);
      if (await keys.get(bucket)) return true;
      for (let after: Buffer | undefined; ;) {
        const page = await keys.list({ prefix: bucket, after, limit: 1 });
        if (page.keys.length > 0 || !page.next) return page.keys.length > 0;
        after = page.next;
      }
    },
    markerOf: (bucket) => keys.get(bucket),
    get uploads() {
      return new CheckedKeys(storage.uploads, grant);
    },
    partsFor(role, object) {
      grant.require(role, object);
      return storage.uploads;
    },
  };
}

import { LRUCache } from 'lru-cache';
import { sleep, type Clock } from '../../runtime/clock.js';
import type { ObjectOperations } from '../operations/checked-objects.js';
import { S3Error } from './errors.js';
import type { Bucket } from './names.js';

const LEASE_MS = 250;

/**
 * Spares each write a read of its bucket's marker. A node relies on a bucket that it has seen for a short lease, and
 * deleting a bucket waits that long. So no request that follows the delete finds the bucket.
 */
export class KnownBuckets {
  readonly #leases = new LRUCache<string, { since: number; exists: Promise<boolean> }>({ max: 1024 });

  constructor(private readonly clock: Clock) {}

  /** Throws unless the bucket exists, and the caller has the role in some of it. */
  async require(objects: ObjectOperations, role: 'read' | 'write', bucket: Bucket): Promise<void> {
    objects.permitBucket(role, bucket.prefix);
    const now = this.clock.now();
    const lease = this.#leases.get(bucket.name);
    if (lease && now - lease.since < LEASE_MS && (await lease.exists)) return;
    const exists = objects.bucketExists(bucket.prefix);
    this.#leases.set(bucket.name, { since: now, exists: exists.catch(() => false) });
    if (!(await exists)) throw noSuchBucket(bucket);
  }

  leasesOver(): Promise<void> {
    return sleep(this.clock, LEASE_MS);
  }
}

export const noSuchBucket = ({ name }: Bucket): S3Error =>
  new S3Error('NoSuchBucket', `There is no bucket ${name}. Create it first.`);

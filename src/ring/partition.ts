import { hash } from 'node:crypto';

export const PARTITIONS = 4096;

/** The first 12 bits of the SHA-256. */
export function partitionOf(bytes: Uint8Array | string): number {
  // A hex digest is a plain string, which is several times cheaper to make than a Buffer.
  return parseInt(hash('sha256', bytes, 'hex').slice(0, 3), 16);
}

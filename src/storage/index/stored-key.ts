// A stored key is two bytes of section, then the user's key. A section is one keyspace's part of one partition:
// four bits of keyspace and twelve of partition. So a section is one range scan.
import { DECISION_KEYSPACE, type Keyspace } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';

export const SECTION_BYTES = 2;
/** The sixteenth keyspace is taken by bookkeeping. */
export const SECTIONS = 15 * PARTITIONS;

export function sectionOf(keyspace: Keyspace, partition: number): number {
  return keyspace.id * PARTITIONS + partition;
}

export function partitionOfSection(section: number): number {
  return section % PARTITIONS;
}

/** With no key, the place where the section begins. */
export function keyInSection(section: number, key?: Buffer): Buffer {
  const stored = Buffer.allocUnsafe(SECTION_BYTES + (key?.length ?? 0));
  stored[0] = section >> 8;
  stored[1] = section & 0xff;
  if (key) stored.set(key, SECTION_BYTES);
  return stored;
}

export function sectionOfKey(stored: Buffer): number {
  return (stored[0]! << 8) | stored[1]!;
}

export function keyspaceIdOfKey(stored: Buffer): number {
  return stored[0]! >> 4;
}

export function isDecisionKey(stored: Buffer): boolean {
  return keyspaceIdOfKey(stored) === DECISION_KEYSPACE.id;
}

export function partitionOfKey(stored: Buffer): number {
  return partitionOfSection(sectionOfKey(stored));
}

/** The first possible key after this one. */
export function keyAfter(stored: Buffer): Buffer {
  return Buffer.concat([stored, Buffer.of(0)]);
}

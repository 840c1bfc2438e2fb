import { join } from 'node:path';
import { StoreError } from '../runtime/errors.js';
import { readIfPresent, writeAtomically } from './engine/atomic-write.js';
import type { Disk } from './engine/disk.js';

/**
 * Each format adds to the one before, so an older folder opens as it is. Format 2 adds segments. Format 3 adds frames of
 * format 2 and records of format 3, and its sorted index leaves deleted keys out.
 */
const FORMAT = 3;
const fileIn = (folder: string): string => join(folder, 'FORMAT');

/** Resolves to whether the folder is marked with this version's format. Throws if this version cannot read it. */
export async function hasCurrentFormat(disk: Disk, folder: string): Promise<boolean> {
  const found = await readIfPresent(disk, fileIn(folder));
  if (!found) return false;
  const version = Number(/^\W*ringstore data (\d+)\s*$/.exec(found.toString())?.[1]);
  if (version >= 1 && version <= FORMAT) return version === FORMAT;
  const problem = version
    ? `has data format ${version}, and this ringstore reads formats up to ${FORMAT}. Upgrade ringstore.`
    : `has a FORMAT file that does not read "ringstore data <number>". Restore that file, or use another --data-dir.`;
  throw new StoreError('NOT_ALLOWED', `${folder} ${problem} Nothing was changed.`);
}

/** This must come before anything new is written, so that an older version refuses the folder rather than misreads it. */
export function markCurrentFormat(disk: Disk, folder: string): Promise<void> {
  return writeAtomically(disk, fileIn(folder), [Buffer.from(`ringstore data ${FORMAT}\n`)]);
}

// An object remembers where its parts began, for clients that fetch it by part number.
import type { Metadata } from '../../protocol/metadata.js';
import type { Value } from '../../replication/key-values.js';

export const MOST_PARTS = 10_000;
/** Runs of equal sizes, as `8388608*12,100*1`. */
const PART_SIZES = 'part-sizes';
const LONGEST_LIST = 4096;

export function describeParts(sizes: number[]): Metadata {
  const runs: [size: number, count: number][] = [];
  for (const size of sizes) {
    if (runs.at(-1)?.[0] === size) runs.at(-1)![1]++;
    else runs.push([size, 1]);
  }
  const list = runs.map((run) => run.join('*')).join(',');
  return list.length <= LONGEST_LIST ? { [PART_SIZES]: list } : {};
}

/** Only an object from a multipart upload has a `count`. There are no `sizes` if their list was too long to keep. */
export function partSizesOf({ metadata = {}, size }: Value): { count?: number; sizes?: number[] } {
  const count = Number(/-(\d{1,5})$/.exec(metadata.etag ?? '')?.[1]);
  const list = metadata[PART_SIZES];
  if (list === undefined) return count > 1 ? { count } : { sizes: [size] };
  // An import may have brought any text.
  const sizes: number[] = [];
  for (const [, each, times] of list.matchAll(/(\d+)\*(\d+)/g)) {
    for (let i = 0; i < Number(times) && sizes.length < MOST_PARTS; i++) sizes.push(Number(each));
  }
  return sizes.reduce((sum, each) => sum + each, 0) === size ? { count: sizes.length, sizes } : { sizes: [size] };
}

// Finds the parts of a sparse file that hold data, so that its holes are neither read nor stored.
import { spawnSync } from 'node:child_process';
import type { BigIntStats } from 'node:fs';
import type { Extent } from './entry.js';

/** Fewer bytes of holes are not worth a process. */
const FEWEST_HOLE_BYTES = 1024 * 1024;
/** The map of so many fits the mebibyte that tar programs allow a header. */
const MOST_EXTENTS = 30_000;
const MAP_BYTES = 32 * 1024 * 1024;
const [SEEK_DATA, SEEK_HOLE] = process.platform === 'darwin' ? [4, 3] : [3, 4];
/** Node has no `lseek`. Perl has, and is part of nearly every Unix. ENXIO says that no data follows. */
const PRINT_MAP = `$end = 0;
  while ($start = sysseek(STDIN, $end, ${SEEK_DATA})) {
    $end = sysseek(STDIN, $start, ${SEEK_HOLE}) or exit 1;
    printf "%d %d\\n", $start, $end;
  }
  exit($! == 6 ? 0 : 1)`;

export function mayBeSparse({ size, blocks }: BigIntStats): boolean {
  return size - blocks * 512n >= FEWEST_HOLE_BYTES;
}

/** Whether this machine can tell where holes are. */
export function canFindHoles(): boolean {
  return spawnSync('perl', ['-e', '1'], { stdio: 'ignore' }).status === 0;
}

/** Gives the data among the first `size` bytes of an open file, or `undefined` if the system does not tell. */
export function dataExtentsOf(descriptor: number, size: number): Extent[] | undefined {
  const { status, stdout } = spawnSync('perl', ['-e', PRINT_MAP], {
    stdio: [descriptor, 'pipe', 'ignore'],
    encoding: 'latin1',
    maxBuffer: MAP_BYTES,
  });
  if (status !== 0) return undefined;
  let extents = [...stdout.matchAll(/(\d+) (\d+)/g)]
    .map(([, start, end]) => ({ start: Number(start), end: Math.min(Number(end), size) }))
    .filter(({ start, end }) => start < end);
  for (let gap = 4096; extents.length > MOST_EXTENTS; gap *= 2) extents = joined(extents, gap);
  return bytesIn(extents) < size ? extents : undefined;
}

export function bytesIn(extents: readonly Extent[]): number {
  return extents.reduce((sum, { start, end }) => sum + end - start, 0);
}

/** Counts holes of up to `gap` bytes as data. */
function joined(extents: readonly Extent[], gap: number): Extent[] {
  const fewer: Extent[] = [];
  for (const { start, end } of extents) {
    const last = fewer.at(-1);
    if (last && start - last.end <= gap) last.end = end;
    else fewer.push({ start, end });
  }
  return fewer;
}

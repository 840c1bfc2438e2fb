import { lstatSync, readdirSync, readFileSync, statfsSync, statSync, type BigIntStats } from 'node:fs';
import { basename } from 'node:path';
import { codeOf } from '../../../runtime/errors.js';
import { bytesOf, LOST_AND_FOUND, type BytePath } from './entry.js';
import type { IsExcluded } from './exclusions.js';

export type Found =
  /** `skipped` says what it is, if it does not belong in a backup. `mounted` is set for a mount point. */
  | { path: BytePath; stats: BigIntStats; skipped?: string; mounted?: 'empty disk' | 'disk' }
  | { path: BytePath; stats?: undefined; error: unknown };

/** These are the types of /proc and /sys, whose files the kernel makes up. */
const KERNEL_FILE_SYSTEMS = [0x9fa0, 0x62656572];
const NODE_FOLDER = "a node's data folder, which holds the backups themselves";

/**
 * Yields what is under `root`, each folder before its contents and names in byte order. It follows no link, and looks at
 * each name only when that is asked for. It throws only if `root` itself cannot be listed.
 */
export function* walk(root: BytePath, isExcluded: IsExcluded): Generator<Found> {
  const locate = (path: BytePath): Buffer => bytesOf(`${root}/${path}`);
  const list = (folder: BytePath): BytePath[] => readdirSync(locate(folder), 'latin1').sort().reverse();
  const { dev } = statSync(locate(''), { bigint: true });
  const stack = list('').map((path) => ({ path, parentDev: dev }));
  for (let next; (next = stack.pop());) {
    const { path, parentDev } = next;
    if (isExcluded(path, false)) continue;
    let stats: BigIntStats | undefined;
    try {
      stats = lstatSync(locate(path), { bigint: true });
      if (!stats.isDirectory()) yield { path, stats, skipped: specialKindOf(stats) };
      else if (!isExcluded(path, true)) {
        const isKernel = stats.dev !== dev && KERNEL_FILE_SYSTEMS.includes(statfsSync(locate(path)).type);
        const names = isKernel ? [] : list(path);
        const skipped = isNodeFolder(`${root}/${path}`, names) ? NODE_FOLDER : undefined;
        const disk = names.length > 0 && !skipped ? 'disk' : 'empty disk';
        yield { path, stats, skipped, mounted: stats.dev === parentDev ? undefined : disk };
        if (!skipped) for (const name of names) stack.push({ path: `${path}/${name}`, parentDev: stats.dev });
      }
    } catch (error) {
      // Only root may look into a disk's lost+found. No backup of a mount point by anyone else would be complete.
      if (codeOf(error) === 'EACCES' && stats?.uid === 0n && basename(path) === LOST_AND_FOUND) continue;
      yield { path, error };
    }
  }
}

function specialKindOf(stats: BigIntStats): string | undefined {
  if (stats.isFile() || stats.isSymbolicLink()) return undefined;
  return stats.isSocket() ? 'a socket' : stats.isFIFO() ? 'a named pipe' : 'a device';
}

/** A backup that took in the folder of a node or a LAN peer would hold the previous one, and double each time. */
function isNodeFolder(folder: BytePath, names: readonly BytePath[]): boolean {
  const has = (...wanted: string[]): boolean => wanted.every((name) => names.includes(name));
  if (/\/peer-\d+$/.test(folder)) return has('ledger', 'chunks');
  if (!has('FORMAT', 'current')) return false;
  const format = bytesOf(`${folder}/FORMAT`);
  const stats = lstatSync(format);
  return stats.isFile() && stats.size < 100 && readFileSync(format).includes('ringstore data ');
}

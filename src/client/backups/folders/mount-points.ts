import { hash } from 'node:crypto';
import { lstatSync } from 'node:fs';
import { MOST_MOUNTS } from '../../../protocol/backup-chunks.js';
import { StoreError } from '../../../runtime/errors.js';
import { bytePathOf, bytesOf, shown, type BytePath } from './entry.js';

/**
 * The disks that are mounted inside a folder. One that is not mounted leaves a folder that looks merely empty, and after
 * two such backups its files would be in none. So each backup records its mount points, and the next looks for them.
 */
export class MountPoints {
  readonly #devices = new Map<BytePath, bigint>();

  constructor(
    private readonly folder: string,
    /** The tags of the backup that is being replaced. */
    private readonly expected: readonly string[] = [],
  ) {}

  get tags(): string[] {
    return [...this.#devices.keys()].map(tagOf);
  }

  /** Takes note of a sub-folder, and throws if it should have a disk mounted on it. */
  visit(path: BytePath, device: bigint, mounted: 'empty disk' | 'disk' | undefined): void {
    if (mounted === 'disk' && this.#devices.size < MOST_MOUNTS) this.#devices.set(path, device);
    if (mounted || this.expected.length === 0 || !this.expected.includes(tagOf(path))) return;
    throw new StoreError(
      'NOT_ALLOWED',
      `${shown(path, this.folder)} had a disk mounted on it at the last backup and has none now, so that backup stays. ` +
        'Mount the disk. If it is gone for good, use --force.',
    );
  }

  /** Throws if a path that has vanished was on a disk that has been unmounted, and so was not deleted. */
  checkVanished(vanished: BytePath): void {
    for (const [path, device] of this.#devices) {
      if (!vanished.startsWith(`${path}/`)) continue;
      const now = lstatSync(bytesOf(`${bytePathOf(this.folder)}/${path}`), { bigint: true, throwIfNoEntry: false });
      if (!now || now.dev === device) continue;
      const problem = `The disk at ${shown(path, this.folder)} was unmounted meanwhile, so no backup was made`;
      throw new StoreError('LOCAL_FILE', `${problem}. Mount it, or exclude it.`);
    }
  }
}

function tagOf(path: BytePath): string {
  return hash('sha256', bytesOf(path)).slice(0, 16);
}

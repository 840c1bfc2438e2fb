// Which backups of a name stay. A folder or a pipe can look whole when it is not, as when a disk was not mounted or a
// producer died. So the backup that one replaces is kept, and one that is much smaller is refused. A file is treated so
// when it may have been cut short.
import type { FileDescription } from '../../../protocol/backup-chunks.js';
import type { BackupSummary } from '../../../protocol/backup-reports.js';
import { StoreError } from '../../../runtime/errors.js';
import { counted } from '../../../runtime/text.js';

export const KEPT_MARK = '~';
/** Dumps, archives and databases begin with a magic number, which a file that was cut short still has. */
const MAGIC_BYTES = 4;
/** What a failed dump leaves in the place of its output, such as an error message, is no longer than this. */
const MESSAGE_BYTES = 4096;

/** Picks from the finished backups of one name, oldest first. No record marks the kept one, so none can race. */
export function retained(finished: readonly BackupSummary[]): Partial<Record<'current' | 'kept', BackupSummary>> {
  const current = finished.at(-1);
  return { current, kept: current?.kind || current?.keepsPrevious ? finished.at(-2) : undefined };
}

/** Lists what is retained of each name. A kept backup gets as many marks as it takes to reach a name that is free. */
export function listRetained(finishedByName: ReadonlyMap<string, readonly BackupSummary[]>): BackupSummary[] {
  const listed = new Map<string, BackupSummary>();
  for (const [keptFor, finished] of [...finishedByName].sort(([a], [b]) => b.length - a.length)) {
    const { current, kept } = retained(finished);
    if (current) listed.set(keptFor, current);
    let name = keptFor + KEPT_MARK;
    while (listed.has(name)) name += KEPT_MARK;
    if (kept) listed.set(name, { ...kept, name, keptFor });
  }
  return [...listed.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Whether the sizes alone show that a file is not the whole successor of the present backup. */
export function isRemnant({ size }: FileDescription, present: BackupSummary): boolean {
  return present.kind !== undefined || size === 0 || (size <= MESSAGE_BYTES && size * 100 < present.size);
}

/** Takes the first bytes of two files. Those that cannot be read may well be alike. */
export function beginAlike(a: Buffer | undefined, b: Buffer | undefined): boolean {
  if (!a || !b) return true;
  const length = Math.min(MAGIC_BYTES, a.length, b.length);
  return a.subarray(0, length).equals(b.subarray(0, length));
}

/** Refuses a backup with less than half the files or bytes of the one that it would replace. */
export function refuseIfShrunk(next: FileDescription & { files?: number }, present: BackupSummary): void {
  const refuse = (has: string, had: number): never => {
    throw new StoreError(
      'NOT_ALLOWED',
      `This backup has ${has} and the present one has ${had}, so the present one stays. Check that the source is ` +
        'whole, and its disk mounted. If it has really shrunk, use --force.',
    );
  };
  if (next.files !== undefined && present.files !== undefined && next.files * 2 < present.files) {
    refuse(counted(next.files, 'file'), present.files);
  }
  if (next.size * 2 < present.size) refuse(counted(next.size, 'byte'), present.size);
}

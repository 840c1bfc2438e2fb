// Which backups of a name stay. A folder or a pipe can look whole when it is not, as when a disk was not mounted or a
// producer died. So the backup that one replaces is kept, and one that is much smaller is refused.
import type { FileDescription } from '../../../protocol/backup-chunks.js';
import type { BackupSummary } from '../../../protocol/backup-reports.js';
import { StoreError } from '../../../runtime/errors.js';
import { counted } from '../../../runtime/text.js';

export const KEPT_MARK = '~';

/** Picks from the finished backups of one name, oldest first. No record marks the kept one, so none can race. */
export function retained(finished: readonly BackupSummary[]): Partial<Record<'current' | 'kept', BackupSummary>> {
  const current = finished.at(-1);
  return { current, kept: current?.kind && finished.at(-2) };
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

/**
 * Refuses a backup with less than half the files or bytes of the one that it would replace. A file that replaces a file
 * may shrink, as files do, but not to nothing: that is what `dump > file` leaves when the dump fails.
 */
export function refuseIfShrunk(next: FileDescription & { files?: number }, present: BackupSummary): void {
  if (!next.kind && !present.kind && next.size > 0) return;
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

// What a node tells clients about backups. Scripts rely on these JSON fields: add, never rename.
import { CHUNK_BYTES, type FileDescription, type Run } from './backup-chunks.js';

export interface BackupSummary extends FileDescription {
  id: string;
  /** The node where it was begun. Records have the name of its entry, and clients get its present address. */
  home: string;
  /** This is set for an incomplete backup of a folder, to the number of files that could not be read whole. */
  missed?: number;
  /** A folder has so many files and links. Backups of version 1.1.0 do not say. */
  files?: number;
  /** A tag for each mount point inside a folder, by which the next backup notices a disk that is not mounted. */
  mounts?: readonly string[];
  /** The backup that this file replaced is kept, as this one may be cut short, or began with too few copies. */
  keepsPrevious?: boolean;
  /** This is set for a backup that was replaced and kept, to the name that it had until then. */
  keptFor?: string;
}

/** A line of the listing. A LAN peer knows neither the time nor the copies. */
export interface ListedBackup extends BackupSummary {
  /** When the backup was begun, in milliseconds since 1970. */
  madeAt?: number;
  /** The lowest number of copies that any chunk has on the nodes that answer. At 0 it cannot be restored now. */
  copies?: number;
}

/** How all of the cluster's backups stand, as one node last counted. Only copies on nodes that answer count. */
export interface BackupHealth {
  total: number;
  /** So many backups have a chunk with fewer copies than their degree. That includes the unrestorable ones. */
  belowDegree: number;
  /** So many have a chunk with no copy. */
  unrestorable: number;
  chunksBelowDegree: number;
  /** In milliseconds since 1970. */
  checkedAt: number;
}

/** What the holders of one run found when they read it back. */
export interface RunCheck {
  copies: number;
  /** This can be true with no good copy, if damaged ones can be pieced together. */
  restorable: boolean;
  damaged: string[];
  unreachable: string[];
}

export interface BackupOutcome {
  id: string;
  /** This is the lowest number of copies that any chunk has, and is at least 1. */
  degree: number;
  /** This is set if the degree is lower than was asked for, or the backup is incomplete. */
  warning: string | null;
  /** The client sets this for an incomplete backup, as in `BackupSummary`. */
  missed?: number;
}

export interface ReclaimOutcome {
  capacity: number;
  used: number;
  /** Set if chunks fell below their degree, or were lost by force. */
  warning: string | null;
}

/** Consecutive chunks with the same number of known copies. */
export interface Span extends Run {
  readonly degree: number;
}

/** The backup part of `state` as it travels: in spans, so that its size does not follow the number of chunks. */
export interface BackupState {
  capacity: number | null;
  used: number;
  /** These backups were begun on this node. */
  files: { name: string; id: string; degree: number; spans: Span[] }[];
  /** This node holds chunks of these backups. */
  held: { id: string; spans: Span[] }[];
}

/** Holds the same facts as `BackupState`, chunk by chunk. */
export interface BackupReport {
  /** This is the limit in bytes, or null if there is none. */
  capacity: number | null;
  used: number;
  files: { name: string; id: string; degree: number; chunks: { no: number; degree: number }[] }[];
  chunks: { fileId: string; no: number; size: number; degree: number }[];
}

/** Joins neighbours that have the same degree. `runs` are in order. */
export function spansOf(runs: Iterable<Run>, degreeOf: (run: Run) => number): Span[] {
  const spans: { first: number; count: number; size: number; degree: number }[] = [];
  for (const run of runs) {
    const { first, count, size } = run;
    const degree = degreeOf(run);
    const last = spans.at(-1);
    if (last?.degree === degree && last.first + last.count === first && last.size === last.count * CHUNK_BYTES) {
      last.count += count;
      last.size += size;
    } else {
      spans.push({ first, count, size, degree });
    }
  }
  return spans;
}

export function backupReportOf({ capacity, used, files, held }: BackupState): BackupReport {
  return {
    capacity,
    used,
    files: files.map(({ spans, ...file }) => {
      return { ...file, chunks: spans.flatMap(singleChunks).map(({ first, degree }) => ({ no: first, degree })) };
    }),
    chunks: held.flatMap(({ id, spans }) =>
      spans.flatMap(singleChunks).map(({ first, size, degree }) => ({ fileId: id, no: first, size, degree })),
    ),
  };
}

export function singleChunks({ first, count, size, degree }: Span): Span[] {
  return Array.from({ length: count }, (_, i) => {
    return { first: first + i, count: 1, size: Math.min(CHUNK_BYTES, size - i * CHUNK_BYTES), degree };
  });
}

/** Returns text such as `0-15, 48, 64-79 and 3 more ranges`. `runs` must be in order. */
export function describeChunks(runs: readonly Run[], mostRanges = 6): string {
  const spans = spansOf(runs, () => 0);
  const ranges = spans.map(({ first, count }) => (count === 1 ? `${first}` : `${first}-${first + count - 1}`));
  const more = ranges.length - mostRanges;
  return ranges.slice(0, mostRanges).join(', ') + (more > 0 ? ` and ${more} more ranges` : '');
}

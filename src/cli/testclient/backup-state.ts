import { singleChunks, type BackupState, type ListedBackup, type Span } from '../../protocol/backup-reports.js';
import { formatBytes } from './progress.js';

/** Longer lists are summed up unless --verbose is given. */
const LISTED = 8;

/** The backup rows of `testclient state`: each a label and its lines. */
export function backupRows({ capacity, used, files, held }: BackupState, verbose: boolean): [string, ...string[]][] {
  const limited = <T>(items: T[], describe: (item: T) => string[]): string[] =>
    verbose || items.length <= LISTED
      ? items.flatMap(describe)
      : [...items.slice(0, LISTED).flatMap(describe), `and ${items.length - LISTED} more files (--verbose lists all)`];
  const chunkLines = (spans: Span[]): string[] => {
    if (verbose) return spans.flatMap(singleChunks).map(describeSpan);
    return spans.length <= LISTED ? spans.map(describeSpan) : [summary(spans)];
  };
  return [
    ['chunk space', `${kB(used)} used, ${capacity === null ? 'no limit' : `limit ${kB(capacity)}`}`],
    [
      'backed up',
      ...limited(files, ({ name, id, degree, spans }) => [
        oneLine(name),
        `  id ${id}, desired degree ${degree}`,
        ...chunkLines(spans),
      ]),
    ],
    ['chunks held', ...limited(held, ({ id, spans }) => [`of ${id}`, ...chunkLines(spans)])],
  ];
}

/** A line of `testclient backups`. */
export function describeBackup(backup: ListedBackup, verbose = false): string {
  const { id, madeAt, size, copies, degree, name, kind, missed, keptFor } = backup;
  const notes = [
    kind === 'folder' && 'folder',
    missed && 'incomplete',
    keptFor && 'previous',
    copies === 0 && 'cannot be restored',
  ].filter(Boolean);
  const columns = [
    verbose && id,
    madeAt !== undefined && `${new Date(madeAt).toISOString().slice(0, 16)}Z`,
    formatBytes(size).padStart(9),
    copies === undefined ? `degree ${degree}` : `${copies} of ${degree} copies`,
    oneLine(name),
    notes.length > 0 && `(${notes.join(', ')})`,
  ];
  return columns.filter(Boolean).join('  ');
}

/** A name with a line break or the like in it is quoted, so that it cannot pass for further lines. */
export function oneLine(name: string): string {
  return /\p{Cc}/u.test(name) ? JSON.stringify(name) : name;
}

function describeSpan({ first, count, size, degree }: Span): string {
  return `  ${count === 1 ? `chunk ${first}` : `chunks ${first}-${first + count - 1}`}: ${kB(size)}, degree ${degree}`;
}

function summary(spans: Span[]): string {
  const byDegree = new Map<number, number>();
  for (const { degree, count } of spans) byDegree.set(degree, (byDegree.get(degree) ?? 0) + count);
  const counts = [...byDegree]
    .sort(([a], [b]) => a - b)
    .map(([degree, count]) => `${count} chunks at degree ${degree}`);
  return `  ${counts.join(', ')}: ${kB(spans.reduce((sum, { size }) => sum + size, 0))}`;
}

function kB(bytes: number): string {
  return `${bytes / 1000} kB`;
}

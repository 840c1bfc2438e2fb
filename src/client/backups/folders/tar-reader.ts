import { extract as createExtract, type Extract, type Header } from 'tar-stream';
import { messageOf, StoreError } from '../../../runtime/errors.js';
import type { LostRun } from '../download.js';
import {
  bytePathOf,
  COMMENTS,
  FORMAT,
  padded,
  shown,
  type BytePath,
  type Entry,
  type Extent,
  type Fault,
} from './entry.js';
import { Gaps } from './gaps.js';
import { LostContent } from './losses.js';
import { bytesIn } from './sparse.js';

/** Yields a tar stream. It may put anything in the place of bytes that lie before the offset `skipsTo()`. */
export type TarBytes = (skipsTo: () => number) => AsyncIterable<Buffer | LostRun> | Iterable<Buffer>;

interface ReadHeader extends Header {
  /** The entry's content begins here. */
  byteOffset: number;
  pax: Partial<Record<string, string>> | null;
}

const TYPES: Partial<Record<string, Entry['type']>> = {
  file: 'file',
  directory: 'folder',
  symlink: 'link',
  link: 'hard link',
};
const REPORT: Entry = { path: '', type: 'folder', mode: 0o700, mtimeNs: 0n, uid: 0, gid: 0, size: 0 };
/** Windows also parts a path at a backslash, and takes what follows a colon for a hidden stream. */
const FORBIDDEN = process.platform === 'win32' ? /[\0\\:]/ : /\0/;

/**
 * Decodes a tar stream, and skips the content that the caller does not read. Anyone who may back up can store any bytes
 * as a folder, so a path that leads out of the folder is refused here.
 * Lost runs are reported by an entry with a `gap`, or by a file's content, and the reading goes on after them.
 */
export async function* readTar(bytes: TarBytes, backup: { id?: string; missed?: number } = {}): AsyncGenerator<Entry> {
  const extract = createExtract({ filenameEncoding: 'latin1' } as object);
  const gaps = new Gaps(backup.id);
  let skipsTo = 0;
  let previous: Entry | undefined;
  const feeding = feed(gaps.filled(bytes(() => skipsTo)), extract).catch((error: unknown) =>
    extract.destroy(error as Error),
  );
  function* reportGap(next?: BytePath): Generator<Entry> {
    const path = previous?.path ?? '';
    // The entry that calls the file torn may be among the lost ones.
    if (backup.missed && previous?.type === 'file') yield { ...REPORT, fault: { kind: 'torn', path } };
    yield { ...REPORT, gap: { previous: path, next } };
  }
  try {
    for await (const source of extract) {
      const header = source.header as ReadHeader;
      const entry = entryOf(header, previous?.path ?? '');
      const [start, end] = [header.byteOffset, header.byteOffset + (entry.type === 'file' ? header.size : 0)];
      const followsGap = gaps.touch(gaps.entryEnd, start);
      if (followsGap && entry.fault) {
        // It names no path by which the gap could be told, and a torn file before it is lost anyway.
        source.resume();
        continue;
      }
      gaps.entryEnd = padded(end);
      if (followsGap) yield* reportGap(entry.path);
      if (!entry.fault) previous = entry;
      let isRead = false;
      async function* content(): AsyncGenerator<Buffer> {
        isRead = true;
        let at = start;
        try {
          // Leaving the loop would end the whole stream.
          for await (const piece of source as AsyncIterable<Buffer>) {
            if (gaps.touch(start, (at += piece.length))) skipsTo = end;
            else yield piece;
          }
        } catch (error) {
          throw damaged(error);
        }
        if (gaps.touch(start, end)) throw new LostContent(entry.path, gaps.cause);
      }
      yield entry.type === 'file' ? { ...entry, content: content() } : entry;
      if (isRead) continue;
      skipsTo = end;
      source.resume();
    }
    if (gaps.cause && !previous) throw gaps.cause as Error;
    if (gaps.touch(gaps.entryEnd)) yield* reportGap();
  } catch (error) {
    throw damaged(error);
  } finally {
    extract.destroy();
    await feeding;
  }
}

async function feed(pieces: AsyncIterable<Buffer>, extract: Extract): Promise<void> {
  let wake = (): void => {};
  extract.on('drain', () => wake()).on('close', () => wake());
  for await (const piece of pieces) {
    if (!extract.destroying && !extract.write(piece)) await new Promise<void>((resolve) => (wake = resolve));
    if (extract.destroying) return;
  }
  extract.end(undefined);
}

function entryOf(header: ReadHeader, previous: BytePath): Entry {
  const { name, linkname, size, mode, mtime, uid, gid, pax } = header;
  // The library decodes names from pax records as UTF-8, and the others byte by byte.
  const decoded = pax?.['GNU.sparse.name'] ?? pax?.path;
  const path = checkedPath(decoded ? bytePathOf(decoded) : name);
  const type = TYPES[header.type];
  const target = pax?.linkpath ? bytePathOf(linkname) : linkname;
  if (!type || (path === '' && type !== 'folder') || (type.endsWith('link') && !target)) throw foreign(path);
  const noted = (start: string): string | undefined =>
    pax?.comment?.startsWith(start) ? pax.comment.slice(start.length) : undefined;
  if (Number(noted(COMMENTS.format)) > FORMAT) {
    throw new StoreError('NOT_ALLOWED', 'A later version of ringstore made this backup. Upgrade to restore it.');
  }
  const entry: Entry = {
    ...{ path, type, mode: mode & 0o7777, uid: Number(pax?.uid ?? uid), gid: Number(pax?.gid ?? gid) },
    size: type === 'file' ? size : 0,
    mtimeNs: nanosecondsOf(pax?.mtime) ?? BigInt(mtime.getTime() || 0) * 1_000_000n,
  };
  if (type === 'link') return { ...entry, target };
  if (type === 'hard link') return { ...entry, target: checkedPath(target), size: Number(noted(COMMENTS.size)) || 0 };
  if (type === 'file') return pax?.['GNU.sparse.map'] ? { ...entry, ...holesOf(header, path) } : entry;
  const leftOut = noted(COMMENTS.leftOut);
  let fault: Fault | undefined;
  if (leftOut) fault = { kind: 'left out', path: Buffer.from(leftOut, 'hex').toString('latin1') };
  else if (pax?.comment === COMMENTS.torn) fault = { kind: 'torn', path: previous };
  return fault ? { ...entry, fault } : entry;
}

function holesOf({ pax, size: dataBytes }: ReadHeader, path: BytePath): { size: number; extents: Extent[] } {
  const size = Number(pax!['GNU.sparse.size']);
  const extents = [...pax!['GNU.sparse.map']!.matchAll(/(\d+),(\d+)/g)]
    .map(([, start, length]) => ({ start: Number(start), end: Number(start) + Number(length) }))
    .filter(({ start, end }) => start < end);
  const isInOrder = extents.every(({ end }, at) => end <= (extents[at + 1]?.start ?? size));
  if (!Number.isSafeInteger(size) || size < 0 || !isInOrder || bytesIn(extents) !== dataBytes) throw foreign(path);
  return { size, extents };
}

function foreign(path: BytePath): StoreError {
  return refusal(`holds ${shown(path)} in a form that ringstore does not write`);
}

function checkedPath(name: BytePath): BytePath {
  const names = name.split('/').filter((one) => one !== '' && one !== '.');
  if (name.startsWith('/') || names.includes('..') || FORBIDDEN.test(name)) {
    throw refusal(`holds the path ${shown(name)}, which may lead out of its folder`);
  }
  return names.join('/');
}

function nanosecondsOf(seconds = ''): bigint | undefined {
  const [, whole, fraction = ''] = /^(-?\d{1,12})(?:\.(\d*))?$/.exec(seconds) ?? [];
  return whole === undefined ? undefined : BigInt(whole + fraction.padEnd(9, '0').slice(0, 9));
}

export function refusal(fault: string, cause?: unknown): StoreError {
  return new StoreError('DAMAGED', `The backup ${fault}. To look at its bytes, restore it with -o - and no --only.`, {
    cause,
  });
}

function damaged(cause: unknown): StoreError {
  return cause instanceof StoreError ? cause : refusal(`is not a sound tar stream (${messageOf(cause)})`, cause);
}

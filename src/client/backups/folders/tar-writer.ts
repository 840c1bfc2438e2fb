import { isUtf8 } from 'node:buffer';
import { constants } from 'node:fs';
import { pack as createPack, type Header, type Pack } from 'tar-stream';
import { RUN_BYTES } from '../../../protocol/backup-chunks.js';
import {
  BLOCK_BYTES,
  bytesOf,
  COMMENTS,
  FORMAT,
  padded,
  secondsOf,
  type BytePath,
  type Entry,
  type Extent,
} from './entry.js';
import { markOf } from './gaps.js';
import { bytesIn } from './sparse.js';

/** A plain header has room for ids up to this one. */
const HIGHEST_PLAIN_ID = 0o777777;
/** Headers and small files gather to this size, since each piece that is handed on costs several promises. */
const PIECE_BYTES = 64 * 1024;
const TYPES = { file: 'file', folder: 'directory', link: 'symlink', 'hard link': 'link' } as const;

/** An entry takes this much of the stream, unless its path is very long. */
export function packedSizeOf(size: number): number {
  return 3 * BLOCK_BYTES + padded(size);
}

/**
 * Encodes entries in the pax format. It takes an entry, or a piece of one, only when the earlier bytes have been taken.
 * With a backup's `id`, the stream has the marks by which a reader gets past a lost run.
 */
export async function* packTar(entries: AsyncIterable<Entry>, id?: string): AsyncGenerator<Buffer> {
  const pack = createPack();
  const ready: Buffer[] = [];
  let readyBytes = 0;
  let [takenBytes, markedRun] = [0, 0];
  pack.on('data', (piece) => {
    ready.push(piece as Buffer);
    readyBytes += (piece as Buffer).length;
  });
  const take = (): Buffer => {
    takenBytes += readyBytes;
    readyBytes = 0;
    return ready.length === 1 ? ready.pop()! : Buffer.concat(ready.splice(0));
  };
  // A failure also reaches the callback of its entry.
  pack.on('error', () => {});
  try {
    for await (const entry of entries) {
      const run = Math.floor((takenBytes + readyBytes) / RUN_BYTES);
      if (id !== undefined && run > markedRun) pack.push(recordOf('pax_global_header', 'g', markOf(id)));
      markedRun = run;
      const header = headerOf(entry, pack);
      let settle!: (failure?: Error | null) => void;
      const written = new Promise<Error | null | undefined>((resolve) => (settle = resolve));
      const sink = pack.entry(header, settle).on('error', () => {});
      for await (const piece of entry.content ?? []) {
        sink.write(piece);
        if (readyBytes >= PIECE_BYTES) yield take();
      }
      sink.end(undefined);
      const failure = await written;
      if (failure) throw failure;
      if (readyBytes >= PIECE_BYTES) yield take();
    }
    await new Promise<void>((resolve, reject) => pack.on('end', resolve).on('error', reject).finalize());
    yield take();
  } finally {
    pack.destroy();
  }
}

function headerOf(entry: Entry, pack: Pack): Partial<Header> & { name: string } {
  const { path, type, size, uid, gid, mtimeNs, target, extents } = entry;
  const pax: Record<string, string | number> = { mtime: secondsOf(mtimeNs) };
  if (Math.max(uid, gid) > HIGHEST_PLAIN_ID) Object.assign(pax, { uid, gid });
  const comment = commentOn(entry);
  if (comment) pax.comment = comment;
  let name = nameFor(type === 'folder' ? `${path || '.'}/` : path, 'L', pack);
  if (extents) {
    Object.assign(pax, sparseRecords(extents, size), name && { 'GNU.sparse.name': name });
    // A program that knows nothing of holes must not put the bare data under the file's own name.
    name &&= name.replace(/[^/]+$/, 'GNUSparseFile.0/$&');
  }
  return {
    name,
    linkname: target && nameFor(target, 'K', pack),
    type: TYPES[type],
    // The library takes a mode of 0 for none. It drops the further bit.
    mode: entry.mode | constants.S_IFREG,
    mtime: new Date(Number(mtimeNs / 1_000_000n)),
    size: type !== 'file' ? 0 : extents ? bytesIn(extents) : size,
    uid,
    gid,
    pax,
  };
}

function commentOn({ path, type, size, fault }: Entry): string | undefined {
  if (fault) return fault.kind === 'torn' ? COMMENTS.torn : COMMENTS.leftOut + bytesOf(fault.path).toString('hex');
  if (type === 'hard link') return COMMENTS.size + size;
  return path === '' ? COMMENTS.format + FORMAT : undefined;
}

/** This is GNU's sparse format 0.1. It marks a hole at the end by an empty extent. */
function sparseRecords(extents: Extent[], size: number): Record<string, string | number> {
  const all = extents.at(-1)?.end === size ? extents : [...extents, { start: size, end: size }];
  const map = all.flatMap(({ start, end }) => [start, end - start]).join();
  return { 'GNU.sparse.size': size, 'GNU.sparse.numblocks': all.length, 'GNU.sparse.map': map };
}

/** The library writes names as UTF-8. Any other goes ahead in a GNU long-name record, and the library is given none. */
function nameFor(path: BytePath, flag: 'L' | 'K', pack: Pack): string {
  const bytes = bytesOf(path);
  if (isUtf8(bytes)) return bytes.toString();
  pack.push(recordOf('././@LongLink', flag, Buffer.concat([bytes, Buffer.of(0)])));
  return '';
}

/** Makes a header of a kind that the library does not write, with its body. */
function recordOf(name: string, flag: 'L' | 'K' | 'g', body: Buffer): Buffer {
  const size = body.length;
  const record = Buffer.alloc(BLOCK_BYTES + padded(size));
  const octal = (value: number, digits: number): string => `${value.toString(8).padStart(digits, '0')}\0`;
  record.write(name);
  // The fields are mode, owner, group, size, time, a blank checksum and the type.
  record.write(
    [octal(0o644, 7), octal(0, 7), octal(0, 7), octal(size, 11), octal(0, 11), ' '.repeat(8), flag].join(''),
    100,
  );
  record.write(flag === 'g' ? 'ustar\u000000' : 'ustar  ', 257);
  const checksum = record.reduce((sum, byte) => sum + byte);
  record.write(octal(checksum, 6), 148);
  body.copy(record, BLOCK_BYTES);
  return record;
}

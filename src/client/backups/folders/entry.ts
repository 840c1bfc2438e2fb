// A folder's backup is a tar stream of entries. `FolderSource` reads them from the disk and `packTar` encodes them.
// `readTar` decodes them again, `Selection` picks those that the user wants, and `writeFolder` puts them on the disk.
import { decodeLosslessly } from '../../../runtime/text.js';

/** A path with one character for each of its bytes, so that names that are not UTF-8 survive. */
export type BytePath = string;

export interface Entry {
  /** The path is relative to the folder that was backed up, whose own path is empty. */
  path: BytePath;
  type: 'file' | 'folder' | 'link' | 'hard link';
  mode: number;
  mtimeNs: bigint;
  uid: number;
  gid: number;
  /** Only a file and a hard link have a size above 0. */
  size: number;
  /** A link has a target. That of a hard link is the path of an earlier file. */
  target?: BytePath;
  /** A sparse file has data only here, in order, and its content is just these bytes. */
  extents?: Extent[];
  /** A file's bytes can be read until the next entry is asked for. */
  content?: AsyncIterable<Buffer> | Iterable<Buffer>;
  /** The entry only reports this. It repeats the top folder, which other programs take no harm from. */
  fault?: Fault;
  /** The entry only reports that those between these two are lost. At the stream's end there is no `next`. */
  gap?: { previous: BytePath; next?: BytePath };
}

export interface Extent {
  start: number;
  end: number;
}

/** A file's header is on its way before the file turns out to be torn, so that fault directly follows the file. */
export interface Fault {
  kind: 'torn' | 'left out';
  path: BytePath;
}

/** What tar has no field for is in pax comments, which other programs ignore. */
export const COMMENTS = {
  /** On the top folder. Format 1 has no such comment, no hard links and no sparse files, and names nothing left out. */
  format: 'ringstore: format ',
  torn: 'ringstore: the previous file could not be read whole',
  /** The path follows, in hex. */
  leftOut: 'ringstore: left out ',
  /** On a hard link, before the size of its file. */
  size: 'ringstore: size ',
  /** In a global header, before the backup's id. */
  backup: 'ringstore: backup ',
};
export const FORMAT = 2;

export const BLOCK_BYTES = 512;
export const padded = (size: number): number => Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES;

/** A new file system has this folder, and is empty all the same. */
export const LOST_AND_FOUND = 'lost+found';

export type OnWarning = (message: string) => void;

export const bytesOf = (path: BytePath): Buffer => Buffer.from(path, 'latin1');
export const bytePathOf = (text: string): BytePath => Buffer.from(text).toString('latin1');

/** In a name that is not UTF-8, each byte beyond ASCII becomes one of U+DC80 to U+DCFF. */
export function textOf(path: BytePath): string {
  const names = path.split('/').map((name) => decodeLosslessly(bytesOf(name)));
  return names.join('/');
}

/** Spells control characters, and the bytes that `textOf` could not decode, as `\xNN`. */
export function escaped(text: string): string {
  return text.replace(
    /[\p{Cc}\udc80-\udcff]/gu,
    (one) => `\\x${(one.charCodeAt(0) & 0xff).toString(16).padStart(2, '0')}`,
  );
}

/** Names an entry in a message, under the folder as the user typed it. */
export function shown(path: BytePath, folder = ''): string {
  return `"${escaped(folder && path ? `${folder.replace(/\/+$/, '')}/${textOf(path)}` : folder + textOf(path))}"`;
}

/** Formats a time as seconds with nine decimals. */
export function secondsOf(ns: bigint): string {
  const digits = String(ns < 0n ? -ns : ns).padStart(10, '0');
  return `${ns < 0n ? '-' : ''}${digits.slice(0, -9)}.${digits.slice(-9)}`;
}

import { readlinkSync, statSync, type BigIntStats } from 'node:fs';
import { CHUNK_BYTES, MOST_CHUNKS } from '../../../protocol/backup-chunks.js';
import { codeOf, StoreError } from '../../../runtime/errors.js';
import { faultOf, localFileError } from '../../output/local-files.js';
import { bytePathOf, bytesOf, shown, type BytePath, type Entry, type Fault, type OnWarning } from './entry.js';
import { exclusionsOf, type IsExcluded } from './exclusions.js';
import { MountPoints } from './mount-points.js';
import { SourceFile } from './source-file.js';
import { canFindHoles, mayBeSparse } from './sparse.js';
import { packedSizeOf, packTar } from './tar-writer.js';
import { TimeSlice } from './time-slice.js';
import { walk, type Found } from './walk.js';

/** Measuring costs a tenth as much as backing up small files does, so it waits until a folder has proved this large. */
const MEASURE_AFTER_BYTES = 500_000_000;
/** The first names of so many files with hard links are remembered. The names of further ones are stored as copies. */
const MOST_LINKED_FILES = 1_000_000;
const HOLES_ADVICE = 'Its holes count as data, since it takes perl to find them. Install perl.';

export interface FolderOptions {
  exclude?: readonly string[];
  onWarning?: OnWarning;
}

/** A folder that is being backed up. A file that cannot be read whole is reported and counted, and the rest go on. */
export class FolderSource {
  /** So many files and folders were left out or torn. What is excluded, skipped or deleted meanwhile does not count. */
  missed = 0;
  /** So many files and links have been stored. */
  files = 0;
  readonly #root: BytePath;
  readonly #isExcluded: IsExcluded;
  readonly #slice = new TimeSlice();
  /** The name under which each file with hard links was stored, by `inodeOf`. */
  readonly #firstNames = new Map<string, BytePath>();
  #isMeasured = false;
  #canFindHoles: boolean | undefined;

  constructor(
    private readonly path: string,
    private readonly stats: BigIntStats,
    private readonly options: FolderOptions,
  ) {
    this.#root = bytePathOf(path);
    this.#isExcluded = exclusionsOf(options.exclude ?? [], path);
  }

  /** Estimates the size of the stream, and refuses a folder that is too large, which would otherwise fail hours later. */
  async measure(): Promise<number> {
    this.#isMeasured = true;
    const linked = new Set<string>();
    let total = packedSizeOf(0);
    let largest = { path: '', bytes: 0, isSparse: false };
    for (const { path, stats } of this.#walk()) {
      const inode = stats?.isFile() && inodeOf(stats);
      const bytes = !stats?.isFile() || (inode && linked.has(inode)) ? 0 : this.#dataBytesOf(path, stats);
      if (inode && linked.size < MOST_LINKED_FILES) linked.add(inode);
      if (bytes > largest.bytes) largest = { path, bytes, isSparse: mayBeSparse(stats!) };
      if ((total += packedSizeOf(bytes)) >= MOST_CHUNKS * CHUNK_BYTES) {
        const file = `${shown(largest.path, this.path)} has ${(largest.bytes / 1e9).toFixed(1)} GB`;
        const holes = largest.isSparse && !canFindHoles() ? ` ${HOLES_ADVICE}` : '';
        const advice = `Use --exclude, or back the folder up in parts.${holes}`;
        throw new StoreError(
          'TOO_LARGE',
          `A backup takes just under 64 GB, and this one is larger: ${file}. ${advice}`,
        );
      }
      if (this.#slice.isOver) await this.#slice.next();
    }
    return total;
  }

  pieces(mounts = new MountPoints(this.path), id?: string): AsyncIterable<Buffer> {
    return packTar(this.#entries(mounts), id);
  }

  async *#entries(mounts: MountPoints): AsyncGenerator<Entry> {
    yield entryOf('', 'folder', this.stats);
    let bytes = 0;
    for (const found of this.#walk()) {
      const { path, stats } = found;
      if (this.#slice.isOver) await this.#slice.next();
      if (!this.#isMeasured && (bytes += Number(stats?.size ?? 0)) > MEASURE_AFTER_BYTES) await this.measure();
      if (stats?.isDirectory()) mounts.visit(path, stats.dev, found.mounted);
      try {
        if (!stats) throw found.error;
        if (found.skipped) this.#warn(path, `is skipped, as it is ${found.skipped}`);
        else if (stats.isDirectory()) yield entryOf(path, 'folder', stats);
        else {
          if (stats.isFile()) yield* this.#file(path, stats);
          else yield { ...entryOf(path, 'link', stats), target: readlinkSync(this.#locate(path), 'latin1') };
          this.files++;
        }
      } catch (error) {
        const code = codeOf(error);
        const reason = code === 'ENAMETOOLONG' ? 'its path is longer than the system allows' : faultOf(error);
        if (code === 'ENOENT') mounts.checkVanished(path);
        if (code === 'ENOENT') this.#warn(path, 'is skipped, as it was deleted or moved during the backup');
        else yield this.#miss({ kind: 'left out', path }, `is left out: ${reason}`);
      }
    }
  }

  *#walk(): Generator<Found> {
    try {
      yield* walk(this.#root, this.#isExcluded);
      // Otherwise the files of a disk that was unmounted meanwhile would pass for deleted ones.
      if (statSync(this.path, { bigint: true }).dev !== this.stats.dev) throw new Error('its disk was unmounted');
    } catch (error) {
      throw localFileError(error, this.path, 'read');
    }
  }

  *#file(path: BytePath, stats: BigIntStats): Generator<Entry> {
    const target = this.#firstNames.get(inodeOf(stats) ?? '');
    if (target !== undefined) {
      yield { ...entryOf(path, 'hard link', stats), size: Number(stats.size), target };
      return;
    }
    const file = SourceFile.open(this.#locate(path));
    try {
      if (!file.extents && mayBeSparse(file.stats) && !(this.#canFindHoles ??= canFindHoles())) {
        this.#warn(path, `is stored and restored at its full size. ${HOLES_ADVICE.slice(0, -1)}`);
      }
      yield { ...entryOf(path, 'file', file.stats), size: file.size, extents: file.extents, content: file.pieces() };
    } finally {
      file.close();
    }
    const inode = inodeOf(file.stats);
    if (file.fault) yield this.#miss({ kind: 'torn', path }, `is damaged in the backup: ${file.fault}`);
    else if (inode && this.#firstNames.size < MOST_LINKED_FILES) this.#firstNames.set(inode, path);
  }

  #dataBytesOf(path: BytePath, stats: BigIntStats): number {
    if (!mayBeSparse(stats)) return Number(stats.size);
    try {
      const file = SourceFile.open(this.#locate(path));
      file.close();
      return file.dataBytes;
    } catch {
      // The backup itself reports a file that cannot be opened.
      return 0;
    }
  }

  #miss(fault: Fault, warning: string): Entry {
    this.missed++;
    this.#warn(fault.path, warning);
    return { ...entryOf('', 'folder', this.stats), fault };
  }

  #warn(path: BytePath, warning: string): void {
    this.options.onWarning?.(`${shown(path, this.path)} ${warning}.`);
  }

  #locate(path: BytePath): Buffer {
    return bytesOf(`${this.#root}/${path}`);
  }
}

function entryOf(path: BytePath, type: Entry['type'], { mode, mtimeNs, uid, gid }: BigIntStats): Entry {
  return { path, type, mode: Number(mode) & 0o7777, mtimeNs, uid: Number(uid), gid: Number(gid), size: 0 };
}

/** Tells files with several names apart. The time of birth does so when a deleted file's number is used again. */
function inodeOf({ nlink, dev, ino, birthtimeNs }: BigIntStats): string | undefined {
  return nlink > 1n ? `${dev} ${ino} ${birthtimeNs}` : undefined;
}

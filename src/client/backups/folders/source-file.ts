import { closeSync, constants, fstatSync, openSync, read, readSync, type BigIntStats } from 'node:fs';
import { isDeepStrictEqual, promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import { faultOf } from '../../output/local-files.js';
import { isUnchanged } from '../backup-source.js';
import type { Extent } from './entry.js';
import { bytesIn, dataExtentsOf, mayBeSparse } from './sparse.js';

/** A file up to this size is read in one synchronous call. */
const PIECE_BYTES = 512 * 1024;
/** Since it was looked at, the name may have become a link, or a pipe that would wait for a writer. */
const OPEN_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
const CHANGED = 'it changed while it was read';
const readAsync = promisify(read);

/** One file of a folder that is being backed up, at the size that it had when it was opened. */
export class SourceFile {
  readonly size: number;
  /** Only a sparse file has these. */
  readonly extents: Extent[] | undefined;
  /** So many bytes are not in a hole. */
  readonly dataBytes: number;
  /** After `pieces`, this says why they are not what the file held. */
  fault: string | undefined;

  private constructor(
    private readonly descriptor: number,
    readonly stats: BigIntStats,
  ) {
    this.size = Number(stats.size);
    this.extents = mayBeSparse(stats) ? dataExtentsOf(descriptor, this.size) : undefined;
    this.dataBytes = this.extents ? bytesIn(this.extents) : this.size;
  }

  static open(path: Buffer): SourceFile {
    const descriptor = openSync(path, OPEN_FLAGS);
    try {
      const stats = fstatSync(descriptor, { bigint: true });
      if (!stats.isFile()) throw new Error('it is no longer a file');
      return new SourceFile(descriptor, stats);
    } catch (error) {
      closeSync(descriptor);
      throw error;
    }
  }

  /** Gives exactly `dataBytes`, which the header has promised. What cannot be read comes as zeros. */
  pieces(): Iterable<Buffer> | AsyncIterable<Buffer> {
    if (this.extents || this.size >= PIECE_BYTES) return this.#readAndCheck();
    // One byte more shows a file that is longer than it says, as those under /proc are.
    const buffer = Buffer.allocUnsafe(this.size + 1);
    const count = readSync(this.descriptor, buffer, 0, buffer.length, 0);
    if (!isUnchanged(this.stats, this.#statsNow())) return this.#readAndCheck();
    if (count !== this.size) throw new Error('it does not have the size that it claims');
    return [buffer.subarray(0, count)];
  }

  close(): void {
    closeSync(this.descriptor);
  }

  /** Times cannot tell a log that grew from a file that was rewritten. A second reading can. */
  async *#readAndCheck(): AsyncGenerator<Buffer> {
    let [checksum, again] = [0, 0];
    for await (const piece of this.#read()) {
      checksum = crc32(piece, checksum);
      yield piece;
    }
    try {
      if (this.fault || isUnchanged(this.stats, this.#statsNow())) return;
      for await (const piece of this.#read()) again = crc32(piece, again);
      const hasSameHoles = !this.extents || isDeepStrictEqual(dataExtentsOf(this.descriptor, this.size), this.extents);
      if (again !== checksum || !hasSameHoles || this.#statsNow().size < this.size) this.fault ??= CHANGED;
    } catch (error) {
      this.fault = faultOf(error);
    }
  }

  async *#read(): AsyncGenerator<Buffer> {
    for (const { start, end } of this.extents ?? [{ start: 0, end: this.size }]) {
      for (let at = start; at < end;) {
        const piece = Buffer.allocUnsafe(Math.min(PIECE_BYTES, end - at));
        let count = 0;
        try {
          if (!this.fault) count = (await readAsync(this.descriptor, piece, 0, piece.length, at)).bytesRead;
        } catch (error) {
          this.fault = faultOf(error);
        }
        if (count === 0) this.fault ??= CHANGED;
        at += count || piece.length;
        yield count > 0 ? piece.subarray(0, count) : piece.fill(0);
      }
    }
  }

  #statsNow(): BigIntStats {
    return fstatSync(this.descriptor, { bigint: true });
  }
}

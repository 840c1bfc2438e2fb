import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { CHUNK_BYTES, chunksOf, LONGEST_RUN, MOST_CHUNKS, type Run } from '../../protocol/backup-chunks.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import type { Disk } from '../../storage/engine/disk.js';
import { UNFINISHED, writeAtomically } from '../../storage/engine/atomic-write.js';
import { newerFormat, readLimit, writeLimit } from './chunk-limit.js';
import { KeyedMutex } from '../../runtime/keyed-mutex.js';

const FORMAT = 1;
const CHECKSUM_BYTES = 4;
/**
 * Chunks leave this much of the disk, or 65% of a small one, free for keys and values. With less, the node could refuse
 * puts for a full disk.
 */
const RESERVE_BYTES = 512_000_000;
const FILE_ID = /^[0-9a-f]{64}$/;

export interface FileRun extends Run {
  /** The id is in lower case. */
  readonly fileId: string;
}

/** A run as it was read. */
export interface Copy {
  /** The buffer has the run's full size, even if the file was cut short. */
  bytes: Buffer;
  /** The positions in the run of the chunks that are not as they were stored. */
  damaged: number[];
}

/** A run's name among all runs. */
export function runKey({ fileId, first }: Pick<FileRun, 'fileId' | 'first'>): string {
  return `${fileId}.${first}`;
}

export function isWellFormed({ fileId, first, count, size }: FileRun): boolean {
  const numbered = [first, count, size].every(Number.isInteger) && first >= 0 && first + count <= MOST_CHUNKS;
  const sized = count >= 1 && count <= LONGEST_RUN && size >= (count - 1) * CHUNK_BYTES && size <= count * CHUNK_BYTES;
  return FILE_ID.test(fileId) && numbered && sized;
}

/**
 * Stores the chunks that this machine holds, within a limit that survives restarts. It does not know about other
 * copies.
 *
 * Each run is one file, and may be a single chunk. The file's name holds all of the run's metadata, so the folder is
 * its own index and opening the store reads no file.
 */
export class ChunkStore {
  readonly #files = new Map<string, Map<number, FileRun>>();
  readonly #mutex = new KeyedMutex();
  #used = 0;
  #arriving = 0;
  #folderMade = false;

  private constructor(
    private readonly disk: Disk,
    private readonly folder: string,
    private readonly limitFile: string,
    private limit: number | null,
  ) {}

  static async open(disk: Disk, folder: string, limitFile: string): Promise<ChunkStore> {
    const store = new ChunkStore(disk, folder, limitFile, await readLimit(disk, limitFile));
    await store.reload();
    return store;
  }

  /** Reads the folder again, as after it was erased or moved aside. */
  async reload(): Promise<void> {
    await this.#mutex.idle();
    const names = await this.disk.list(this.folder);
    const runs = names.map((name) => this.#parseName(name));
    this.#files.clear();
    this.#used = 0;
    this.#folderMade = false;
    for (const [i, name] of names.entries()) {
      const run = runs[i];
      // A crash in the middle of a replacement leaves two runs of one number, and neither is the better one.
      if (name.endsWith(UNFINISHED) || (run && this.find(run.fileId, run.first))) {
        await this.disk.remove(join(this.folder, name));
      } else if (run) {
        this.#note(run);
      }
    }
    // A killed process may have renamed a file without syncing the folder. That file must be durable before this node
    // says that it holds the run.
    if (names.length > 0) await this.disk.syncFolder(this.folder);
  }

  /** Returns the limit in bytes of chunks, or null if there is none. */
  get capacity(): number | null {
    return this.limit;
  }

  get used(): number {
    return this.#used;
  }

  /**
   * Sets the limit without removing any chunk. Once it resolves, `used` includes every put that the old limit admitted.
   */
  async setCapacity(bytes: number | null): Promise<void> {
    await this.#mutex.take('limit', async () => {
      await writeLimit(this.disk, this.limitFile, bytes).catch((cause: unknown) => {
        if (!isDiskFull(cause)) throw cause;
        throw new StoreError('NO_ROOM', 'The disk is too full to record the limit. Make room, or set a lower one.', {
          cause,
        });
      });
      this.limit = bytes;
    });
    await this.#mutex.idle();
  }

  /** A limit of 0 means no chunks at all, not even empty ones. */
  isOverLimit(): boolean {
    return this.limit === 0 ? this.#files.size > 0 : this.#used > (this.limit ?? Infinity);
  }

  hasRoomFor(size: number): boolean {
    return this.limit !== 0 && this.#used + this.#arriving + size <= (this.limit ?? Infinity);
  }

  fileIds(): string[] {
    return [...this.#files.keys()];
  }

  holds(fileId: string): boolean {
    return this.#files.has(fileId);
  }

  /** Returns the runs in the order of their chunk numbers. */
  runsOf(fileId: string): FileRun[] {
    return [...(this.#files.get(fileId)?.values() ?? [])].sort((a, b) => a.first - b.first);
  }

  /** The run that begins with chunk `first`. */
  find(fileId: string, first: number): FileRun | undefined {
    return this.#files.get(fileId)?.get(first);
  }

  /**
   * Resolves to true once the run is durable, or to false if the limit or the disk leaves no room. It replaces a run
   * with the same first chunk.
   */
  async put({ fileId, first, count, size }: FileRun, bytes: Buffer): Promise<boolean> {
    const run = { fileId, first, count, size };
    if (!isWellFormed(run) || bytes.length !== size) throw new StoreError('MALFORMED', 'That is not a run of chunks.');
    return this.#mutex.take(runKey(run), async () => {
      const old = this.find(fileId, first);
      const growth = Math.max(0, size - (old?.size ?? 0));
      if ((!old || growth > 0) && !this.hasRoomFor(growth)) return false;
      this.#arriving += growth;
      try {
        if (!(await this.#write(run, bytes))) return false;
        if (old) this.#forget(old);
        this.#note(run);
      } finally {
        this.#arriving -= growth;
      }
      if (old && this.#pathOf(old) !== this.#pathOf(run)) {
        await this.disk.remove(this.#pathOf(old));
        await this.disk.syncFolder(this.folder);
      }
      return true;
    });
  }

  /**
   * Resolves to `undefined` if the run is not held. If its file is gone or unreadable, every chunk counts as damaged.
   */
  async read(fileId: string, first: number): Promise<Copy | undefined> {
    const run = this.find(fileId, first);
    if (!run) return undefined;
    const start = run.count * CHECKSUM_BYTES;
    const read = (): Promise<Buffer> => this.disk.read(this.#pathOf(run), 0, start + run.size);
    // A damaged copy may be dropped, so an error that passes must not look like damage.
    const reading = read().catch((error: Error) => (codeOf(error) === 'EIO' ? read() : Promise.reject(error)));
    let content = await reading.catch((error: unknown) => {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO') return Buffer.alloc(0);
      throw error;
    });
    if (this.find(fileId, first) !== run) return this.read(fileId, first);
    if (content.length < start + run.size) content = Buffer.concat([content], start + run.size);
    const bytes = content.subarray(start);
    const damaged = checksumsOf(run, bytes).flatMap((sum, i) =>
      sum === content.readUInt32BE(i * CHECKSUM_BYTES) ? [] : i,
    );
    return { bytes, damaged };
  }

  /** Removes the runs durably, and skips those that are not held. */
  async remove(runs: readonly Pick<FileRun, 'fileId' | 'first'>[]): Promise<void> {
    let removed = false;
    for (const { fileId, first } of runs) {
      await this.#mutex.take(runKey({ fileId, first }), async () => {
        const run = this.find(fileId, first);
        if (!run) return;
        await this.disk.remove(this.#pathOf(run));
        this.#forget(run);
        removed = true;
      });
    }
    if (removed) await this.disk.syncFolder(this.folder);
  }

  async #write(run: FileRun, bytes: Buffer): Promise<boolean> {
    const checksums = Buffer.alloc(run.count * CHECKSUM_BYTES);
    checksumsOf(run, bytes).forEach((sum, i) => checksums.writeUInt32BE(sum, i * CHECKSUM_BYTES));
    try {
      if (!this.#folderMade) await this.#mutex.take('folder', () => this.disk.makeFolder(this.folder));
      this.#folderMade = true;
      const { free, total } = await this.disk.space(this.folder);
      if (free - this.#arriving < Math.min(RESERVE_BYTES, total * 0.65)) return false;
      await writeAtomically(this.disk, this.#pathOf(run), [checksums, bytes]);
      return true;
    } catch (error) {
      this.#folderMade = false;
      if (isDiskFull(error)) return false;
      throw error;
    }
  }

  #note(run: FileRun): void {
    const runs = this.#files.get(run.fileId) ?? new Map<number, FileRun>();
    this.#files.set(run.fileId, runs.set(run.first, run));
    this.#used += run.size;
  }

  #forget({ fileId, first, size }: FileRun): void {
    const runs = this.#files.get(fileId);
    if (!runs?.delete(first)) return;
    if (runs.size === 0) this.#files.delete(fileId);
    this.#used -= size;
  }

  #pathOf(run: FileRun): string {
    return join(this.folder, `${runKey(run)}.${run.count}.${run.size}.v${FORMAT}`);
  }

  #parseName(name: string): FileRun | undefined {
    const format = Number(/^[0-9a-f]{64}\..*\.v(\d+)$/.exec(name)?.[1]);
    if (format > FORMAT) throw newerFormat(join(this.folder, name), format, FORMAT);
    const [fileId = '', first, count, size] = name.split('.');
    const run = { fileId, first: Number(first), count: Number(count), size: Number(size) };
    return isWellFormed(run) && this.#pathOf(run) === join(this.folder, name) ? run : undefined;
  }
}

function isDiskFull(error: unknown): boolean {
  return codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
}

/** Each checksum also covers the chunk's file id and number, so that intact bytes under the wrong name fail it. */
function checksumsOf(run: FileRun, bytes: Buffer): number[] {
  return chunksOf(run, bytes).map((chunk, i) => {
    const ofName = crc32(`${run.fileId}.${run.first + i}`);
    // zlib answers 0 for some empty buffers, whatever the starting value.
    return chunk.length === 0 ? ofName : crc32(chunk, ofName);
  });
}

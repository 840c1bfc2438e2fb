import { constants, type BigIntStats } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { CHUNK_BYTES, RUN_BYTES, type FileDescription, type Run } from '../../protocol/backup-chunks.js';
import { StoreError } from '../../runtime/errors.js';
import { localFileError } from '../output/local-files.js';

type Attributes = Pick<FileDescription, 'mode' | 'mtimeMs' | 'uid' | 'gid'>;

export function attributesOf({ mode, mtimeNs, uid, gid }: BigIntStats): Attributes {
  return { mode: Number(mode) & 0o7777, mtimeMs: Number(mtimeNs / 1000n) / 1000, uid: Number(uid), gid: Number(gid) };
}

/** The change time also catches a writer that puts the modification time back. */
export function isUnchanged(then: BigIntStats, now: BigIntStats): boolean {
  return now.size === then.size && now.mtimeNs === then.mtimeNs && now.ctimeNs === then.ctimeNs;
}

/** A file that is being backed up. It is read at the size that it had when it was opened, and may only grow. */
export class BackupSource {
  readonly size: number;
  readonly attributes: Attributes;
  /** The runs that have been read, by their first chunk. */
  readonly #read = new Map<number, { run: Run; checksum: number }>();

  private constructor(
    private readonly path: string,
    private readonly file: FileHandle,
    private readonly opened: BigIntStats,
  ) {
    this.size = Number(opened.size);
    this.attributes = attributesOf(opened);
  }

  static async open(path: string): Promise<BackupSource> {
    let file: FileHandle | undefined;
    try {
      // Without O_NONBLOCK, opening a pipe waits for a writer.
      file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
      const stats = await file.stat({ bigint: true });
      if (stats.isFile()) return new BackupSource(path, file, stats);
      const what = `${JSON.stringify(path)} is a pipe or a device`;
      throw new StoreError('LOCAL_FILE', `${what}. Give its bytes as standard input, to "backup -" with --name.`);
    } catch (error) {
      await file?.close();
      throw localFileError(error, path, 'read');
    }
  }

  /** `into` has room for the run and one byte more, which shows a file that is longer than it says. */
  async read(run: Run, into: Buffer): Promise<Buffer> {
    const bytes = await this.#bytesOf(run, into);
    this.#read.set(run.first, { run, checksum: crc32(bytes) });
    return bytes;
  }

  /** Call this after the last run. Times cannot tell whether a file that grew was also rewritten. A second reading can. */
  async confirm(): Promise<void> {
    if (isUnchanged(this.opened, await this.file.stat({ bigint: true }))) return;
    const buffer = Buffer.allocUnsafe(RUN_BYTES + 1);
    for (const { run, checksum } of this.#read.values()) {
      if (crc32(await this.#bytesOf(run, buffer)) !== checksum) throw this.#changed();
    }
  }

  close(): Promise<void> {
    return this.file.close();
  }

  async #bytesOf({ first, size }: Run, into: Buffer): Promise<Buffer> {
    const start = first * CHUNK_BYTES;
    const wanted = start + size === this.size ? size + 1 : size;
    try {
      let filled = 0;
      while (filled < wanted) {
        const { bytesRead } = await this.file.read(into, filled, wanted - filled, start + filled);
        if (bytesRead === 0) break;
        filled += bytesRead;
      }
      const now = await this.file.stat({ bigint: true });
      const isSound = now.size > this.opened.size ? filled >= size : filled === size && isUnchanged(this.opened, now);
      if (isSound) return into.subarray(0, size);
    } catch (error) {
      throw localFileError(error, this.path, 'read');
    }
    throw this.#changed();
  }

  #changed(): StoreError {
    return new StoreError(
      'LOCAL_FILE',
      `${JSON.stringify(this.path)} changed while it was read, so no backup was made. Back it up at rest, or a copy of it.`,
    );
  }
}

import { join } from 'node:path';
import { codeOf } from '../../runtime/errors.js';
import type { Disk, FileReader, LogWriter } from '../engine/disk.js';
import { parseSegmentName, segmentName, type Location, type Position } from './segment-format.js';
import { SegmentReader, type ReadFrame } from './segment-reader.js';

/** The folder of segments, and the few of them that are kept open for reading. */
export class SegmentFiles {
  /** In the order in which they were opened. */
  readonly #readers = new Map<number, FileReader>();

  constructor(
    private readonly disk: Disk,
    private readonly folder: string,
  ) {}

  /** Ascending. */
  async list(): Promise<number[]> {
    return (await this.disk.list(this.folder)).flatMap((name) => parseSegmentName(name) ?? []);
  }

  async size(segment: number): Promise<number> {
    return (await this.disk.size(this.#path(segment))) ?? 0;
  }

  frames(from: Position, size: number): AsyncGenerator<ReadFrame> {
    return new SegmentReader(this.disk, this.#path(from.segment), size).frames(from);
  }

  /** Opens a segment for appending at `offset`. The file, and what it has before that offset, are then durable. */
  async openAt({ segment, offset }: Position): Promise<LogWriter> {
    await this.disk.makeFolder(this.folder);
    const writer = await this.disk.openLog(this.#path(segment), offset);
    try {
      await this.disk.syncFolder(this.folder);
      return writer;
    } catch (error) {
      await writer.close();
      throw error;
    }
  }

  /** Makes a segment durable, and ends it at `offset`. */
  async syncUpTo({ segment, offset }: Position): Promise<void> {
    await (await this.disk.openLog(this.#path(segment), offset)).close();
  }

  /** The bytes are not verified. There are none if the file is missing, or if the disk cannot read them. */
  read(location: Location, isRetry = false): Buffer | undefined {
    const { segment, offset, length } = location;
    try {
      return this.#reader(segment).read(offset, length);
    } catch (error) {
      // A passing error should not cost a section its vote.
      if (codeOf(error) === 'EIO' && !isRetry) return this.read(location, true);
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO') return undefined;
      throw error;
    }
  }

  /** Gives a promise if `read` is better put off until then. Errors are left for `read` to meet. */
  prefetch({ segment, offset, length }: Location): Promise<void> | undefined {
    try {
      return this.#reader(segment).prefetch(offset, length);
    } catch {
      return undefined;
    }
  }

  async remove(segment: number): Promise<void> {
    try {
      await this.disk.remove(this.#path(segment));
    } finally {
      // An open file keeps its space.
      this.#close(segment);
    }
  }

  close(): void {
    for (const segment of this.#readers.keys()) this.#close(segment);
  }

  #reader(segment: number): FileReader {
    return this.#readers.get(segment) ?? this.#open(segment);
  }

  #open(segment: number): FileReader {
    const reader = this.disk.openReader(this.#path(segment));
    if (this.#readers.size >= this.disk.mostReaders) this.#close(this.#readers.keys().next().value!);
    this.#readers.set(segment, reader);
    return reader;
  }

  #close(segment: number): void {
    this.#readers.get(segment)?.close();
    this.#readers.delete(segment);
  }

  #path(segment: number): string {
    return join(this.folder, segmentName(segment));
  }
}

import { decodeRecord } from '../../protocol/record.js';
import type { Disk } from '../engine/disk.js';
import { entriesOf, FRAME_HEADER_BYTES, FRAME_MAGIC, frameLength, lacksHeader, lacksSector } from './segment-format.js';
import { isIntactFrame, isMadeOf, RECORD, type PlacedEntry, type Position } from './segment-format.js';

const WINDOW_BYTES = 1024 * 1024;

/** One frame of a segment, or the bytes where one should be. */
export interface ReadFrame {
  /**
   * A `torn` frame is the last in its file, and looks as a write does that a crash cut short: part of it is missing or
   * blank. Any other fault is damage, since a frame is written only after the one before it was synced.
   */
  readonly state: 'intact' | 'torn' | 'damaged';
  /** Of a damaged frame, only the records that pass their own checksum. */
  readonly entries: readonly PlacedEntry[];
  readonly end: number;
}

export const isSeal = ({ state, entries }: ReadFrame): boolean => state === 'intact' && entries.length === 0;

/** Reads the frames of one segment in order, and finds its place again after damage. */
export class SegmentReader {
  #window: Buffer = Buffer.alloc(0);
  #windowAt = 0;

  constructor(
    private readonly disk: Disk,
    private readonly path: string,
    private readonly size: number,
  ) {}

  async *frames({ segment, offset }: Position): AsyncGenerator<ReadFrame> {
    while (offset < this.size) {
      const length = frameLength(await this.#read(offset, FRAME_HEADER_BYTES), { segment, offset });
      const frame = await (length ? this.#frame(offset, length) : this.#gap({ segment, offset }));
      yield frame;
      offset = frame.end;
    }
  }

  async #frame(offset: number, length: number): Promise<ReadFrame> {
    const bytes = await this.#read(offset, length);
    const end = offset + length;
    const entries = entriesOf(bytes, offset);
    if (isIntactFrame(bytes)) {
      if (isMadeOf(bytes, entries)) return { state: 'intact', entries, end };
    } else if (end > this.size || (end === this.size && lacksSector(bytes, offset))) {
      return { state: 'torn', entries: [], end: this.size };
    }
    const records = entries.filter(({ type, key, body }) => type === RECORD && decodeRecord(key, body));
    return { state: 'damaged', entries: records, end };
  }

  /** There is no frame header at the position. The gap reaches to the next one. */
  async #gap({ segment, offset }: Position): Promise<ReadFrame> {
    const rest = await this.#read(offset, this.size - offset);
    for (let at = 0; (at = rest.indexOf(FRAME_MAGIC, at + 1)) > 0;) {
      const end = offset + at;
      if (frameLength(rest.subarray(at), { segment, offset: end })) return { state: 'damaged', entries: [], end };
    }
    return { state: lacksHeader(rest, offset) ? 'torn' : 'damaged', entries: [], end: this.size };
  }

  async #read(offset: number, wanted: number): Promise<Buffer> {
    const left = this.size - offset;
    const length = Math.min(wanted, left);
    if (offset < this.#windowAt || offset + length > this.#windowAt + this.#window.length) {
      this.#window = await this.disk.read(this.path, offset, Math.max(length, Math.min(WINDOW_BYTES, left)));
      this.#windowAt = offset;
    }
    return this.#window.subarray(offset - this.#windowAt, offset - this.#windowAt + length);
  }
}

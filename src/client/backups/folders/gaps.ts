// Finds the way back into a folder's tar stream after runs that are lost. What looks like a header there may be part of
// a tar file that was backed up. So only two places are trusted: the end of an entry whose header was read, and a mark
// with the backup's id, which no file can have had when the backup began.
import { RUN_BYTES } from '../../../protocol/backup-chunks.js';
import type { LostRun } from '../download.js';
import { BLOCK_BYTES, COMMENTS, type Extent } from './entry.js';

/** Two empty blocks end a tar stream. */
const TRAILER_BYTES = 2 * BLOCK_BYTES;

/** The body of a global pax header. It precedes the first entry that begins in each run. */
export function markOf(id: string): Buffer {
  const record = ` comment=${COMMENTS.backup}${id}\n`;
  const length = record.length + String(record.length + String(record.length).length).length;
  return Buffer.from(`${length}${record}`);
}

/** The parts of a stream that cannot be read. A gap lasts from a lost run to the next place that is trusted. */
export class Gaps {
  /** Where the latest entry that was read ends. */
  entryEnd = 0;
  /** Why the first run could not be had. */
  cause: unknown;
  readonly #ahead: Extent[] = [];
  #length = 0;

  constructor(private readonly id?: string) {}

  /** Puts zeros in the gaps, which a tar reader takes for content or for empty blocks. */
  async *filled(pieces: AsyncIterable<Buffer | LostRun> | Iterable<Buffer>): AsyncGenerator<Buffer> {
    let open: Extent | undefined;
    let zeros: Buffer | undefined;
    for await (const piece of pieces) {
      const start = this.#length;
      this.#length += piece.length;
      if ('cause' in piece) {
        this.cause ??= piece.cause;
        if (!open) this.#ahead.push((open = { start, end: Infinity }));
      } else if (!open) {
        yield piece;
        continue;
      }
      const trusted = 'cause' in piece ? undefined : this.#firstTrusted(piece, start);
      if (trusted !== undefined) open.end = start + trusted;
      if (trusted !== 0) yield (zeros ??= Buffer.alloc(RUN_BYTES)).subarray(0, trusted ?? piece.length);
      if (trusted === undefined) continue;
      open = undefined;
      if (trusted < piece.length) yield (piece as Buffer).subarray(trusted);
    }
  }

  /** Whether a gap has some of these bytes. No later call may begin before `start`. */
  touch(start: number, end = this.#length - TRAILER_BYTES): boolean {
    while (this.#ahead[0] && this.#ahead[0].end <= start) this.#ahead.shift();
    return start < end && (this.#ahead[0]?.start ?? Infinity) < end;
  }

  #firstTrusted(piece: Buffer, start: number): number | undefined {
    if (this.entryEnd >= start) return this.entryEnd - start < piece.length ? this.entryEnd - start : undefined;
    const at = this.id === undefined ? -1 : piece.indexOf(markOf(this.id));
    return at < 0 ? undefined : at + BLOCK_BYTES;
  }
}

// Lists the keys, reads many of them ahead, and writes them out in the order of the listing.
import { ExportEncoder } from '../../protocol/export-format.js';
import { codeOf, StoreError, toStoreError } from '../../runtime/errors.js';
import { quoteBytes } from '../../runtime/text.js';
import { LARGE, type SmallValue, type TypedValues } from './typed-values.js';

export interface ExportTotals {
  keys: number;
  /** The size of the export. */
  bytes: number;
}

/** Each read may bring 128 KiB, so together they hold 32 MiB at most. */
const READS_AHEAD = 256;
const PIECE_BYTES = 256 * 1024;
/** How often a large value is begun, if it keeps breaking off or being replaced. */
const ATTEMPTS = 4;

interface Read {
  readonly key: Buffer;
  readonly value: Promise<SmallValue | typeof LARGE | undefined>;
}

export class Export {
  /** These grow as the export is read. */
  readonly totals: ExportTotals = { keys: 0, bytes: 0 };
  readonly #encoder = new ExportEncoder();

  constructor(private readonly values: Pick<TypedValues, 'readSmall' | 'open'>) {}

  /** Only an export that is complete gets its end mark. */
  async *pieces(keys: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    const ahead: Read[] = [];
    for await (const key of keys) {
      const value = this.values.readSmall(key);
      // A failure is reported when its key's turn comes.
      value.catch(() => {});
      // Sending many reads at a time lets them share the nodes' batches.
      if (ahead.push({ key, value }) === READS_AHEAD) yield* this.#write(ahead.splice(0, READS_AHEAD / 2));
    }
    yield* this.#write(ahead);
    this.#encoder.end();
    yield this.#take();
  }

  async *#write(reads: Read[]): AsyncGenerator<Buffer> {
    for (const read of reads) {
      const { key } = read;
      try {
        const value = await read.value;
        if (value === LARGE) yield* this.#writeLarge(key);
        else if (value) {
          this.#encoder.key(value, value.bytes);
          this.totals.keys++;
        }
      } catch (cause) {
        const { code, message } = toStoreError(cause, 'UNAVAILABLE');
        const place = `The export stopped at the key ${quoteBytes(key)}, after ${this.totals.keys} others`;
        throw new StoreError(code, `${place}: ${message}`, { cause });
      }
      if (this.#encoder.length >= PIECE_BYTES) yield this.#take();
    }
  }

  /** What has gone out cannot be changed. So a value that is replaced half way is withdrawn, and read again. */
  async *#writeLarge(key: Buffer): AsyncGenerator<Buffer> {
    for (let attempt = 1; ; attempt++) {
      const value = await this.values.open(key);
      if (!value) return;
      try {
        this.#encoder.key(value);
        for await (const piece of value.pieces) {
          this.#encoder.more(piece);
          if (this.#encoder.length >= PIECE_BYTES) yield this.#take();
        }
        this.totals.keys++;
        return;
      } catch (error) {
        if (codeOf(error) !== 'UNAVAILABLE' || attempt === ATTEMPTS) throw error;
        this.#encoder.withdraw();
      }
    }
  }

  #take(): Buffer {
    this.totals.bytes += this.#encoder.length;
    return this.#encoder.take();
  }
}

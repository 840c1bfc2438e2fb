import { bulkHead } from './resp-reply.js';

/** Up to this length a loop copies faster than a call. */
const SHORT_BYTES = 64;

/** A list of bulk strings that are parts of one buffer. A set has up to 175,000, and a Buffer for each costs 100 bytes. */
export class Slices {
  constructor(
    private readonly bytes: Buffer,
    /** The start and the end of each, in turn. */
    private readonly offsets: Uint32Array,
  ) {}

  get length(): number {
    return this.offsets.length / 2;
  }

  /** The bytes of all of them. */
  get size(): number {
    return this.offsets.reduce((sum, offset, at) => (at % 2 ? sum + offset : sum - offset), 0);
  }

  toArray(): Buffer[] {
    return Array.from({ length: this.length }, (_, at) =>
      this.bytes.subarray(this.offsets[2 * at], this.offsets[2 * at + 1]),
    );
  }

  encode(): Buffer {
    const { bytes, offsets } = this;
    const heads: Buffer[] = [];
    const headAt = (at: number, length = offsets[at + 1]! - offsets[at]!): Buffer =>
      (heads[length] ??= Buffer.from(bulkHead(length)));
    let size = this.size;
    for (let at = 0; at < offsets.length; at += 2) size += headAt(at).length + 2;
    const encoded = Buffer.allocUnsafe(size);
    let to = 0;
    const copy = (from: Buffer, start = 0, end = from.length): void => {
      if (end - start > SHORT_BYTES) to += from.copy(encoded, to, start, end);
      else while (start < end) encoded[to++] = from[start++]!;
    };
    for (let at = 0; at < offsets.length; at += 2) {
      copy(headAt(at));
      copy(bytes, offsets[at], offsets[at + 1]);
      to = encoded.writeUInt16BE(0x0d0a, to);
    }
    return encoded;
  }
}

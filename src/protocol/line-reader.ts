import { appendPiece } from './pieces.js';

const LF = 0x0a;
const CR = 0x0d;
const NOTHING = Buffer.alloc(0);

/** What `line` returns once the next line is known to be longer than allowed. */
export const TOO_LONG = Symbol('line too long');

/** Cuts input, however it was split, into lines and bodies. It holds only bytes that have really arrived. */
export class LineReader {
  #pieces: Buffer[] = [];
  /** How much of the first piece has been read. */
  #offset = 0;
  #length = 0;

  /** Bytes not yet read. */
  get length(): number {
    return this.#length;
  }

  push(bytes: Buffer): void {
    this.#length += bytes.length;
    appendPiece(this.#pieces, bytes);
  }

  peek(): number | undefined {
    return this.#pieces[0]?.[this.#offset];
  }

  /** The next line without its CRLF or LF, one character a byte, or `undefined` until it is complete. */
  line(maxBytes: number): string | typeof TOO_LONG | undefined {
    let before = -this.#offset;
    let from = this.#offset;
    for (const piece of this.#pieces) {
      const at = piece.indexOf(LF, from);
      if (at >= 0) return this.#takeLine(before + at, maxBytes);
      before += piece.length;
      from = 0;
      if (before > maxBytes + 1) return TOO_LONG;
    }
    return undefined;
  }

  /** Exactly `count` bytes, or `undefined` until they are all there. Copies only what spans pieces. */
  exactly(count: number): Buffer | undefined {
    if (count > this.#length) return undefined;
    const first = this.some(count);
    if (first.length === count) return first;
    const whole = Buffer.allocUnsafe(count);
    for (let at = first.copy(whole); at < count;) at += this.some(count - at).copy(whole, at);
    return whole;
  }

  /** Up to `count` bytes, without copying. Empty only if there are none. */
  some(count: number): Buffer {
    const piece = this.#pieces[0];
    if (!piece) return NOTHING;
    const bytes = piece.subarray(this.#offset, Math.min(piece.length, this.#offset + count));
    this.#advance(bytes.length);
    return bytes;
  }

  #takeLine(length: number, maxBytes: number): string | typeof TOO_LONG {
    if (length > maxBytes + 1) return TOO_LONG;
    let bytes = this.#pieces[0]!;
    let start = this.#offset;
    if (start + length < bytes.length) this.#advance(length + 1);
    else [bytes, start] = [this.exactly(length + 1)!, 0];
    if (length > 0 && bytes[start + length - 1] === CR) length--;
    return length > maxBytes ? TOO_LONG : bytes.toString('latin1', start, start + length);
  }

  #advance(count: number): void {
    this.#length -= count;
    this.#offset += count;
    if (this.#offset < this.#pieces[0]!.length) return;
    this.#pieces.shift();
    this.#offset = 0;
  }
}

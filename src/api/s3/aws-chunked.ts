// The `aws-chunked` coding: chunks as in HTTP, each perhaps with a signature, and then trailers.
import { createHash, hash, type Hash } from 'node:crypto';
import { LineReader, TOO_LONG } from '../../protocol/line-reader.js';
import { quote } from '../../protocol/request.js';
import { S3Error } from './errors.js';
import type { ChunkVerifier } from './signature.js';

const CHUNK_HEAD = /^([0-9a-f]{1,12})(?:;chunk-signature=([0-9a-f]{64}))?$/i;
const TRAILER = /^([\w-]+):[ \t]*(\S*)[ \t]*$/;
const TRAILER_SIGNATURE = 'x-amz-trailer-signature';
const LINE_BYTES = 256;
const TRAILER_LINES = 16;
/** Smaller pieces are joined. Each is an object that keeps its framing in memory, which admission does not count. */
const SMALL_PIECE_BYTES = 4096;

/**
 * Takes the framing off a body, however it was split. It gives a chunk's bytes before it has checked their signature,
 * so nothing may be kept until `finish` has returned.
 */
export class ChunkDecoder {
  readonly #input = new LineReader();
  readonly #trailers = new Map<string, string>();
  #expects: 'head' | 'data' | 'end of data' | 'trailer' = 'head';
  #lacking = 0;
  #signature: string | undefined;
  #sha256: Hash | undefined;
  #trailerLines = 0;

  /** Without a verifier, signatures are passed over. */
  constructor(private readonly verifier?: ChunkVerifier) {}

  push(bytes: Buffer): Buffer[] {
    const pieces: Buffer[] = [];
    this.#input.push(bytes);
    while (this.#input.length > 0) {
      if (this.#expects === 'data') {
        pieces.push(this.#data());
        continue;
      }
      const line = this.#input.line(LINE_BYTES);
      if (line === undefined) break;
      if (line === TOO_LONG) throw misframed('a line is too long');
      if (this.#expects === 'head') this.#head(line);
      else if (this.#expects === 'trailer') this.#trailer(line);
      else if (line === '') this.#expects = 'head';
      else throw misframed('a chunk is longer than it says');
    }
    const size = pieces.reduce((sum, { length }) => sum + length, 0);
    return size < pieces.length * SMALL_PIECE_BYTES ? [Buffer.concat(pieces, size)] : pieces;
  }

  /** Returns the trailers. Throws unless the body was complete. */
  finish(): Map<string, string> {
    if (this.#expects !== 'trailer' || this.#input.length > 0) throw misframed('it stops before its end');
    const signature = this.#trailers.get(TRAILER_SIGNATURE);
    this.#trailers.delete(TRAILER_SIGNATURE);
    if (this.#trailers.size > 0) {
      const signed = [...this.#trailers].map(([name, value]) => `${name}:${value}\n`).join('');
      this.verifier?.trailer(hash('sha256', signed), signature);
    }
    return this.#trailers;
  }

  #head(line: string): void {
    const [, size, signature] = CHUNK_HEAD.exec(line) ?? [];
    if (size === undefined) throw misframed(`${quote(line)} is not the size of a chunk`);
    this.#lacking = parseInt(size, 16);
    this.#signature = signature;
    this.#sha256 = this.verifier && createHash('sha256');
    this.#expects = this.#lacking > 0 ? 'data' : 'trailer';
    if (this.#lacking === 0) this.#verifyChunk();
  }

  #data(): Buffer {
    const piece = this.#input.some(this.#lacking);
    this.#sha256?.update(piece);
    this.#lacking -= piece.length;
    if (this.#lacking === 0) {
      this.#verifyChunk();
      this.#expects = 'end of data';
    }
    return piece;
  }

  #verifyChunk(): void {
    this.verifier?.chunk(this.#sha256!.digest('hex'), this.#signature);
  }

  /** Clients differ in where they put empty lines among the trailers. */
  #trailer(line: string): void {
    if (++this.#trailerLines > TRAILER_LINES) throw misframed('it has too many trailers');
    if (line === '') return;
    const [, name, value] = TRAILER.exec(line) ?? [];
    if (!name || this.#trailers.has(name.toLowerCase())) throw misframed(`${quote(line)} is not a new trailer`);
    this.#trailers.set(name.toLowerCase(), value!);
  }
}

const misframed = (fault: string): S3Error =>
  new S3Error('IncompleteBody', `Nothing was stored, as the body is not valid aws-chunked: ${fault}.`);

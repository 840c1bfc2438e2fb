import { TOO_LONG, type LineReader } from '../../protocol/line-reader.js';
import { DONE } from '../../protocol/reply.js';
import { wholeNumber } from '../../protocol/request.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Admission } from '../connection/admission.js';

const CHUNK_LINE_BYTES = 16;

/** The body of a request whose client waits to be asked for it. */
export class RequestBody implements AsyncIterable<Buffer> {
  /** The reply that asks for the body, or nothing if the request ends without it. */
  readonly invitation: Promise<string>;
  #invite!: (reply: string) => void;
  #invited = false;
  /** What is still to come of the body, or of its present chunk. */
  #left: number;
  #hasMoreChunks: boolean;
  #failure: StoreError | undefined;
  #wake: (() => void) | undefined;
  #endTurn: (() => void) | undefined;

  /** `moved` is called when the body is complete, and whenever it needs more input. */
  constructor(
    length: number,
    private readonly input: LineReader,
    private readonly admission: Admission,
    private readonly moved: () => void,
  ) {
    this.#hasMoreChunks = length === Infinity;
    this.#left = this.#hasMoreChunks ? 0 : length;
    this.invitation = new Promise((resolve) => (this.#invite = resolve));
  }

  get complete(): boolean {
    return this.#invited && this.#left === 0 && !this.#hasMoreChunks;
  }

  /** Whether its reader is waiting for the client. */
  get starved(): boolean {
    return this.#wake !== undefined;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    if (this.#hasMoreChunks || this.#left > LIMITS.inlineBodyBytes) this.#endTurn = await this.admission.transfer();
    if (this.#failure) this.#release();
    else this.#ask();
    if (this.complete) this.moved();
    while (!this.complete) {
      if (this.#failure) throw this.#failure;
      if (this.#left === 0) {
        await this.#beginChunk();
        continue;
      }
      const piece = this.input.some(this.#left);
      this.#left -= piece.length;
      if (this.complete) this.moved();
      if (piece.length > 0) yield piece;
      else await this.#moreInput();
    }
  }

  /** Tells the body's reader that input has arrived. */
  wake(): void {
    const wake = this.#wake;
    this.#wake = undefined;
    wake?.();
  }

  fail(error: StoreError): void {
    this.#failure ??= error;
    this.wake();
  }

  /** Ends the upload with its request. Returns how many bytes of it the client has yet to send: Infinity for chunks. */
  conclude(succeeded: boolean): number {
    // The client takes the first 200 to mean "send the body". If the command succeeded without reading the body, that
    // 200 still has to go first.
    if (succeeded) this.#ask();
    this.#invite('');
    this.#release();
    this.fail(new StoreError('MALFORMED', 'The request has ended.'));
    if (!this.#invited) return 0;
    return this.#hasMoreChunks ? Infinity : this.#left;
  }

  async #beginChunk(): Promise<void> {
    const line = this.input.line(CHUNK_LINE_BYTES);
    if (line === undefined) return this.#moreInput();
    if (line === '') return;
    const length = line === TOO_LONG ? NaN : wholeNumber(line);
    if (Number.isNaN(length)) {
      throw new StoreError('MALFORMED', 'A chunk must begin with a line that has its length. Nothing was stored.');
    }
    this.#left = length;
    this.#hasMoreChunks = length > 0;
    if (this.complete) this.moved();
  }

  #ask(): void {
    this.#invited = true;
    this.#invite(DONE);
  }

  #release(): void {
    this.#endTurn?.();
    this.#endTurn = undefined;
  }

  #moreInput(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
      this.moved();
    });
  }
}

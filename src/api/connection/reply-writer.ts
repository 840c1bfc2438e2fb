import { LIMITS } from '../../runtime/limits.js';
import type { Connection } from '../../transport/network.js';

/** Hands bytes to a connection a slice at a time. A socket shows progress only when a whole write has gone. */
export class ReplyWriter {
  readonly #waiting: Buffer[] = [];
  #waitingBytes = 0;
  /** How much of the first waiting buffer the connection has got. */
  #offset = 0;
  /** Set from a write that the connection could not hand on until its `drain`. */
  #stalled = false;
  #closed = false;

  constructor(private readonly connection: Connection) {}

  get stalled(): boolean {
    return this.#stalled;
  }

  /** What the reader has yet to take, as far as this process holds it. A buffer is held whole until its last slice has gone. */
  get unread(): number {
    return this.#stalled ? this.#waitingBytes : 0;
  }

  write(bytes: Buffer): void {
    if (this.#closed) return;
    this.#waiting.push(bytes);
    this.#waitingBytes += bytes.length;
    this.#handOn();
  }

  drained(): void {
    this.#stalled = false;
    this.#handOn();
  }

  closed(): void {
    this.#closed = true;
    this.#waiting.length = this.#waitingBytes = 0;
    this.drained();
  }

  #handOn(): void {
    while (!this.#stalled && this.#waiting.length > 0) {
      const bytes = this.#waiting[0]!;
      if (this.#offset < bytes.length) {
        this.#stalled = !this.connection.write(bytes.subarray(this.#offset, (this.#offset += LIMITS.replySliceBytes)));
      } else {
        this.#waitingBytes -= this.#waiting.shift()!.length;
        this.#offset = 0;
      }
    }
  }
}

import type { Pipeline } from './pipeline.js';
import { LEAST_ESTIMATE_BYTES, sizeOf, type Slot, type WholeReply } from './reply-queue.js';

/**
 * The room that one part of a reply has among the unread replies of its connection. Whatever may be large takes its room
 * first. If there is none, it lets go of what it has made, waits, and makes it again.
 */
export class ReplyRoom {
  readonly slot: Slot;
  #bytes = 0;
  /** What the last `take` that failed asked for. */
  #wanted = 0;

  /** It belongs to the request that the pipeline has started last. */
  constructor(private readonly pipeline: Pipeline) {
    this.slot = pipeline.current;
  }

  /** Grows to `bytes`, if it can now. */
  take(bytes: number): boolean {
    if (bytes <= Math.max(this.#bytes, LEAST_ESTIMATE_BYTES)) return true;
    const isTaken = this.pipeline.budget.claim(this.slot, bytes - this.#bytes);
    if (isTaken) this.#bytes = bytes;
    else this.#wanted = bytes;
    return isTaken;
  }

  /** Waits until it has grown to `bytes`. It rejects as `ReplyBudget.claimLater` does. */
  async wait(bytes = this.#wanted): Promise<void> {
    if (this.take(bytes)) return;
    this.pipeline.standAside();
    await this.pipeline.budget.claimLater(this.slot, bytes - this.#bytes);
    this.#bytes = bytes;
  }

  shrink(bytes: number): void {
    if (bytes < this.#bytes && this.pipeline.budget.claim(this.slot, bytes - this.#bytes)) this.#bytes = bytes;
  }

  /** For a reply that can be made again with no harm. */
  async fit(make: () => WholeReply | Promise<WholeReply>): Promise<WholeReply> {
    // A reply without room is out of reach during the wait.
    const ifItFits = (reply: WholeReply): WholeReply | undefined => (this.take(sizeOf(reply)) ? reply : undefined);
    for (; ; await this.wait()) {
      const reply = await Promise.resolve(make()).then(ifItFits);
      if (reply !== undefined) return reply;
    }
  }

  /** Calls `work`, in which new rooms belong to this one's request. */
  resume<T>(work: () => T): T {
    return this.pipeline.resume(this.slot, work);
  }

  /** Resolves once the reply has gone out. */
  sent(): Promise<void> {
    return this.pipeline.sent(this.slot.place);
  }
}

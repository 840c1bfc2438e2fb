import type { Clock, Timer } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Admission } from './admission.js';
import { isWhole, type ReplyQueue, type Slot } from './reply-queue.js';
import type { ReplyWriter } from './reply-writer.js';

/** A request that found no room for its reply. */
interface Claim {
  readonly slot: Slot;
  readonly bytes: number;
  resolve(): void;
  reject(error: StoreError): void;
  /** It runs while the claim waits for other clients, and not for its own reader. */
  timeout?: Timer;
}

/** A reply of unknown size, such as a listing, counts as this large on its connection until it has gone out. */
const BULKY_REPLY_BYTES = 1024 * 1024;
const NO_ROOM_FOR_REPLY =
  'Nothing changed: the node has no room for a large reply while other clients leave theirs unread. Try again later.';

/** The memory that one connection's unread replies may hold, and the replies that wait for some of it. */
export class ReplyBudget {
  /** This connection's share of the node's count of unread bytes. */
  #counted = 0;
  /** The waiting claims, in the order of their replies. */
  readonly #claims: Claim[] = [];
  /** The places of the bulky replies that have not gone out. */
  readonly #bulky: number[] = [];
  /** The place of the reply that has overdrawn the connection's allowance, until the reader has taken it. */
  #overdrawnBy: number | undefined;
  #closed = false;

  constructor(
    private readonly replies: ReplyQueue,
    private readonly writer: ReplyWriter,
    private readonly admission: Admission,
    private readonly clock: Clock,
  ) {}

  /** Whether the replies so far leave room for another request. */
  hasRoom(): boolean {
    const allowance = this.#count() - this.#bulky.length * BULKY_REPLY_BYTES;
    return this.#counted < allowance && this.#claims.length === 0;
  }

  /** Says that the next reply may be large, and will not `claim` its room. */
  expectBulky(): void {
    this.#bulky.push(this.replies.added + 1);
  }

  /**
   * Takes room for `bytes` more of a reply, if there is any, or gives room back if `bytes` is negative. The reply that the
   * reader waits for may go beyond the connection's allowance, as far as the node lets it.
   */
  claim(slot: Slot, bytes: number): boolean {
    if (this.#closed) return false;
    // A command on several keys is answered when the first of them fails, and keeps nothing of the others.
    if (slot.reply !== undefined && isWhole(slot.reply)) return true;
    if (bytes > 0 && this.replies.heldBytes + this.writer.unread + bytes > this.#count()) {
      if (!this.#isAwaited(slot) || !this.admission.overdraw(this.#grant, slot.bytes + bytes)) return false;
      this.#overdrawnBy = slot.place;
    }
    this.replies.hold(slot, bytes);
    this.#count();
    return true;
  }

  /** What the first of the earlier replies that have found no room is waiting for. */
  claimedBefore(slot: Slot): number {
    const [first] = this.#claims;
    return first && first.slot.place < slot.place ? first.bytes : 0;
  }

  /** Resolves once the `claim` has succeeded. It rejects if the connection closes, or other clients leave no room. */
  claimLater(slot: Slot, bytes: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const after = this.#claims.findLastIndex((other) => other.slot.place <= slot.place);
      this.#claims.splice(after + 1, 0, { slot, bytes, resolve, reject });
      this.#grant();
    });
  }

  /** Gives back the room of the replies that have gone out, and grants it to waiting claims. */
  progressed(): void {
    while (this.#bulky.length > 0 && this.#bulky[0]! <= this.replies.taken) this.#bulky.shift();
    const isRead = this.replies.taken >= (this.#overdrawnBy ?? Infinity) && !this.writer.stalled;
    if (isRead || this.#closed) {
      this.#overdrawnBy = undefined;
      this.admission.repay(this.#grant);
    }
    this.#grant();
    this.#count();
  }

  /** From now on nothing is granted, and `progressed` gives everything back. */
  closed(): void {
    this.#closed = true;
  }

  #count(): number {
    const held = this.replies.heldBytes + this.writer.unread;
    // However much is expected, nothing is granted beyond the limit, or while claims wait.
    const room = this.#claims.length > 0 ? 0 : Math.max(LIMITS.slowReaderBytes - held, 0);
    const unread = this.#closed ? 0 : held + Math.min(this.replies.expectedBytes, room);
    const allowance = this.admission.countUnread(unread - this.#counted);
    this.#counted = unread;
    return allowance;
  }

  #isAwaited(slot: Slot): boolean {
    return slot === this.replies.first && !this.writer.stalled;
  }

  readonly #grant = (): void => {
    while (this.#claims[0] && this.claim(this.#claims[0].slot, this.#claims[0].bytes)) this.#settle(this.#claims[0]);
    while (this.#claims[0] && this.#closed) this.#settle(this.#claims[0], 'The client has gone.');
    for (const claim of this.#claims) {
      if (!this.#isAwaited(claim.slot)) break;
      claim.timeout ??= this.clock.after(LIMITS.transferWaitMs, () => this.#settle(claim, NO_ROOM_FOR_REPLY));
    }
  };

  #settle(claim: Claim, refusal?: string): void {
    this.#claims.splice(this.#claims.indexOf(claim), 1);
    claim.timeout?.cancel();
    if (refusal) claim.reject(new StoreError('UNAVAILABLE', refusal));
    else claim.resolve();
  }
}

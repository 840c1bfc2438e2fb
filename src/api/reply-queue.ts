/** Strings go out as UTF-8. */
export type WholeReply = string | readonly (string | Buffer)[];
/** A stream that throws before its first piece becomes a refusal. Later, it breaks the connection. */
export type Reply = WholeReply | AsyncIterable<Buffer>;

export interface Slot {
  reply: Reply | undefined;
  bytes: number;
  next: Slot | undefined;
}

/** What a reply is expected to weigh until a connection has shown otherwise. */
const FIRST_ESTIMATE_BYTES = 32 * 1024;

/** Places for replies, which are filled in any order and taken from the front. */
export class ReplyQueue {
  first: Slot | undefined;
  added = 0;
  taken = 0;
  #last: Slot | undefined;
  #unfilled = 0;
  #filledBytes = 0;
  #estimate = FIRST_ESTIMATE_BYTES;

  /** Replies still being worked on count at the size of recent ones, or a burst of reads would overshoot every bound. */
  get expectedBytes(): number {
    return this.#filledBytes + this.#unfilled * this.#estimate;
  }

  add(): Slot {
    const slot: Slot = { reply: undefined, bytes: 0, next: undefined };
    if (this.#last) this.#last.next = slot;
    else this.first = slot;
    this.#last = slot;
    this.added++;
    this.#unfilled++;
    return slot;
  }

  /** Returns whether the slot is at the front. One that holds a stream is filled again when the stream has ended. */
  fill(slot: Slot, reply: Reply): boolean {
    if (slot.reply === undefined) this.#unfilled--;
    slot.reply = reply;
    if (typeof reply === 'string') slot.bytes = Buffer.byteLength(reply);
    else if (isWhole(reply)) for (const part of reply) slot.bytes += Buffer.byteLength(part);
    this.#filledBytes += slot.bytes;
    this.#estimate = Math.max(slot.bytes, this.#estimate - (this.#estimate >> 4));
    return slot === this.first;
  }

  /** Takes the replies up to the first that is missing or streamed, as one Buffer. */
  takeReady(): Buffer {
    let size = 0;
    let end = this.first;
    for (; end?.reply !== undefined && isWhole(end.reply); end = end.next) size += end.bytes;
    const batch = Buffer.allocUnsafe(size);
    for (let at = 0; this.first !== end; this.taken++) {
      const slot = this.first!;
      const reply = slot.reply as WholeReply;
      if (typeof reply === 'string') at += batch.write(reply, at);
      else for (const part of reply) at += typeof part === 'string' ? batch.write(part, at) : part.copy(batch, at);
      this.first = slot.next;
      // A dead slot in the old heap would keep every later one from being collected young.
      slot.next = undefined;
    }
    if (!end) this.#last = undefined;
    this.#filledBytes -= size;
    return batch;
  }
}

export function isWhole(reply: Reply): reply is WholeReply {
  return typeof reply === 'string' || Array.isArray(reply);
}

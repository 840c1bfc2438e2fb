/** Strings go out as UTF-8. */
export type WholeReply = string | readonly (string | Buffer)[];
/** A stream that throws before its first piece becomes a refusal. Later, it breaks the connection. */
export type Reply = WholeReply | AsyncIterable<Buffer>;

export interface Slot {
  /** The number of this reply on its connection, from 1. */
  readonly place: number;
  reply: Reply | undefined;
  /** What is held for it: the reply, or the values that have been read for it so far. */
  bytes: number;
  /** Whether it still counts at the estimate. */
  estimated: boolean;
  next: Slot | undefined;
}

/** A reply is expected to be this large until a connection has shown otherwise. */
const FIRST_ESTIMATE_BYTES = 32 * 1024;
/** No estimate is below this, which is about what a request costs in memory by itself. */
export const LEAST_ESTIMATE_BYTES = 512;

/** Places for replies, which are filled in any order and taken from the front. */
export class ReplyQueue {
  first: Slot | undefined;
  added = 0;
  taken = 0;
  heldBytes = 0;
  #last: Slot | undefined;
  #estimated = 0;
  #estimate = FIRST_ESTIMATE_BYTES;

  /** Replies still being worked on count at the size of recent ones, so that few reads find no room when they return. */
  get expectedBytes(): number {
    return this.#estimated * Math.max(this.#estimate, LEAST_ESTIMATE_BYTES);
  }

  add(): Slot {
    const slot: Slot = { place: ++this.added, reply: undefined, bytes: 0, estimated: true, next: undefined };
    if (this.#last) this.#last.next = slot;
    else this.first = slot;
    this.#last = slot;
    this.#estimated++;
    return slot;
  }

  /** Changes what is held for a slot. */
  hold(slot: Slot, bytes: number): void {
    if (slot.estimated) this.#estimated--;
    slot.estimated = false;
    slot.bytes += bytes;
    this.heldBytes += bytes;
    this.#estimate = Math.max(slot.bytes, this.#estimate - (this.#estimate >> 4));
  }

  /** Returns whether the slot is at the front. One that holds a stream is filled again when the stream has ended. */
  fill(slot: Slot, reply: Reply): boolean {
    slot.reply = reply;
    this.hold(slot, isWhole(reply) ? sizeOf(reply) - slot.bytes : 0);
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
    this.heldBytes -= size;
    return batch;
  }
}

export function sizeOf(reply: WholeReply): number {
  if (typeof reply === 'string') return Buffer.byteLength(reply);
  let size = 0;
  for (const part of reply) size += Buffer.byteLength(part);
  return size;
}

export function isWhole(reply: Reply): reply is WholeReply {
  return typeof reply === 'string' || Array.isArray(reply);
}

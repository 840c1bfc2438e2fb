import { Emitter } from '../../runtime/emitter.js';
import type { Clock } from '../../runtime/clock.js';
import { toStoreError, type StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Admission } from './admission.js';
import type { ClientConnection } from './client-connection.js';
import { waitedTooLong } from './intake.js';
import { ReplyBudget } from './reply-budget.js';
import { ReplyQueue, type Reply, type Slot, type WholeReply } from './reply-queue.js';
import { ReplyWriter } from './reply-writer.js';

export { isWhole, type Reply, type Slot, type WholeReply } from './reply-queue.js';

/** What a pipeline needs from the protocol that it carries. */
export interface Dialect {
  /** Its name in metrics. */
  readonly api: string;
  refusal(error: StoreError): WholeReply;
  /** Is called when `admit` or `hasRoom`, which had refused, may succeed. */
  proceed(): void;
}

/** One connection's replies: in the order of the requests, many to a write, and bounded when the reader is slow. */
export class Pipeline {
  readonly budget: ReplyBudget;
  readonly #replies = new ReplyQueue();
  readonly #writer: ReplyWriter;
  /** The body size of the request that has been admitted and not yet handed to `answer`. */
  #admitted: number | undefined;
  /** This connection's share of the node's places for requests. */
  #places = 0;
  #current: Slot | undefined;
  /** The place of the last request that was begun. */
  #lastBegun = 0;
  /** The requests up to this place came before the node's latest standstill, which had this number. */
  #beforeStandstill = { place: 0, number: 0 };
  #refused = false;
  #flushDue = false;
  #streaming = false;
  #state: 'open' | 'finishing' | 'closed' = 'open';
  readonly #progress = new Emitter();

  constructor(
    private readonly connection: ClientConnection,
    private readonly admission: Admission,
    private readonly clock: Clock,
    private readonly dialect: Dialect,
  ) {
    this.#writer = new ReplyWriter(connection);
    this.budget = new ReplyBudget(this.#replies, this.#writer, admission, clock);
  }

  /** How many replies have been given a place so far. */
  get added(): number {
    return this.#replies.added;
  }

  /** The place for the reply to the request that was started last. */
  get current(): Slot {
    return this.#current!;
  }

  /** Whether the reply to a request that was begun has yet to be written. */
  get isServing(): boolean {
    return this.#replies.taken < this.#lastBegun;
  }

  /** Why the request that was just admitted may not begin. `answer` then refuses it. */
  obstacleTo(operation: string): StoreError | undefined {
    return this.connection.closing ?? this.admission.intake.refusalOf(operation);
  }

  /** Throws if the node has stood still since this request came. A write that has queued asks before it begins. */
  requireFresh(slot: Slot): void {
    this.#noteStandstill();
    if (slot.place <= this.#beforeStandstill.place) throw waitedTooLong();
  }

  /** Whether the reader is keeping up. If not, the caller stops reading until `proceed`. */
  hasRoom(): boolean {
    const depth = this.#replies.added - this.#replies.taken;
    if (this.budget.hasRoom() && depth < LIMITS.pipelineDepth) return true;
    this.#refused = true;
    return false;
  }

  /** Asks to start a request that will hold `bytes` in memory. If refused, the caller stops reading until `proceed`. */
  admit(bytes: number): boolean {
    if (this.#state !== 'open' || !this.hasRoom()) return false;
    if (!this.admission.enter(bytes)) {
      this.admission.wait(this.#proceed);
      return false;
    }
    this.#admitted = bytes;
    this.#noteStandstill();
    return true;
  }

  /** Runs the request that was just admitted. What `work` throws becomes a refusal. */
  answer(operation: string, work: () => Reply | Promise<Reply>): void {
    const bytes = this.#admitted ?? 0;
    this.#admitted = undefined;
    const started = this.admission.started();
    const slot = (this.#current = this.#replies.add());
    this.#places++;
    const succeed = (reply: Reply, error?: StoreError): void => {
      const places = Math.min(this.#places, 1);
      this.#places -= places;
      this.admission.leave(bytes, places);
      this.admission.finished(this.dialect.api, operation, started, error?.code);
      this.#fill(slot, reply);
    };
    const fail = (thrown: unknown): void => {
      const error = toStoreError(thrown, 'OUTCOME_UNKNOWN');
      succeed(this.dialect.refusal(error), error);
    };
    const obstacle = this.obstacleTo(operation);
    if (obstacle) return succeed(this.dialect.refusal(obstacle), obstacle);
    this.#lastBegun = slot.place;
    try {
      const reply = work();
      if (reply instanceof Promise) reply.then(succeed, fail);
      else succeed(reply);
    } catch (error) {
      fail(error);
    }
  }

  /** Calls `work` as if the request of `slot` had been started last. It is for a request that has waited. */
  resume<T>(slot: Slot, work: () => T): T {
    const last = this.#current;
    this.#current = slot;
    try {
      return work();
    } finally {
      this.#current = last;
    }
  }

  get isClosed(): boolean {
    return this.#state === 'closed';
  }

  /** Gives back this connection's places in the node: requests that wait for their reader must not keep others out. */
  standAside(): void {
    this.admission.leave(0, this.#places);
    this.#places = 0;
  }

  /** Adds a reply that costs no work and needs no admission. A promise must not reject. */
  say(reply: WholeReply | Promise<WholeReply>): void {
    const slot = this.#replies.add();
    if (reply instanceof Promise) void reply.then((ready) => this.#fill(slot, ready));
    else this.#fill(slot, reply);
  }

  /** Resolves once the first `count` replies have been written, or never will be. */
  sent(count: number): Promise<void> {
    return this.#until(() => this.#replies.taken >= count);
  }

  /** Resolves once the socket has taken the replies so far, or never will. */
  handedOn(): Promise<void> {
    const { added } = this.#replies;
    return this.#until(() => this.#replies.taken >= added && !this.#writer.stalled);
  }

  /** Ends the connection after the last reply. No more requests may come. */
  finish(): void {
    if (this.#state !== 'open') return;
    this.#state = 'finishing';
    this.#withdraw();
    this.#flushSoon();
  }

  /** Handles the connection's `drain` event. */
  drained(): void {
    this.#writer.drained();
    if (this.#state === 'finishing') this.#flushSoon();
    this.#progressed();
  }

  /** Handles the connection's `close` event. Requests under way run to their end. */
  closed(): void {
    this.#state = 'closed';
    this.budget.closed();
    this.#withdraw();
    this.#writer.closed();
    this.#progressed();
  }

  #noteStandstill(): void {
    const { intake } = this.admission;
    intake.check();
    if (intake.standstills === this.#beforeStandstill.number) return;
    this.#beforeStandstill = { place: this.#replies.added, number: intake.standstills };
  }

  #withdraw(): void {
    this.admission.stopWaiting(this.#proceed);
    if (this.#admitted !== undefined) this.admission.leave(this.#admitted);
    this.#admitted = undefined;
  }

  #fill(slot: Slot, reply: Reply): void {
    if (this.#state !== 'closed' && this.#replies.fill(slot, reply)) this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    this.clock.soon(this.#flush);
  }

  readonly #flush = (): void => {
    this.#flushDue = false;
    if (this.#streaming || this.#state === 'closed') return;
    const batch = this.#replies.takeReady();
    if (batch.length > 0) this.#writer.write(batch);
    const next = this.#replies.first;
    if (next?.reply !== undefined) void this.#stream(next, next.reply as AsyncIterable<Buffer>);
    else if (!next && this.#state === 'finishing' && !this.#writer.stalled) this.connection.end();
    this.#progressed();
  };

  async #stream(slot: Slot, pieces: AsyncIterable<Buffer>): Promise<void> {
    this.#streaming = true;
    let begun = false;
    let endTurn: (() => void) | undefined;
    let rest: WholeReply = '';
    try {
      endTurn = await this.admission.transfer();
      for await (const piece of pieces) {
        begun = true;
        this.#writer.write(piece);
        if (this.#writer.stalled) await this.#until(() => !this.#writer.stalled);
        if (this.#state === 'closed') break;
      }
    } catch (error) {
      // The reader was promised more bytes, so it cannot take the end of the connection for success.
      if (begun) return this.connection.destroy();
      rest = this.dialect.refusal(toStoreError(error, 'UNAVAILABLE'));
    } finally {
      endTurn?.();
    }
    this.#streaming = false;
    this.#fill(slot, rest);
  }

  #progressed(): void {
    // An idle connection must not keep its last reply alive.
    if (!this.#replies.first) this.#current = undefined;
    this.budget.progressed();
    this.#progress.announce();
    if (this.#refused) this.#proceed();
  }

  readonly #proceed = (): void => {
    this.#refused = false;
    if (this.#state === 'open') this.dialect.proceed();
  };

  #until(holds: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const check = (): void => {
        if (!holds() && this.#state !== 'closed') return;
        unsubscribe();
        resolve();
      };
      const unsubscribe = this.#progress.listen(check);
      check();
    });
  }
}

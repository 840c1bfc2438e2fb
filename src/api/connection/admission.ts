import type { Clock } from '../../runtime/clock.js';
import { AMPLE_DESCRIPTORS } from '../../runtime/descriptors.js';
import { StoreError, type ErrorCode } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { silentLogger, type Logger } from '../../runtime/logger.js';
import { ConnectionLimits } from './connection-limits.js';
import { Intake } from './intake.js';

/** `operation` is a lower-case name from a fixed set, never a client's text. */
export type Observer = (api: string, operation: string, durationMs: number, error: ErrorCode | undefined) => void;

/** Bodies this small are bounded by the number of requests alone, so a few large uploads never shut them out. */
const SMALL_BODY_BYTES = LIMITS.requestBytesInFlight / LIMITS.requestsInFlight;
/** One connection may have this much unread while all of them together are over `LIMITS.unreadReplyBytes`. */
const SCARCE_ALLOWANCE_BYTES = 64 * 1024;
/** Many clients with one fault must not fill the log. */
const WARNING_INTERVAL_MS = 5000;

/** The bounds that all ports of a node share. Beyond them clients wait, and the node does not grow. */
export class Admission {
  readonly connections: ConnectionLimits;
  readonly intake: Intake;
  #requests = 0;
  #bytes = 0;
  #unread = 0;
  #backlog = 0;
  #transfers = 0;
  #waking = false;
  readonly #waiting = new Set<() => void>();
  readonly #waitingToTransfer = new Set<() => void>();
  readonly #waitingToRead = new Set<() => void>();
  readonly #waitingToOverdraw = new Set<() => void>();
  /** The bytes of each connection's overdraft, oldest first. */
  readonly #overdrafts = new Map<() => void, number>();
  #overdrawn = 0;
  readonly #warnedAt = new Map<string, number>();
  #observer: Observer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly logger: Logger = silentLogger,
    descriptors = AMPLE_DESCRIPTORS,
  ) {
    this.connections = new ConnectionLimits(descriptors, (fields, message) => this.warn(fields, message));
    this.intake = new Intake(clock, logger);
  }

  /** The replies that wait for their readers, with those that are expected. */
  get unreadBytes(): number {
    return this.#unread;
  }

  /** Whether slow readers are keeping other clients waiting. */
  get isShortOfRoom(): boolean {
    return this.#unread > LIMITS.unreadReplyBytes || this.#waitingToTransfer.size + this.#waitingToOverdraw.size > 0;
  }

  /** Takes a place for one request that holds `bytes` in memory, if there is one. `leave` gives it back. */
  enter(bytes: number): boolean {
    if (this.#requests >= LIMITS.requestsInFlight) return false;
    if (bytes > SMALL_BODY_BYTES && this.#bytes >= LIMITS.requestBytesInFlight) return false;
    this.#requests++;
    this.#bytes += bytes;
    return true;
  }

  leave(bytes: number, places = 1): void {
    this.#requests -= places;
    this.#bytes -= bytes;
    if (this.#waiting.size === 0 || this.#waking) return;
    this.#waking = true;
    this.clock.soon(() => this.#wake());
  }

  /** Calls `retry` once, when `enter` is worth another try. Waiters take turns. */
  wait(retry: () => void): void {
    this.#waiting.add(retry);
  }

  stopWaiting(retry: () => void): void {
    this.#waiting.delete(retry);
    this.#waitingToRead.delete(retry);
  }

  /** Records a change in the replies that wait for some reader. Returns how many bytes one reader may have waiting. */
  countUnread(change: number): number {
    const wasOver = this.#unread > LIMITS.unreadReplyBytes;
    this.#unread += change;
    if (wasOver && this.#unread <= LIMITS.unreadReplyBytes) this.#wakeOverdrawers();
    return this.#unread > LIMITS.unreadReplyBytes ? SCARCE_ALLOWANCE_BYTES : LIMITS.slowReaderBytes;
  }

  /**
   * Lets the reply that a client reads next have `bytes`, beyond that client's allowance. `retry` stands for the
   * connection, and after a refusal it is called once when there may be room. The oldest overdraft may always grow, or
   * replies that are gathered bit by bit could all wait for each other.
   */
  overdraw(retry: () => void, bytes: number): boolean {
    if (bytes <= SCARCE_ALLOWANCE_BYTES) return true;
    const total = this.#overdrawn - (this.#overdrafts.get(retry) ?? 0) + bytes;
    const [oldest = retry] = this.#overdrafts.keys();
    if (total > LIMITS.unreadReplyBytes && oldest !== retry) {
      this.#waitingToOverdraw.add(retry);
      return false;
    }
    this.#overdrafts.set(retry, bytes);
    this.#overdrawn = total;
    return true;
  }

  /** Ends a connection's overdraft, if it has one. */
  repay(retry: () => void): void {
    this.#overdrawn -= this.#overdrafts.get(retry) ?? 0;
    if (this.#overdrafts.delete(retry)) this.#wakeOverdrawers();
  }

  /** Records a change in the input that has been read ahead from clients whose replies wait. */
  countBacklog(change: number): void {
    this.#backlog += change;
    if (this.#backlog >= LIMITS.allBacklogBytes) return;
    for (const retry of this.#waitingToRead) this.clock.soon(retry);
    this.#waitingToRead.clear();
  }

  /** Whether more input may be read ahead. If not, `retry` is called once when there may be room. */
  hasBacklogRoom(retry: () => void): boolean {
    if (this.#backlog < LIMITS.allBacklogBytes) return true;
    this.#waitingToRead.add(retry);
    return false;
  }

  /** Logs that a client has met a bound. */
  warn(fields: object, message: string): void {
    const now = this.clock.now();
    if (now - (this.#warnedAt.get(message) ?? -Infinity) < WARNING_INTERVAL_MS) return;
    this.#warnedAt.set(message, now);
    this.logger.warn(fields, message);
  }

  /** Resolves, when a streamed transfer may start, to the function that ends its turn. Call that exactly once. */
  transfer(): Promise<() => void> {
    const end = (): void => {
      const [next] = this.#waitingToTransfer;
      if (next) next();
      else this.#transfers--;
    };
    if (this.#transfers < LIMITS.transfers) {
      this.#transfers++;
      return Promise.resolve(end);
    }
    return new Promise((resolve, reject) => {
      const start = (): void => {
        this.#waitingToTransfer.delete(start);
        timer.cancel();
        resolve(end);
      };
      const timer = this.clock.after(LIMITS.transferWaitMs, () => {
        this.#waitingToTransfer.delete(start);
        reject(
          new StoreError('UNAVAILABLE', `The node is busy with ${LIMITS.transfers} large transfers. Try again later.`),
        );
      });
      this.#waitingToTransfer.add(start);
    });
  }

  /** Sets the one observer, which is told of every finished request. */
  observe(observer: Observer): void {
    this.#observer = observer;
  }

  /** Returns the time to hand to `finished`. The clock is read only if someone observes. */
  started(): number {
    return this.#observer ? this.clock.now() : NaN;
  }

  finished(api: string, operation: string, started: number, error?: ErrorCode): void {
    if (!Number.isNaN(started)) this.#observer?.(api, operation, this.clock.now() - started, error);
  }

  #wakeOverdrawers(): void {
    for (const retry of this.#waitingToOverdraw) this.clock.soon(retry);
    this.#waitingToOverdraw.clear();
  }

  #wake(): void {
    this.#waking = false;
    for (const retry of [...this.#waiting]) {
      if (this.#requests >= LIMITS.requestsInFlight) return;
      if (this.#waiting.delete(retry)) retry();
    }
  }
}

import type { Clock, Timer } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';

/** A timer that fires this late shows that the node stood still, and not the client. */
const LATE_MS = 1000;

/** Ends a request that stops coming or trickles. Only time spent waiting for the client counts against it. */
export class UploadTimeout {
  #timer: Timer | undefined;
  #since = 0;
  #waitedMs = 0;
  #bytes = 0;

  constructor(
    private readonly clock: Clock,
    private readonly giveUp: (error: StoreError) => void,
  ) {}

  /** The node cannot go on until more of the request arrives. */
  waiting(): void {
    if (this.#timer) return;
    const { stalledTransferMs, slowestUploadBytesPerSecond } = LIMITS;
    const earnedMs = Math.max(stalledTransferMs, (1000 * this.#bytes) / slowestUploadBytesPerSecond) - this.#waitedMs;
    const fault =
      earnedMs < stalledTransferMs
        ? `came at less than ${slowestUploadBytesPerSecond} bytes a second`
        : `stopped for ${stalledTransferMs / 1000} s before it was complete`;
    this.#since = this.clock.now();
    const waitMs = Math.max(0, Math.min(earnedMs, stalledTransferMs));
    this.#timer = this.clock.after(waitMs, () => {
      const outcome = 'so nothing was stored. Send it again.';
      this.giveUp(
        this.clock.now() - this.#since > waitMs + LATE_MS
          ? new StoreError('UNAVAILABLE', `The node stood still while the request came, ${outcome}`)
          : new StoreError('MALFORMED', `The request ${fault}, ${outcome}`),
      );
    });
  }

  received(bytes: number): void {
    this.#bytes += bytes;
    if (!this.#timer) return;
    this.#waitedMs += this.clock.now() - this.#since;
    this.#timer.cancel();
    this.#timer = undefined;
  }

  /** The request is complete, or the connection has gone. */
  reset(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#waitedMs = this.#bytes = 0;
  }
}

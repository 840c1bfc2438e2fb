import { every, type Clock, type Timer } from '../../runtime/clock.js';
import type { StoreError } from '../../runtime/errors.js';

/** What a protocol tells and does so that its connection can close between replies. */
export interface Dismissable {
  /** Whether a request that has begun is not yet answered in full. */
  isServing(): boolean;
  /** Whether a request, or part of one, has been received and not begun. */
  hasWaitingInput(): boolean;
  /** No further request will begin. A reply that has no end of its own must be brought to one now. */
  dismissed?(): void;
  /** Sends the replies that are left, and ends the connection. */
  hangUp(reason: StoreError): void;
}

/** A request that crosses the close gets no refusal, so the close waits for a pause of this length. */
const QUIET_MS = 100;
/** A client that never pauses is hung up on after this many looks at it. */
const MOST_LOOKS = 10;

/** Closes a connection whose further requests are refused, at the first good moment. */
export class Dismissal {
  readonly #timer: Timer;
  #heard = false;

  constructor(
    readonly reason: StoreError,
    protocol: Dismissable,
    clock: Clock,
  ) {
    let looks = 0;
    this.#timer = every(clock, QUIET_MS, () => {
      const quiet = !this.#heard && !protocol.hasWaitingInput();
      this.#heard = false;
      if (protocol.isServing() || (!quiet && ++looks < MOST_LOOKS)) return;
      this.cancel();
      protocol.hangUp(reason);
    });
  }

  heard(): void {
    this.#heard = true;
  }

  cancel(): void {
    this.#timer.cancel();
  }
}

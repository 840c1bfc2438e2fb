import { LineReader } from '../../protocol/line-reader.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Connection, ConnectionEvents } from '../../transport/network.js';
import type { Admission } from './admission.js';
import { Dismissal, type Dismissable } from './dismissal.js';
import type { Visitor } from './intake.js';

/** A protocol for clients that has a port to itself. */
export interface Api {
  /** Attaches to the connection, and calls `onClose` when it has closed. */
  serve(connection: Connection, onClose: () => void): void;
  /** Encodes the only reply to a client that is not let in. */
  refusal(error: StoreError): string;
  /** It has something for clients without a certificate, even while there is no user to log in as. */
  readonly admitsStrangers?: true;
}

export interface ClientEvents extends ConnectionEvents, Dismissable {
  end(): void;
  /**
   * The client is stuck sending, and reads nothing. It will see `error` only if the rest of its input is taken, and
   * none of that may run. Without this handler the connection is dropped.
   */
  overrun?(error: StoreError): void;
}

/** Input is read ahead only after this long. A client that reads at all drains sooner, and TCP holds it back for free. */
const READ_AHEAD_AFTER_MS = 100;
/** A client that got this much through during a standstill may have filled the network's buffers, and have more. */
const BEHIND_BYTES = 16 * 1024;
const MiB = 1024 * 1024;
/**
 * A full socket shows no progress until its reader has taken a third of the kernel's buffer, which Linux lets grow to
 * 4 MiB. So a reader may have this much to get through unseen.
 */
const UNSEEN_BYTES = 2 * MiB;

/**
 * A port's connection, and what becomes of it when the client does not read or the node takes no more requests.
 *
 * Some clients send a whole pipeline before they read. If the port stopped reading because its replies wait, each side
 * would wait for the other. So while replies wait, input goes on into a bounded backlog, where it does not run yet.
 */
export class ClientConnection implements Connection, Visitor {
  readonly #backlog = new LineReader();
  #events!: ClientEvents;
  #paused = false;
  #socketPaused = false;
  #endWaits = false;
  #deliveryDue = false;
  #over = false;
  /** Set from a write that the connection could not hand on until its `drain`. */
  #stall: Stall | undefined;
  /** What the kernel has taken, less a slice for each deadline that has passed. */
  #unseen = 0;
  /** What has been written during the stall. */
  #untaken = 0;
  #dismissal: Dismissal | undefined;
  /** The input that has come while the node caught up after a standstill. */
  #lateBytes = 0;

  constructor(
    private readonly connection: Connection,
    private readonly admission: Admission,
    private readonly clock: Clock,
  ) {}

  get remote(): string {
    return this.connection.remote;
  }

  get mayActAsNode(): boolean {
    return this.connection.mayActAsNode;
  }

  get tls(): Connection['tls'] {
    return this.connection.tls;
  }

  get buffered(): number {
    return this.connection.buffered;
  }

  /** Once this is set, every further request is refused with it. */
  get closing(): StoreError | undefined {
    return this.#dismissal?.reason;
  }

  attach(events: ClientEvents): void {
    this.#events = events;
    this.connection.attach({
      data: (bytes) => this.received(bytes),
      drain: () => {
        this.#taken();
        this.#endStall();
        this.#regulate();
        events.drain();
      },
      end: () => {
        if (this.#backlog.length > 0) this.#endWaits = true;
        else events.end();
      },
      close: (error) => {
        this.#abandon();
        this.admission.intake.remove(this);
        events.close(error);
      },
    });
    this.admission.intake.accepted();
    this.admission.intake.add(this);
  }

  dismiss(reason: StoreError): void {
    if (this.#dismissal || this.#over) return;
    this.#dismissal = new Dismissal(reason, this.#events, this.clock);
    this.#events.dismissed?.();
  }

  isBehind(): boolean {
    const lateBytes = this.#lateBytes;
    this.#lateBytes = 0;
    return lateBytes > BEHIND_BYTES || this.#paused || this.#backlog.length > 0 || this.#events.hasWaitingInput();
  }

  write(...parts: Buffer[]): boolean {
    for (const part of parts) this.#untaken += part.length;
    const isTaken = this.connection.write(...parts);
    if (isTaken) this.#taken();
    else if (!this.#over) this.#stall ??= this.#beginStall();
    return isTaken;
  }

  pause(): void {
    this.#paused = true;
    this.#regulate();
  }

  resume(): void {
    this.#paused = false;
    this.#regulate();
  }

  end(): void {
    this.#abandon();
    this.connection.end();
  }

  destroy(): void {
    this.#abandon();
    this.connection.destroy();
  }

  /** Takes input. A port that has read the first bytes itself hands them in here. */
  received(bytes: Buffer): void {
    const { intake } = this.admission;
    intake.check();
    if (intake.isCatchingUp) this.#lateBytes += bytes.length;
    this.#dismissal?.heard();
    const stall = this.#stall;
    if (stall && (stall.received += bytes.length) >= LIMITS.replySliceBytes) this.#extend(stall);
    if (!this.#paused && this.#backlog.length === 0) return this.#events.data(bytes);
    this.#backlog.push(bytes);
    this.admission.countBacklog(bytes.length);
    this.#regulate();
  }

  /** Delivers the backlog a piece at a time, so that a long backlog does not hold up other clients. */
  readonly #deliver = (): void => {
    this.#deliveryDue = false;
    if (this.#paused || this.#backlog.length === 0) return;
    const bytes = this.#backlog.some(this.#backlog.length);
    this.admission.countBacklog(-bytes.length);
    this.#events.data(bytes);
    if (this.#endWaits && this.#backlog.length === 0 && !this.#over) this.#events.end();
    this.#regulate();
  };

  readonly #regulate = (): void => {
    if (this.#over) return;
    const waiting = this.#backlog.length;
    if (waiting > 0 && !this.#paused && !this.#deliveryDue) {
      this.#deliveryDue = true;
      this.clock.soon(this.#deliver);
    }
    const pause = (this.#paused || waiting > 0) && !this.#readsAhead();
    if (pause === this.#socketPaused) return;
    this.#socketPaused = pause;
    if (pause) this.connection.pause();
    else this.connection.resume();
  };

  #readsAhead(): boolean {
    if (!this.#stall?.long || this.#backlog.length >= LIMITS.backlogBytes) return false;
    return this.admission.hasBacklogRoom(this.#regulate);
  }

  #taken(): void {
    this.#unseen = Math.min(this.#unseen + this.#untaken, UNSEEN_BYTES);
    this.#untaken = 0;
  }

  #beginStall(): Stall {
    const stall: Stall = {
      long: false,
      overrun: false,
      received: 0,
      lengthens: this.clock.after(READ_AHEAD_AFTER_MS, () => {
        stall.long = true;
        this.#regulate();
      }),
    };
    this.#extend(stall);
    return stall;
  }

  #extend(stall: Stall): void {
    stall.received = 0;
    stall.deadline?.cancel();
    stall.deadline = this.clock.after(LIMITS.stalledTransferMs, () => this.#giveUp(stall));
  }

  #giveUp(stall: Stall): void {
    const fields = { remote: this.remote, backlogBytes: this.#backlog.length };
    if (!this.#socketPaused || !this.#events.overrun || stall.overrun) {
      this.#unseen -= LIMITS.replySliceBytes;
      if (this.#unseen > 0 && !stall.overrun && !this.admission.isShortOfRoom) return this.#extend(stall);
      this.admission.warn(fields, 'dropped a client that does not read its replies');
      return this.destroy();
    }
    stall.overrun = true;
    this.#extend(stall);
    this.admission.warn(fields, 'refused the rest of a pipeline that is too long to send without reading');
    this.#events.overrun(overrunError());
  }

  #endStall(): void {
    if (!this.#stall) return;
    this.#stall.lengthens.cancel();
    this.#stall.deadline?.cancel();
    this.#stall = undefined;
    this.admission.stopWaiting(this.#regulate);
  }

  #abandon(): void {
    this.#over = true;
    this.#dismissal?.cancel();
    this.#endStall();
    this.admission.countBacklog(-this.#backlog.length);
    while (this.#backlog.length > 0) this.#backlog.some(this.#backlog.length);
  }
}

interface Stall {
  /** Whether it has lasted long enough for input to be read ahead. */
  long: boolean;
  overrun: boolean;
  /** Input since the deadline was set. A client that is still sending is alive. */
  received: number;
  readonly lengthens: Timer;
  deadline?: Timer;
}

function overrunError(): StoreError {
  const bound = `${LIMITS.backlogBytes / MiB} MiB of requests (${LIMITS.allBacklogBytes / MiB} MiB for all clients)`;
  return new StoreError(
    'TOO_LARGE',
    `Not run, nor is any later request: a client may send ${bound} ahead of reading its replies. Use shorter pipelines.`,
  );
}

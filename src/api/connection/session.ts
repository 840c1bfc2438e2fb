import type { Clock } from '../../runtime/clock.js';
import { toStoreError, type StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Admission } from './admission.js';
import type { ClientConnection, ClientEvents } from './client-connection.js';
import type { Login } from './login.js';
import { Pipeline, type Dialect } from './pipeline.js';
import { UploadTimeout } from './upload-timeout.js';

export interface SessionParts {
  readonly connection: ClientConnection;
  readonly admission: Admission;
  readonly clock: Clock;
  readonly onClose: () => void;
  /** A port without users has none. */
  readonly login?: Login;
}

/** After a step, the session can take the next one, needs more input, or is held up by the node. */
export type StepOutcome = 'next' | 'input' | 'held';

/**
 * The read loop of the pipelined protocols. It reads requests and starts them as far as the pipeline allows, pauses the
 * socket while the node holds the client up, and times out a request that stops coming. A subclass parses its protocol.
 */
export abstract class Session implements ClientEvents {
  protected readonly admission: Admission;
  protected readonly pipeline: Pipeline;
  protected readonly uploadTimeout: UploadTimeout;
  protected inputEnded = false;
  readonly #connection: ClientConnection;
  readonly #onClose: () => void;
  #paused = false;
  #finished = false;
  #held = false;
  readonly #login: Login | undefined;
  #strangerBytes = 0;
  /** Set while the next request waits: for those of whoever was logged in before, or for a check of the user. */
  #waitsForLogin = false;

  constructor({ connection, admission, clock, onClose, login }: SessionParts, dialect: Omit<Dialect, 'proceed'>) {
    this.admission = admission;
    this.pipeline = new Pipeline(connection, admission, clock, { ...dialect, proceed: this.read });
    this.uploadTimeout = new UploadTimeout(clock, (error) => this.finish(error));
    this.#connection = connection;
    this.#onClose = onClose;
    this.#login = login;
    // A reply that nobody asked for would be taken for that to the next request.
    if (login) login.onExpel = (error) => this.finish(this.isMidRequest() ? error : undefined);
  }

  data(bytes: Buffer): void {
    if (this.#finished) return;
    if (this.#login?.isStranger) this.#receiveFromStranger(this.#login, bytes);
    else this.#receive(bytes);
  }

  drain(): void {
    this.pipeline.drained();
  }

  end(): void {
    this.inputEnded = true;
    this.read();
  }

  close(): void {
    this.finish(this.brokenOff());
    this.pipeline.closed();
    this.#login?.close();
    this.#onClose();
  }

  isServing(): boolean {
    return this.pipeline.isServing;
  }

  hasWaitingInput(): boolean {
    return this.#held || this.isMidRequest();
  }

  abstract hangUp(reason: StoreError): void;
  abstract overrun(error: StoreError): void;

  /** Is set once the connection is about to close. */
  protected get closing(): StoreError | undefined {
    return this.#connection.closing;
  }

  /** Adds bytes to the input. */
  protected abstract take(bytes: Buffer): void;
  /** Reads or starts at most one request. What it throws ends the session. */
  protected abstract step(): StepOutcome;
  /** Whether the client has sent part of a request. */
  protected abstract isMidRequest(): boolean;
  /** Whether enough input is waiting that the socket should pause while the session is held up. */
  protected abstract hasEnoughInput(): boolean;
  /** The error for a request that the end of the connection cuts off, if the protocol reports one. */
  protected abstract brokenOff(): StoreError | undefined;
  /** Gives up the unfinished request, and tells the client about `error` if there is one. */
  protected abstract abandon(error: StoreError | undefined): void;

  protected readonly read = (): void => {
    let outcome: StepOutcome = 'next';
    try {
      while (outcome === 'next' && !this.#finished) outcome = this.#nextStep();
    } catch (error) {
      this.finish(toStoreError(error, 'MALFORMED'));
    }
    if (this.#finished) return;
    this.#held = outcome === 'held';
    // Time for which the node holds a request up does not count against the client.
    if (outcome === 'held') this.uploadTimeout.received(0);
    else if (this.inputEnded) return this.finish(this.isMidRequest() ? this.brokenOff() : undefined);
    else if (this.isMidRequest()) this.uploadTimeout.waiting();
    this.#pause(outcome === 'held' && this.hasEnoughInput());
  };

  /** Takes no more requests. Those under way are answered, and then `error` is the last reply. */
  protected finish(error?: StoreError): void {
    if (this.#finished) return;
    this.#finished = true;
    this.uploadTimeout.reset();
    this.abandon(error);
    this.pipeline.finish();
    // A client that is still sending would never get to its replies. Unread input would also turn the close into a
    // reset, which can overtake them.
    this.#pause(false);
  }

  /** As `Login.logIn`. Requests that follow a login wait for those before it, which keeps each key's order. */
  protected logIn(name: string | undefined, secret: Buffer): Promise<StoreError> | undefined {
    const wasStranger = this.#login!.isStranger;
    const failure = this.#login!.logIn(name, secret);
    if (failure || wasStranger || this.pipeline.added === 0) return failure;
    this.#holdUntil(this.pipeline.sent(this.pipeline.added));
    return undefined;
  }

  #holdUntil(event: Promise<unknown> | undefined): void {
    if (!event) return;
    this.#waitsForLogin = true;
    void event.then(() => {
      this.#waitsForLogin = false;
      this.read();
    });
  }

  #nextStep(): StepOutcome {
    if (!this.#waitsForLogin) this.#holdUntil(this.#login?.comparison());
    if (this.#waitsForLogin) return 'held';
    if (!this.#login?.isStranger || this.pipeline.added < LIMITS.strangerRequests) return this.step();
    this.#login.expel();
    return 'held';
  }

  #receive(bytes: Buffer): void {
    this.uploadTimeout.received(bytes.length);
    this.take(bytes);
    this.read();
  }

  /** A stranger's first few kB are read. What follows them is taken only if they held a login. */
  #receiveFromStranger(login: Login, bytes: Buffer): void {
    const allowed = Math.min(bytes.length, LIMITS.strangerBytes - this.#strangerBytes);
    this.#strangerBytes += allowed;
    // The copy keeps the rest of the socket's buffer from being held.
    this.#receive(Buffer.from(bytes.subarray(0, allowed)));
    if (allowed === bytes.length) return;
    if (login.isStranger) login.expel();
    else this.data(bytes.subarray(allowed));
  }

  #pause(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (paused) this.#connection.pause();
    else this.#connection.resume();
  }
}

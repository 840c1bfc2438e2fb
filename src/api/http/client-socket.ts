import type { ServerResponse } from 'node:http';
import { Duplex } from 'node:stream';
import type { Clock, Timer } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import type { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { ClientConnection } from '../connection/client-connection.js';
import type { Caller } from '../operations/caller.js';
import { loginEnded, watchEnded } from '../operations/watching.js';

/**
 * A connection of the node's network as the stream that Node's HTTP server reads. So the HTTP port has the same TLS,
 * renewed certificates included, as every other port.
 */
export class ClientSocket extends Duplex {
  /** Announces that `ending` has been set. */
  readonly endings = new Emitter();
  /** Requests that have been read and not yet answered in full. */
  #requests = 0;
  /** Set while the server has input that it has not taken. */
  #full = false;
  #strangerBytes = 0;
  #hasSentAll = false;
  /** Set once the connection is to end after the response under way. */
  #closing = false;
  #response: ServerResponse | undefined;
  #awaitingRequest: Timer | undefined;
  #awaitingReader: (() => void) | undefined;

  constructor(
    private readonly connection: ClientConnection,
    readonly caller: Caller,
    private readonly clock: Clock,
    onClose: () => void,
  ) {
    super();
    connection.attach({
      data: (bytes) => {
        if (this.#closing) return;
        this.#full = !this.push(bytes);
        if (caller.isStranger) this.#countFromStranger(bytes.length);
        this.#regulate();
      },
      drain: () => this.#drained(),
      end: () => {
        this.#hasSentAll = true;
        this.push(null);
        this.endings.announce();
      },
      isServing: () => this.#response !== undefined,
      hasWaitingInput: () => this.#requests > 1,
      dismissed: () => {
        if (this.#response?.headersSent === false) this.#response.setHeader('connection', 'close');
        this.endings.announce();
      },
      hangUp: () => {
        this.#closing = true;
        this.end();
      },
      close: () => {
        this.destroy();
        caller.close();
        onClose();
      },
    });
    caller.onExpel = () => {
      this.closeAfterResponse();
      this.endings.announce();
    };
    this.#awaitRequest();
  }

  /** Is set once the connection is about to close, to the reason for which further requests are refused. */
  get dismissal(): StoreError | undefined {
    return this.connection.closing;
  }

  /** Why a response that has no end of its own must come to one now. */
  get ending(): StoreError | undefined {
    if (this.caller.isStranger) return loginEnded();
    return this.dismissal ?? (this.#hasSentAll ? watchEnded() : undefined);
  }

  /** Discards all further input, and ends the connection once the response under way, if any, is complete. */
  closeAfterResponse(): void {
    this.#closing = true;
    if (this.#requests === 0) this.destroy();
  }

  /** Node would run pipelined requests side by side. Taking turns makes them take effect in order. */
  inTurn(response: ServerResponse, run: () => void): void {
    const handle = (): void => {
      this.#response = response;
      run();
    };
    this.#awaitingRequest?.cancel();
    this.#requests++;
    response.once('finish', () => {
      this.#response = undefined;
      if (this.#closing) return void this.end();
      if (--this.#requests === 0) this.#awaitRequest();
      this.#regulate();
    });
    if (response.socket) handle();
    // Requests in a pipeline wait in memory, which a stranger gets none of.
    else if (this.caller.isStranger && this.#requests > LIMITS.strangerRequests) this.destroy();
    else response.once('socket', () => process.nextTick(handle));
  }

  /** Ends a connection whose input is not HTTP. A response under way would be corrupted by the refusal, so then none is sent. */
  refuse(refusal: string): void {
    if (this.#requests > 0) this.destroy();
    else if (this.writable) this.end(refusal);
  }

  override _read(): void {
    this.#full = false;
    this.#regulate();
  }

  override _writev(writes: { chunk: Buffer }[], written: () => void): void {
    if (this.connection.write(...writes.map(({ chunk }) => chunk))) return written();
    this.#awaitingReader = written;
  }

  override _final(done: () => void): void {
    this.connection.end();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#awaitingRequest?.cancel();
    if (!this.writableFinished) this.connection.destroy();
    done(error);
  }

  /**
   * The server may parse its input a moment after it came, and only then is it known whether that held a login. While a
   * login is being checked, nobody reads the request's body, so the connection pauses.
   */
  #countFromStranger(bytes: number): void {
    if ((this.#strangerBytes += bytes) <= LIMITS.strangerBytes) return;
    this.clock.soon(() => this.caller.isStranger && (this.#closing || !this.#response) && this.caller.expel());
  }

  #regulate(): void {
    if (!this.#closing && (this.#full || this.#requests > 1)) this.connection.pause();
    else this.connection.resume();
  }

  #drained(): void {
    const written = this.#awaitingReader;
    this.#awaitingReader = undefined;
    written?.();
  }

  #awaitRequest(): void {
    if (!this.destroyed) this.#awaitingRequest = this.clock.after(LIMITS.httpIdleMs, () => this.destroy());
  }
}

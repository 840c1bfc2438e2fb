import { explainConnectionFailure } from '../../protocol/connection-failure.js';
import { LineReader, TOO_LONG } from '../../protocol/line-reader.js';
import { CLOSING, isClosing, parseReplyLine, REPLY_LINE_BYTES, type ReplyLine } from '../../protocol/reply.js';
import type { Timer } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Endpoint, Socket } from './dial.js';
import { foreign, hungUp } from './connection-errors.js';
import { TRUSTED_MS, whenPongIsLate } from './idle-check.js';

/** A request and its reply, both small enough to hold in memory. One of `answered` and `lost` is called, once. */
export interface PendingRequest {
  /** The request line in ASCII, with its line end. */
  readonly line: string;
  readonly body?: Uint8Array | undefined;
  /** Is called when its turn has come. If it returns false, the request is dropped unsent, and hears nothing more. */
  departs?(): boolean;
  answered(reply: ReplyLine, body: Buffer): void;
  lost(fault: StoreError, sent: boolean): void;
}

/** A batch ends at about this size, so that a deep queue of large values is copied only as the socket takes it. */
const BATCH_BYTES = 256 * 1024;

/**
 * A pipelined connection that many requests share. It sends no request until the node has shown that it is alive,
 * because a write that was never sent can go elsewhere, and one that was sent cannot.
 */
export class PipelinedConnection<Item extends PendingRequest> {
  /** The owner counts here the ticks for which requests have waited. Any input resets it. */
  stalledTicks = 0;
  #socket: Socket | undefined;
  #input = new LineReader();
  #unsent: Item[] = [];
  #sent: Item[] = [];
  /** Whether the PING that checks a silent node is unanswered. */
  #greeting = false;
  /** Runs while a connection that was open already has sent nothing in answer to the greeting. */
  #idleCheck: Timer | undefined;
  #heardAt = -Infinity;
  #reply: ReplyLine | undefined;
  #flushDue = false;

  /** With an `ip` it connects there, wherever the node's host name leads. */
  constructor(
    private readonly endpoint: Endpoint,
    private readonly ip?: string,
  ) {}

  get sent(): readonly Item[] {
    return this.#sent;
  }

  get underWay(): number {
    return this.#sent.length + this.#unsent.length;
  }

  get busy(): boolean {
    return this.#greeting || this.#sent.length > 0 || this.#unsent.length > 0;
  }

  send(item: Item): void {
    this.#unsent.push(item);
    this.#flushSoon();
  }

  /** Takes back the chosen ones among the requests that have not been sent. Neither of their methods is called. */
  withdraw(chosen: (item: Item) => boolean): Item[] {
    if (!this.#unsent.some(chosen)) return [];
    const [taken, kept]: [Item[], Item[]] = [[], []];
    for (const item of this.#unsent) (chosen(item) ? taken : kept).push(item);
    this.#unsent = kept;
    return taken;
  }

  /** Drops the connection and all that waits on it. The next request opens a new one. */
  fail(fault: StoreError): void {
    const [sent, unsent] = [this.#sent, this.#unsent];
    this.#hangUp();
    this.#sent = [];
    this.#unsent = [];
    this.stalledTicks = 0;
    for (const item of sent) item.lost(fault, true);
    for (const item of unsent) item.lost(fault, false);
  }

  /** The node has run none of the requests that it has not answered, so all of them may go elsewhere. */
  #dismissed(reply: ReplyLine & { kind: 'refusal' }): void {
    this.#unsent = [...this.#sent, ...this.#unsent];
    this.#sent = [];
    this.fail(turnedAway(reply));
  }

  #hangUp(): void {
    this.#socket?.destroy();
    this.#socket = this.#reply = undefined;
    this.#input = new LineReader();
    this.#greeting = false;
    this.#heardAt = -Infinity;
    this.#endIdleCheck();
  }

  #endIdleCheck(): void {
    this.#idleCheck?.cancel();
    this.#idleCheck = undefined;
  }

  /** A connection that died while idle, as in a power cut, says nothing of the node as it is now. */
  #redial(): void {
    this.#hangUp();
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#flushDue || this.#unsent.length === 0) return;
    this.#flushDue = true;
    this.endpoint.clock.soon(this.#flush);
  }

  readonly #flush = (): void => {
    this.#flushDue = false;
    if (this.#greeting || this.#unsent.length === 0) return;
    const socket = (this.#socket ??= this.#open());
    if (this.#sent.length === 0 && this.endpoint.clock.now() - this.#heardAt > TRUSTED_MS) {
      this.#greeting = true;
      if (this.#heardAt > -Infinity) this.#idleCheck = whenPongIsLate(this.endpoint, () => this.#redial());
      socket.write('PING\r\n');
    } else if (!socket.writableNeedDrain && this.#sent.length < LIMITS.pipelineDepth) {
      socket.write(this.#nextBatch());
      this.#flushSoon();
    }
  };

  #nextBatch(): Buffer {
    const most = Math.min(this.#unsent.length, LIMITS.pipelineDepth - this.#sent.length);
    let [count, size] = [0, 0];
    while (count < most && size < BATCH_BYTES) {
      const { line, body } = this.#unsent[count++]!;
      size += line.length + (body?.length ?? 0);
    }
    const batch = Buffer.allocUnsafe(size);
    let at = 0;
    for (const item of this.#unsent.splice(0, count)) {
      if (item.departs?.() === false) continue;
      at += batch.write(item.line, at, 'latin1');
      if (item.body) batch.set(item.body, at);
      at += item.body?.length ?? 0;
      this.#sent.push(item);
    }
    return at === size ? batch : batch.subarray(0, at);
  }

  #open(): Socket {
    const socket = this.endpoint.dial(false, this.ip);
    const broken = (fault: StoreError): void => {
      if (this.#socket !== socket) return;
      if (this.#idleCheck) this.#redial();
      else this.fail(fault);
    };
    return socket
      .on('data', (bytes: Buffer) => this.#socket === socket && this.#receive(bytes))
      .on('drain', () => this.#flushSoon())
      .on('error', (error) => broken(explainConnectionFailure(error)))
      .on('end', () => broken(hungUp()))
      .on('close', () => broken(hungUp()));
  }

  #receive(bytes: Buffer): void {
    this.stalledTicks = 0;
    this.#heardAt = this.endpoint.clock.now();
    this.#endIdleCheck();
    this.endpoint.heard();
    const input = this.#input;
    input.push(bytes);
    while (input === this.#input) {
      if (!this.#reply) {
        const line = input.line(REPLY_LINE_BYTES);
        if (line === undefined) break;
        this.#reply = line === TOO_LONG ? undefined : parseReplyLine(line);
      }
      const reply = this.#reply;
      if (reply && isClosing(reply)) return this.#dismissed(reply);
      if (!reply || (!this.#greeting && this.#sent.length === 0)) return this.fail(foreign());
      const body = input.exactly(reply.kind === 'done' ? reply.length : 0);
      if (!body) break;
      this.#reply = undefined;
      if (!this.#greeting) this.#sent.shift()!.answered(reply, body);
      else if (reply.kind === 'done') this.#greeting = false;
      else return this.fail(reply.kind === 'refusal' ? turnedAway(reply) : foreign());
    }
    this.#flushSoon();
  }
}

function turnedAway({ code, reason }: ReplyLine & { kind: 'refusal' }): StoreError {
  const why = reason.replace(`${CLOSING} `, '').replace(/\.$/, '');
  return new StoreError(code === 'NOT_ALLOWED' ? code : 'UNAVAILABLE', `turned us away: ${why}`);
}

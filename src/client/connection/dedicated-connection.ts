import { explainConnectionFailure } from '../../protocol/connection-failure.js';
import { LineReader } from '../../protocol/line-reader.js';
import { parseReplyLine, REPLY_LINE_BYTES, type ReplyLine } from '../../protocol/reply.js';
import { CHUNKED, encodeRequest } from '../../protocol/request.js';
import { sized } from '../../protocol/sized.js';
import { every } from '../../runtime/clock.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Endpoint, Socket } from './dial.js';
import { abortionOf, failureOf, fault, foreign, hungUp, late, silent } from './connection-errors.js';
import { TRUSTED_MS, whenPongIsLate } from './idle-check.js';
import type { Call, Stream } from './requests.js';

/** How far a download is read ahead of whoever takes it. */
const READ_AHEAD_BYTES = 1024 * 1024;
/** A large Buffer goes out in slices, so that the timeout measures silence and not size. */
const SLICE_BYTES = 1024 * 1024;
/** A node ignores a blank line, and sends no reply to it. */
const BLANK_LINE = '\r\n';

/** A connection that serves one request at a time, so its body and its reply may be of any size and take any time. */
export class DedicatedConnection {
  /** Whether the request could go to another node if this one froze now. Routing sets it; sending a body clears it. */
  movable = false;
  readonly #socket: Socket;
  readonly #input = new LineReader();
  #fault: StoreError | undefined;
  #wake: (() => void) | undefined;
  #mayHaveChanged = false;
  #heard = false;
  #heardAt: number | undefined;
  #broken = false;
  #abortedBy: AbortSignal | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly onClose: () => void,
  ) {
    this.#socket = endpoint
      .dial(true)
      .on('data', (bytes: Buffer) => {
        endpoint.heard();
        this.#heard = true;
        this.#heardAt = endpoint.clock.now();
        this.#input.push(bytes);
        if (this.#input.length > READ_AHEAD_BYTES) this.#socket.pause();
        this.#wake?.();
      })
      .on('drain', () => this.#wake?.())
      .on('error', (error) => this.#break(explainConnectionFailure(error)))
      .on('end', () => this.#break(hungUp()))
      .on('close', () => this.#break(hungUp()));
  }

  get waiting(): boolean {
    return this.#wake !== undefined;
  }

  get reusable(): boolean {
    return !this.#fault && this.#input.length === 0;
  }

  /** Whether the connection broke or stayed silent without any reply, and the request changed nothing. */
  get foundDead(): boolean {
    return this.#broken && !this.#heard && !this.#mayHaveChanged;
  }

  /** Sends the request and resolves to the reply line, whose body must then be read with `piece`. */
  async ask({ verb, operands = [], options, body, changes = false, patient = false }: Call): Promise<ReplyLine> {
    this.#mayHaveChanged = this.#heard = false;
    if (body && !(body instanceof Uint8Array) && body.size === 0) {
      // The node needs no byte to complete an empty body, so the stream must prove empty beforehand.
      await checked(body).next();
      body = Buffer.alloc(0);
    }
    const wasIdle = this.#heardAt !== undefined && this.endpoint.clock.now() - this.#heardAt > TRUSTED_MS;
    if (wasIdle) {
      const idleCheck = whenPongIsLate(this.endpoint, () => this.#break(silent()));
      const greeting = await this.#greet().finally(() => idleCheck.cancel());
      if (greeting.kind !== 'done') return greeting;
    }
    if (body && (!(body instanceof Uint8Array) || body.length > LIMITS.inlineBodyBytes)) {
      const size = body instanceof Uint8Array ? body.length : (body.size ?? CHUNKED);
      this.#socket.write(encodeRequest(verb, [...operands, size], options));
      const invitation = await this.#reply(false);
      if (invitation.kind !== 'done') return invitation;
      this.movable = false;
      this.#mayHaveChanged = (await this.#upload(body instanceof Uint8Array ? slices(body) : checked(body))) && changes;
      return this.#reply(true);
    }
    if (changes) {
      // Until the node has spoken, a failure still means that nothing changed.
      const greeting = wasIdle ? undefined : await this.#greet();
      if (greeting && greeting.kind !== 'done') return greeting;
      this.movable = false;
    }
    this.#mayHaveChanged = changes && !this.#fault;
    this.#socket.cork();
    this.#socket.write(
      encodeRequest(verb, body ? [...operands, body.length] : operands, { ...options, inline: !!body }),
    );
    if (body) this.#socket.write(body);
    this.#socket.uncork();
    return this.#reply(patient);
  }

  /** The next bytes of the reply's body: at least one, at most `count`. */
  async piece(count: number, patient: boolean): Promise<Buffer> {
    while (this.#input.length === 0) await this.#event(patient);
    return this.#input.some(count);
  }

  fail(fault: StoreError): void {
    if (this.#fault) return;
    this.#fault = fault;
    this.#socket.destroy();
    this.onClose();
    this.#wake?.();
  }

  abort(signal: AbortSignal): void {
    this.#abortedBy = signal;
    this.fail(fault('was hung up on'));
  }

  #greet(): Promise<ReplyLine> {
    this.#socket.write('PING\r\n');
    return this.#reply(false);
  }

  #break(fault: StoreError): void {
    this.#broken ||= !this.#fault;
    this.fail(fault);
  }

  /** Resolves to whether all of it was sent. A node that replies early has refused the rest. */
  async #upload(pieces: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<boolean> {
    // The wait comes before each write, because after the last one the node may have the whole body.
    for await (const piece of pieces) {
      while (this.#socket.writableNeedDrain && this.#input.length === 0) await this.#event(false);
      if (this.#fault || this.#input.length > 0) return false;
      this.#socket.write(piece);
    }
    return true;
  }

  async #reply(patient: boolean): Promise<ReplyLine> {
    for (;;) {
      const line = this.#input.line(REPLY_LINE_BYTES);
      const reply = typeof line === 'string' ? parseReplyLine(line) : undefined;
      if (reply) return reply;
      if (line !== undefined) this.fail(foreign());
      await this.#event(patient);
    }
  }

  /** Waits for anything to happen on the socket. Throws once the connection has failed and its input is used up. */
  async #event(patient: boolean): Promise<void> {
    if (this.#abortedBy) throw abortionOf(this.#abortedBy, this.#mayHaveChanged);
    if (this.#fault) throw failureOf(this.endpoint.node, this.#fault, this.#mayHaveChanged);
    this.#socket.resume();
    const { clock, timeoutMs } = this.endpoint;
    let pinged = false;
    let alive = false;
    let endPing: (() => void) | undefined;
    // A patient request asks halfway through each timeout whether the node is still there.
    const timer = every(clock, timeoutMs / 2, () => {
      if (pinged && !alive) return this.fail(late(timeoutMs));
      [pinged, alive] = [true, false];
      if (!patient) return;
      endPing?.();
      endPing = this.endpoint.pingAt(this.#socket.remoteAddress, () => (alive = true));
      // A node that lost power and is back answers pings. Only a write shows that it has forgotten this connection.
      this.#socket.write(BLANK_LINE);
    });
    await new Promise<void>((resolve) => (this.#wake = resolve));
    this.#wake = undefined;
    timer.cancel();
    endPing?.();
  }
}

function* slices(bytes: Uint8Array): Generator<Uint8Array> {
  for (let at = 0; at < bytes.length; at += SLICE_BYTES) yield bytes.subarray(at, at + SLICE_BYTES);
}

/** The empty chunk that completes the body is sent only if the source has ended well. */
async function* inChunks(pieces: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  for await (const piece of pieces) {
    for (const slice of slices(piece)) yield Buffer.concat([Buffer.from(`${slice.length}\r\n`), slice]);
  }
  yield Buffer.from('0\r\n');
}

async function* checked({ size, pieces }: Stream): AsyncGenerator<Uint8Array> {
  const mismatch = (): Error =>
    new StoreError(
      'MALFORMED',
      `The stream does not have the ${size} bytes that were announced, so nothing was stored.`,
    );
  try {
    yield* size === undefined ? inChunks(pieces) : sized(size, pieces, mismatch);
  } catch (cause) {
    if (cause instanceof StoreError) throw cause;
    throw new StoreError('LOCAL_FILE', `The stream failed, so nothing was stored: ${messageOf(cause)}`, { cause });
  }
}

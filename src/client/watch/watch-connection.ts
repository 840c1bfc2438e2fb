import { explainConnectionFailure } from '../../protocol/connection-failure.js';
import { encodeRequest } from '../../protocol/request.js';
import { ALIVE_MS, WatchReader, weightOf } from '../../protocol/watch.js';
import type { KeyEvent, WatchedRange, WatchMessage } from '../../protocol/watch.js';
import { every, type Timer } from '../../runtime/clock.js';
import type { StoreError } from '../../runtime/errors.js';
import { failureOf, fault, foreign, hungUp, silent } from '../connection/connection-errors.js';
import { refusalOf } from '../connection/connection-pool.js';
import type { Endpoint, Socket } from '../connection/dial.js';

/** What a node may send for one watch ahead of its reader. So one that is not read holds no other up. */
const WINDOW_BYTES = 256 * 1024;
/** Silence is counted in ticks, so a client that was itself paused does not blame the node. */
const TICK_MS = ALIVE_MS / 2;
const SILENT_TICKS = 6;

/** One watch at one node. */
export class Feed {
  /** Whether the node has answered the request. From then on it serves the watch or ends it. */
  isAccepted = false;
  #events: KeyEvent[] = [];
  #failure: StoreError | undefined;
  #wake: (() => void) | undefined;
  /** The weight of the events that were taken since the node was last told. */
  #taken = 0;

  constructor(
    private readonly widen: (weight: number) => void,
    readonly close: () => void,
  ) {}

  /** Resolves to the events that have come, once there are any. After the last of them it rejects. */
  async next(): Promise<KeyEvent[]> {
    if (this.#taken >= WINDOW_BYTES / 2) {
      this.widen(this.#taken);
      this.#taken = 0;
    }
    while (this.#events.length === 0) {
      if (this.#failure) throw this.#failure;
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    const events = this.#events;
    this.#events = [];
    for (const event of events) this.#taken += weightOf(event);
    return events;
  }

  push(event: KeyEvent): void {
    this.#events.push(event);
    this.#wake?.();
  }

  fail(failure: StoreError): void {
    this.#failure ??= failure;
    this.#wake?.();
  }
}

/** The connection that all of a client's watches at one node share. It closes with the last of them. */
export class WatchConnection {
  readonly #socket: Socket;
  readonly #reader = new WatchReader();
  readonly #feeds = new Map<number, Feed>();
  /** The watch that each unanswered request is about. */
  readonly #asked: number[] = [];
  readonly #ticker: Timer;
  #silentTicks = 0;
  #nextId = 0;
  #isClosed = false;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly onClose: () => void,
  ) {
    this.#socket = endpoint
      .dial()
      .on('data', (bytes) => this.#receive(bytes))
      .on('error', (error) => this.#fail(explainConnectionFailure(error)))
      .on('end', () => this.#fail(hungUp()))
      .on('close', () => this.#fail(hungUp()));
    this.#ticker = every(endpoint.clock, TICK_MS, () => ++this.#silentTicks > SILENT_TICKS && this.#fail(silent()));
  }

  /** `known` has the digests of the states that need not be sent. */
  open({ key, isPrefix }: WatchedRange, known: Buffer, cluster: string | undefined): Feed {
    const id = this.#nextId++;
    const feed = new Feed(
      (weight) => this.#feeds.has(id) && this.#ask(id, encodeRequest('MORE', [id, weight])),
      () => this.#end(id, fault('The watch was ended.'), encodeRequest('UNWATCH', [id])),
    );
    this.#feeds.set(id, feed);
    const options = { [isPrefix ? 'prefix' : 'key']: key, id, window: WINDOW_BYTES, cluster };
    if (known.length === 0) this.#ask(id, encodeRequest('WATCH', [], options));
    else {
      this.#ask(id, encodeRequest('REWATCH', [known.length], { ...options, inline: true }));
      this.#socket.write(known);
    }
    return feed;
  }

  #ask(id: number, request: string): void {
    this.#asked.push(id);
    this.#socket.write(request);
  }

  #receive(bytes: Buffer): void {
    this.endpoint.heard();
    this.#silentTicks = 0;
    try {
      for (const message of this.#reader.read(bytes)) this.#handle(message);
    } catch {
      this.#fail(foreign());
    }
  }

  #handle(message: WatchMessage): void {
    if (message.kind === 'event') return this.#feeds.get(message.id)?.push(message.event);
    if (message.kind === 'end') return this.#end(message.id, message.error);
    const id = this.#asked.shift();
    if (message.reply.kind !== 'refusal') {
      const feed = id === undefined ? undefined : this.#feeds.get(id);
      if (feed) feed.isAccepted = true;
      return;
    }
    const error = refusalOf(message.reply);
    // A refusal that answers nothing is the node's last word on the connection.
    if (id === undefined) this.#close(error);
    else this.#end(id, error, encodeRequest('UNWATCH', [id]));
  }

  #end(id: number, error: StoreError, request?: string): void {
    this.#feeds.get(id)?.fail(error);
    if (!this.#feeds.delete(id)) return;
    if (this.#feeds.size === 0) this.#close(error);
    else if (request) this.#ask(id, request);
  }

  #fail(cause: StoreError): void {
    this.#close(failureOf(this.endpoint.node, cause, false));
  }

  #close(error: StoreError): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#ticker.cancel();
    this.#socket.destroy();
    for (const feed of this.#feeds.values()) feed.fail(error);
    this.#feeds.clear();
    this.onClose();
  }
}

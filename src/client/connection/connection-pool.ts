import { formatAccessPoint, isAccessPoint, parseAddress, type AccessPoint } from '../../protocol/access-point.js';
import type { ReplyLine } from '../../protocol/reply.js';
import { onAbort } from '../../runtime/abort.js';
import { LONGEST_TIMEOUT_MS, type Clock } from '../../runtime/clock.js';
import { StoreError } from '../../runtime/errors.js';
import { PipelinedConnection, type PendingRequest } from './pipelined-connection.js';
import type { Endpoint, Socket } from './dial.js';
import { systemEnvironment, type ClientEnvironment } from './environment.js';
import { failureOf, fault, foreign } from './connection-errors.js';
import { DedicatedConnection } from './dedicated-connection.js';
import type { LoginOptions } from './login.js';
import type { Call, Requests } from './requests.js';

export interface ConnectOptions extends LoginOptions {
  /** A folder with `ca.pem`, `cert.pem` and `key.pem`, for a cluster that runs with certificates. A user needs only the first. */
  certs?: string | undefined;
  /** How long an operation may take, and how long a stream may stand still. 15 seconds unless given. */
  timeoutMs?: number | undefined;
}

/** A reply line, and the body that follows it. */
export interface Response extends StreamedResponse {
  readonly reply: ReplyLine;
}

export interface StreamedResponse {
  readonly size: number;
  /** Throws if the bytes break off. Reading it to its end, or leaving it early, frees the connection. */
  readonly pieces: AsyncIterable<Buffer>;
  /** Frees the connection if the body will not be read. */
  cancel(): void;
}

const DEFAULT_TIMEOUT_MS = 15_000;
/** A restore has up to this many requests open. With fewer, it would hang up and dial again all the time. */
const MOST_IDLE_CONNECTIONS = 16;

export function timeoutOf({ timeoutMs = DEFAULT_TIMEOUT_MS }: ConnectOptions): number {
  if (typeof timeoutMs === 'number' && timeoutMs >= 1) return Math.min(timeoutMs, LONGEST_TIMEOUT_MS);
  throw new StoreError('MALFORMED', 'timeoutMs must be a number of milliseconds, 1 or more.');
}

/** Makes a pool for one node, whether or not that is a member. It connects at the first request. */
export async function openNode(node: string, options: ConnectOptions = {}): Promise<ConnectionPool> {
  return new ConnectionPool(
    formatAccessPoint(parseAddress(node)),
    await systemEnvironment(options),
    timeoutOf(options),
  );
}

/** The connections to one node. None of them keeps the process alive; the timers of waiting requests do. */
export class ConnectionPool implements Requests, Endpoint {
  /** Counts arrivals on any connection. A change shows that the node is alive. */
  signsOfLife = 0;
  /** The quickest TCP handshake so far. */
  roundTripMs: number | undefined;
  readonly clock: Clock;
  readonly #dedicated = new Set<DedicatedConnection>();
  readonly #idle = new Set<DedicatedConnection>();
  /** Carries nothing but pings, which a busy node answers at once. */
  readonly #probe = new PipelinedConnection<PendingRequest>(this);
  readonly #pingers = new Set<() => void>();
  #closed = false;

  constructor(
    readonly node: AccessPoint,
    private readonly environment: ClientEnvironment,
    readonly timeoutMs: number,
  ) {
    this.clock = environment.clock;
  }

  /** Whether a request has one of the dedicated connections. */
  get inUse(): boolean {
    return this.#dedicated.size > this.#idle.size;
  }

  async call(call: Call): Promise<Buffer> {
    const response = await this.request(call, false);
    if (response.reply.kind === 'done') return collect(response);
    throw response.reply.kind === 'refusal' ? refusalOf(response.reply) : failureOf(this.node, foreign(), false);
  }

  async json<T>(call: Call): Promise<T> {
    return parseJson(this.node, await this.call(call));
  }

  /** Runs a call on a connection of its own. Rejects only if no reply comes. */
  async request(call: Call, movable: boolean): Promise<Response> {
    call.signal?.throwIfAborted();
    const wasIdle = this.#idle.size > 0;
    const connection = this.#take();
    const ignoreSignal = onAbort(call.signal, () => connection.abort(call.signal!));
    connection.movable = movable;
    let left = Infinity;
    let released = false;
    const release = (): void => {
      if (released) return;
      released = true;
      ignoreSignal();
      if (left === 0 && connection.reusable && this.#idle.size < MOST_IDLE_CONNECTIONS) this.#idle.add(connection);
      else connection.fail(fault('was hung up on'));
    };
    const reply = await connection.ask(call).catch((error: unknown) => {
      release();
      if (!wasIdle || !connection.foundDead) throw error;
    });
    // A connection that died while idle, as in a power cut, says nothing of the node as it is now.
    if (!reply) {
      // The other idle ones most likely died with it, and each could cost another wait.
      for (const idle of this.#idle) idle.fail(fault('was hung up on'));
      return this.request(call, movable);
    }
    const size = reply.kind === 'done' ? reply.length : 0;
    // After other refusals the node may close, or still expect a body.
    if (reply.kind !== 'refusal' || (reply.code === 'NOT_FOUND' && !call.body)) left = size;
    if (size === 0) release();
    async function* pieces(): AsyncGenerator<Buffer> {
      try {
        while (size > 0 && left > 0) {
          const piece = await connection.piece(left, call.patient ?? false);
          left -= piece.length;
          yield piece;
        }
      } finally {
        release();
      }
    }
    return { reply, size, pieces: pieces(), cancel: release };
  }

  /** The dedicated connections that wait for the node, with a request that another node could serve instead. */
  movableWaiting(): DedicatedConnection[] {
    return [...this.#dedicated].filter(({ movable, waiting }) => movable && waiting);
  }

  /** Calls `alive` if the node answers. Pings never pile up. */
  ping(alive?: () => void): void {
    if (alive) this.#pingers.add(alive);
    if (this.#probe.busy || this.#closed) return;
    this.#probe.send({
      line: 'PING\r\n',
      answered: () => {
        for (const pinger of this.#pingers) pinger();
        this.#pingers.clear();
      },
      lost: () => this.#pingers.clear(),
    });
  }

  /** A host name may have come to lead elsewhere, and an answer from there says nothing of a connection to `ip`. */
  pingAt(ip: string | undefined, alive: () => void): () => void {
    if (ip === undefined || isAccessPoint(this.node)) {
      this.ping(alive);
      return () => void this.#pingers.delete(alive);
    }
    const probe = new PipelinedConnection<PendingRequest>(this, ip);
    probe.send({ line: 'PING\r\n', answered: alive, lost: () => {} });
    return () => probe.fail(fault('was hung up on'));
  }

  /** Gives up on a ping, whose connection may be dead even if the node is not. */
  dropPing(): void {
    this.#probe.fail(fault('was hung up on'));
  }

  dial(bulky?: boolean, ip?: string): Socket {
    const started = this.clock.now();
    return this.environment
      .dial(this.node, bulky, ip)
      .on('connect', () => (this.roundTripMs = Math.min(this.roundTripMs ?? Infinity, this.clock.now() - started)));
  }

  heard(): void {
    this.signsOfLife++;
  }

  close(): void {
    this.#closed = true;
    this.dropPing();
    for (const connection of this.#dedicated) connection.fail(fault('was left when the client closed'));
  }

  #take(): DedicatedConnection {
    if (this.#closed) throw clientClosed();
    const [idle] = this.#idle;
    if (idle && this.#idle.delete(idle)) return idle;
    const connection: DedicatedConnection = new DedicatedConnection(this, () => {
      this.#dedicated.delete(connection);
      this.#idle.delete(connection);
    });
    this.#dedicated.add(connection);
    return connection;
  }
}

export function clientClosed(): StoreError {
  return new StoreError('MALFORMED', 'This client has been closed. Call connect for a new one.');
}

export function refusalOf({ code, reason }: ReplyLine & { kind: 'refusal' }): StoreError {
  // Only a node of version 1.1.0 says this, and a cluster that gives tokens has no such member.
  const isTooOld = code === 'MALFORMED' && reason.startsWith('"cluster=');
  return isTooOld
    ? new StoreError('NOT_MEMBER', 'The node is too old for this cluster. Upgrade it.')
    : new StoreError(code, reason);
}

export async function collect({ pieces }: Pick<StreamedResponse, 'pieces'>): Promise<Buffer> {
  const all: Buffer[] = [];
  for await (const piece of pieces) all.push(piece);
  return all.length === 1 ? all[0]! : Buffer.concat(all);
}

export function parseJson<T>(node: string, body: Buffer): T {
  try {
    return JSON.parse(body.toString()) as T;
  } catch {
    throw failureOf(node, foreign(), false);
  }
}

import type { ReplyLine } from '../../protocol/reply.js';
import { onAbort } from '../../runtime/abort.js';
import type { StoreError } from '../../runtime/errors.js';
import { abortionOf, failureOf, late } from '../connection/connection-errors.js';
import { refusalOf } from '../connection/connection-pool.js';
import { Failover, type RoutedRequest, type Routes } from './failover.js';
import type { NodeHealth, WatchedRequest } from './node-health.js';

/** Larger values get a connection of their own, where they hold nobody up. A read of one costs an extra round trip. */
export const SHARED_VALUE_BYTES = 128 * 1024;

export interface SmallRequest<T> extends RoutedRequest {
  /** The request line without its end. */
  readonly line: string;
  readonly body?: Uint8Array;
  /** Makes the result from a success, a NOT_FOUND or a TOO_LARGE. What it throws counts as the node's refusal. */
  interpret(reply: ReplyLine, body: Buffer, from: NodeHealth): T | Promise<T>;
}

/** A small request, which travels on the connections that all small requests share. The router watches its deadline. */
export class PipelinedRequest<T> extends Failover<T, SmallRequest<T>> {
  /** A read may be under way at several nodes. This is the latest of those attempts. */
  #latest: Attempt<T> | undefined;
  #ignoreSignal: (() => void) | undefined;

  constructor(
    routes: Routes,
    request: SmallRequest<T>,
    readonly deadline: number,
  ) {
    super(routes, request);
    const { signal, changes } = request;
    if (!signal || signal.aborted) return;
    this.#ignoreSignal = onAbort(signal, () => this.giveUp(abortionOf(signal, changes && this.#latest!.departed)));
  }

  /** Asks a healthy node as well, if there is one, unless another node has been asked since `stuck`. */
  hedge(stuck: Attempt<T>): void {
    if (this.settled || stuck !== this.#latest) return;
    const target = this.bestNode();
    if (target?.healthy) this.attempt(target, true);
  }

  /** Gives a request that was taken back unsent to the best node there is. */
  resend(withdrawn: Attempt<T>): void {
    if (!this.settled) this.moveTo(this.bestNode() ?? withdrawn.target);
  }

  answered({ target, proxy }: Attempt<T>, reply: ReplyLine, body: Buffer): void {
    if (this.settled) return;
    try {
      if (reply.kind === 'redirect') return this.redirected(target, reply.node, proxy);
      if (reply.kind === 'refusal' && reply.code !== 'NOT_FOUND' && reply.code !== 'TOO_LARGE') throw refusalOf(reply);
      this.succeeded(this.request.interpret(reply, body, target));
    } catch (error) {
      this.failed(target, error);
    }
  }

  protected override settle(): void {
    this.#ignoreSignal?.();
    super.settle();
  }

  protected send(target: NodeHealth, proxy: boolean): void {
    target.send((this.#latest = new Attempt(this, target, proxy, this.routes.cluster)));
  }
}

/** One small request at one node. */
class Attempt<T = unknown> implements WatchedRequest {
  readonly line: string;
  readonly body: Uint8Array | undefined;
  departed = false;

  constructor(
    private readonly owner: PipelinedRequest<T>,
    readonly target: NodeHealth,
    readonly proxy: boolean,
    cluster: string | undefined,
  ) {
    const { line, body, keyed } = owner.request;
    this.line = line + (cluster ? ` cluster=${cluster}` : '') + (proxy && keyed ? ' proxy=1\r\n' : '\r\n');
    this.body = body;
  }

  get changes(): boolean {
    return this.owner.request.changes;
  }

  isOver(now: number): boolean {
    return this.owner.settled || this.owner.deadline <= now;
  }

  departs(): boolean {
    return (this.departed = !this.owner.settled);
  }

  answered(reply: ReplyLine, body: Buffer): void {
    this.owner.answered(this, reply, body);
  }

  lost(fault: StoreError, sent: boolean): void {
    this.owner.failed(this.target, this.#failure(fault, sent));
  }

  timeOut(sent: boolean): void {
    if (!this.owner.settled) this.owner.giveUp(this.#failure(late(this.target.pool.timeoutMs), sent));
  }

  hedge(): void {
    this.owner.hedge(this);
  }

  resend(): void {
    this.owner.resend(this);
  }

  #failure(fault: StoreError, sent: boolean): StoreError {
    return failureOf(this.target.pool.node, fault, sent && this.changes);
  }
}

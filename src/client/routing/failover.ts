import type { AccessPoint } from '../../protocol/access-point.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { abortionOf, failureOf, foreign } from '../connection/connection-errors.js';
import type { NodeHealth } from './node-health.js';
import { RetryPolicy } from './retry-policy.js';

/** What routing has to know about a request. */
export interface RoutedRequest {
  readonly partition: number;
  /** Whether the verb can be redirected, and so takes `proxy=1`. */
  readonly keyed: boolean;
  /** Whether it changes something. Such a request moves to another node only if it surely had no effect. */
  readonly changes: boolean;
  /** Whether it is an atomic operation. Those of one key all go to the same node, which runs them in batches. */
  readonly atomic?: boolean;
  readonly signal?: AbortSignal | undefined;
  /** Returns false once the body cannot be sent again. */
  repeatable?(): boolean;
}

/** What a request asks of the router. */
export interface Routes {
  /** Goes with each request, so that a node of another cluster at a member's address refuses it. */
  readonly cluster: string | undefined;
  choose(partition: number, policy?: RetryPolicy, atomic?: boolean): NodeHealth | undefined;
  needsProxy(target: NodeHealth, partition: number): boolean;
  afterRedirect(from: NodeHealth, node: AccessPoint): NodeHealth;
  afterFailure(partition: number, policy: RetryPolicy): NodeHealth | undefined;
  finished(request: RoutedRequest): void;
}

/**
 * The client's failover loop. It sends a request to the best node, follows a redirect, and tries the next node after a
 * failure, until one succeeds or the retry policy says to stop. A subclass sends each attempt, and reports its outcome
 * by calling `succeeded`, `redirected` or `failed`.
 */
export abstract class Failover<T, Request extends RoutedRequest> {
  settled = false;
  /** The attempts that have no outcome yet. A hedged read has several. */
  #underWay = 0;
  #resolve!: (result: T | Promise<T>) => void;
  #reject!: (error: unknown) => void;

  /** Without a `policy`, one is made at the first failure, which most requests never have. */
  constructor(
    protected readonly routes: Routes,
    readonly request: Request,
    private policy?: RetryPolicy,
  ) {}

  run(): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
      if (this.request.signal?.aborted) return this.giveUp(this.request.signal.reason);
      const target = this.bestNode();
      if (!target) return this.giveUp(this.policy!.verdict());
      const hasFailed = this.policy !== undefined && this.policy.failed.size > 0;
      this.attempt(target, hasFailed || this.routes.needsProxy(target, this.request.partition));
    });
  }

  failed(target: NodeHealth, error: unknown): void {
    if (this.settled) return;
    this.#underWay--;
    const { request } = this;
    const { signal } = request;
    if (signal?.aborted) {
      const mayHaveChanged = request.changes && error !== signal.reason && codeOf(error) === 'OUTCOME_UNKNOWN';
      return this.giveUp(abortionOf(signal, mayHaveChanged));
    }
    const policy = (this.policy ??= new RetryPolicy());
    const mayGoOn = error instanceof StoreError && policy.note(target, error, request.changes);
    if (!mayGoOn || request.repeatable?.() === false) return this.giveUp(error);
    const next = this.routes.afterFailure(request.partition, policy);
    if (next) this.attempt(next, true);
    else if (this.#underWay === 0) this.giveUp(policy.verdict());
  }

  giveUp(error: unknown): void {
    if (this.settled) return;
    this.#reject(error);
    this.settle();
  }

  protected abstract send(target: NodeHealth, proxy: boolean): void;

  protected bestNode(): NodeHealth | undefined {
    return this.routes.choose(this.request.partition, this.policy, this.request.atomic);
  }

  protected attempt(target: NodeHealth, proxy: boolean): void {
    this.#underWay++;
    this.send(target, proxy);
  }

  protected succeeded(result: T | Promise<T>): void {
    this.#resolve(result);
    this.settle();
  }

  /** A node that was sent `proxy=1` never redirects, so a server that does is not a node. */
  protected redirected(from: NodeHealth, node: AccessPoint, proxy: boolean): void {
    if (proxy) this.failed(from, failureOf(from.pool.node, foreign(), false));
    else this.moveTo(this.routes.afterRedirect(from, node));
  }

  /** Replaces an attempt that had no effect with one at `target`. */
  protected moveTo(target: NodeHealth): void {
    this.send(target, true);
  }

  protected settle(): void {
    this.settled = true;
    this.routes.finished(this.request);
  }
}

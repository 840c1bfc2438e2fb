// A request that may be large or slow gets a connection of its own, where it holds no other request up.
import { StoreError } from '../../runtime/errors.js';
import { RetryPolicy } from './retry-policy.js';
import { Failover, type RoutedRequest, type Routes } from './failover.js';
import { refusalOf, type Response } from '../connection/connection-pool.js';
import type { Call } from '../connection/requests.js';
import type { Router } from './router.js';
import type { NodeHealth } from './node-health.js';

interface Transfer extends Omit<RoutedRequest, 'changes' | 'signal'> {
  readonly call: Call;
}

export interface Download extends Response {
  readonly version: string;
}

/** Makes the result from a successful response. What it throws counts as the node's refusal. */
type Take<T> = (response: Response, from: NodeHealth) => T | Promise<T>;

class StreamedRequest<T> extends Failover<T, Transfer & RoutedRequest> {
  constructor(
    routes: Routes,
    request: Transfer,
    private readonly take: Take<T>,
    policy: RetryPolicy,
  ) {
    super(routes, { ...request, changes: request.call.changes ?? false, signal: request.call.signal }, policy);
  }

  protected send(target: NodeHealth, proxy: boolean): void {
    this.#ask(target, proxy).catch((error: unknown) => this.failed(target, error));
  }

  async #ask(target: NodeHealth, proxy: boolean): Promise<void> {
    const { call, keyed } = this.request;
    const options = { ...call.options, proxy: proxy && keyed, cluster: this.routes.cluster };
    const response = await target.pool.request({ ...call, options }, true);
    const { reply } = response;
    if (reply.kind === 'refusal') throw refusalOf(reply);
    if (reply.kind === 'redirect') this.redirected(target, reply.node, proxy);
    else this.succeeded(await this.take(response, target));
  }
}

/** Asks node after node until one succeeds and `take` does too. */
export function transfer<T>(router: Router, request: Transfer, take: Take<T>, policy = new RetryPolicy()): Promise<T> {
  router.begin();
  return new StreamedRequest(router, request, take, policy).run();
}

/** Streams a value. If that breaks off, it resumes at another node, as long as the value is still the same. */
export async function downloadValue(
  router: Router,
  call: Call,
  partition: number,
  { start = 0, length = Infinity } = {},
): Promise<Download> {
  let policy = new RetryPolicy();
  const open = (at: number): Promise<[Response, NodeHealth]> => {
    const rest = { from: start + at, length: length === Infinity ? undefined : length - at };
    const request = { call: { ...call, options: { ...call.options, ...rest } }, partition, keyed: true };
    return transfer(router, request, (response, target): [Response, NodeHealth] => [response, target], policy);
  };
  const versionOf = ({ reply }: Response): string => (reply.kind === 'done' && reply.version) || '';
  let [response, source] = await open(0);
  const [reply, size, version] = [response.reply, response.size, versionOf(response)];

  async function* pieces(): AsyncGenerator<Buffer> {
    let at = 0;
    let delivered = false;
    try {
      while (at < size) {
        const next = await whileWatched(router, response.pieces[Symbol.asyncIterator]().next()).catch(resume);
        if (!next || next.done) continue;
        at += next.value.length;
        delivered = true;
        yield next.value;
      }
    } finally {
      response.cancel();
    }

    async function resume(error: StoreError): Promise<undefined> {
      call.signal?.throwIfAborted();
      if (!policy.note(source, error, false) || policy.exhausted) throw error;
      // A node that delivered may be asked again: it also hangs up on a reader that pauses for long.
      if (delivered) policy = new RetryPolicy();
      delivered = false;
      const replaced = new StoreError(
        'UNAVAILABLE',
        'The value was replaced or deleted while it was being read. Read it again.',
      );
      [response, source] = await open(at).catch((again: StoreError) => {
        throw again.code === 'NOT_FOUND' ? replaced : again;
      });
      if (versionOf(response) !== version || response.size !== size - at) throw replaced;
    }
  }
  return { reply, size, version, pieces: pieces(), cancel: () => response.cancel() };
}

/** Keeps the router's timer running, and `close` waiting, until `work` has settled. */
export function whileWatched<T>(router: Router, work: Promise<T>): Promise<T> {
  router.begin();
  return work.finally(() => router.finished());
}

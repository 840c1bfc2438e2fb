import type { NodeName } from '../../protocol/node-name.js';
import { every, type Clock } from '../../runtime/clock.js';
import type { Method } from '../../transport/method.js';
import { PING, type Peers } from '../../transport/peers.js';

const PING_EVERY_MS = 100;
/** A busy node may answer a ping this much later than its distance explains. */
const LEEWAY_MS = 400;
const PING_TIMEOUT_MS = 5000;

/**
 * Calls that may stay open for long, and are given up as soon as the peer falls silent. The failure detector takes three
 * seconds for that, because its mistakes are costly. A mistake here costs a duel.
 */
export class WatchedCalls {
  /** When the unanswered ping to each peer was sent. */
  readonly #pingedAt = new Map<NodeName, number>();
  readonly #roundTripMs = new Map<NodeName, number>();

  constructor(
    private readonly peers: Pick<Peers, 'send'>,
    private readonly clock: Clock,
  ) {}

  /** Resolves to `undefined` if the call fails or times out, or the peer is silent. */
  call<Request, Response>(
    node: NodeName,
    method: Method<Request, Response>,
    request: Request,
    timeoutMs: number,
  ): Promise<Response | undefined> {
    return new Promise((resolve) => {
      if (this.#isSilent(node)) return resolve(undefined);
      const until = this.clock.now() + timeoutMs;
      const finish = (response?: Response): void => {
        watch.cancel();
        resolve(response);
      };
      const watch = every(this.clock, PING_EVERY_MS, () =>
        this.#isSilent(node) || this.clock.now() > until ? finish() : this.#ping(node),
      );
      this.peers.send(node, method, request, timeoutMs, (_, response) => finish(response));
    });
  }

  #isSilent(node: NodeName): boolean {
    const waitedMs = this.clock.now() - (this.#pingedAt.get(node) ?? Infinity);
    return waitedMs > LEEWAY_MS + (this.#roundTripMs.get(node) ?? 0);
  }

  #ping(node: NodeName): void {
    if (this.#pingedAt.has(node)) return;
    const sentAt = this.clock.now();
    this.#pingedAt.set(node, sentAt);
    this.peers.send(node, PING, null, PING_TIMEOUT_MS, (error) => {
      this.#pingedAt.delete(node);
      // The estimate rises in steps, so that one stall does not pass for distance.
      const mostMs = (this.#roundTripMs.get(node) ?? 0) + LEEWAY_MS / 2;
      if (error) this.#roundTripMs.delete(node);
      else this.#roundTripMs.set(node, Math.min(this.clock.now() - sentAt, mostMs));
    });
  }
}

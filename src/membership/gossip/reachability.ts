import { z } from 'zod';
import { parseAddress, type AccessPoint } from '../../protocol/access-point.js';
import { whoeverIsAt } from '../../protocol/node-name.js';
import type { Clock } from '../../runtime/clock.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import type { Logger } from '../../runtime/logger.js';
import { isLoopback } from '../../transport/local-address.js';
import type { Calls, Method } from '../../transport/method.js';
import { PING } from '../../transport/peers.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { View } from '../view/view.js';

const PING_TIMEOUT_MS = 5000;
const CALL_BACK_TIMEOUT_MS = 2 * PING_TIMEOUT_MS;
/** A cluster that has not been met again for this long is taken to be gone. */
const REMEMBERED_MS = 30_000;

/** The callee connects to the caller's access point. The answer is why it could not, or null. */
const CALL_BACK: Method<null, string | null> = {
  name: 'call-back',
  lane: 'quick',
  request: z.null(),
  response: z.string().nullable(),
};

/** Asks whether the callee's store belongs to the callee's address. A copy asks this before it takes the store's place. */
export const SERVES: Method<null, boolean> = {
  name: 'serves',
  lane: 'quick',
  request: z.null(),
  response: z.boolean(),
};

/**
 * Keeps out nodes that can connect to the members but cannot be connected to. Once a layout names such a node, quorums
 * wait for it. All of this goes by addresses, since such a node may have no name yet.
 */
export class Reachability {
  #keptApart: { reason: string; at: number; log: string } | undefined;

  constructor(
    private readonly localNode: LocalNode<'belongsTo'>,
    private readonly calls: Calls,
    private readonly clock: Clock,
    private readonly logger: Logger,
  ) {
    calls.serve(CALL_BACK, (_, from) =>
      this.requireReaches(localNode.view.addresses.addressOf(from)).then(() => null, messageOf),
    );
    calls.serve(SERVES, () => !localNode.belongsTo);
  }

  /** Why this node's cluster does not merge with another that it has met. */
  get problem(): string | undefined {
    const apart = this.#keptApart;
    const isCurrent = apart?.log === this.localNode.view.log.id && this.clock.now() - apart.at < REMEMBERED_MS;
    return isCurrent ? apart.reason : undefined;
  }

  /** A loopback address means something else on every machine. Nodes that are in the log already stay as they are. */
  isOutOfScope(node: AccessPoint): boolean {
    const { address, view } = this.localNode;
    return (
      !view.addresses.nameAt(node) && isLoopback(parseAddress(node).host) !== isLoopback(parseAddress(address).host)
    );
  }

  requireInScope(node: AccessPoint): void {
    if (!this.isOutOfScope(node)) return;
    throw new StoreError(
      'NOT_ALLOWED',
      `${node} and ${this.localNode.address} cannot be in one cluster, since other machines cannot reach a loopback address`,
    );
  }

  async requireReaches(node: AccessPoint): Promise<void> {
    await this.calls.call(whoeverIsAt(node), PING, null, PING_TIMEOUT_MS);
  }

  /** Resolves to why `peer` cannot connect to this node, or to null if it can. */
  askToCallBack(peer: AccessPoint): Promise<string | null> {
    return this.calls.call(whoeverIsAt(peer), CALL_BACK, null, CALL_BACK_TIMEOUT_MS);
  }

  explain(peer: AccessPoint, failure: string): string {
    const { address } = this.localNode;
    const advice = `Let the members through the firewall to TCP port ${parseAddress(address).port}, or start this node on an address that they can reach.`;
    return `the member ${peer} cannot connect to ${address} (${failure}). ${advice}`;
  }

  /** Guards the merge of clusters that formed apart. */
  async requireReachedBy(peer: AccessPoint): Promise<void> {
    const failure = await this.askToCallBack(peer);
    if (failure === null) return;
    const reason = `This node stays apart from another cluster of its name: ${this.explain(peer, failure)}`;
    this.keepApart(reason, 'another cluster cannot reach this node');
  }

  /**
   * Guards the merge of clusters that formed apart. A node that founded one at a vacated address has the name of the
   * entry that moved away. One name leads to one address, so the merge would put either store out of reach.
   */
  requireDistinctNames(theirs: View): void {
    const { addresses, log } = this.localNode.view;
    for (const name of log.entries.keys()) {
      const [here, there] = [addresses.addressOf(name), theirs.addresses.addressOf(name)];
      if (!theirs.log.entries.has(name) || here === there) continue;
      const advice =
        'Export what you need from the cluster that was founded by mistake, move its folders away, and join its nodes again.';
      const reason = `This node stays apart from another cluster of its name: ${here} in this one and ${there} in the other both first joined as ${name}. ${advice}`;
      this.keepApart(reason, 'another cluster has a node of the same name');
    }
  }

  keepApart(reason: string, event = 'another cluster has the same name'): never {
    if (!this.problem) this.logger.warn({ reason }, event);
    this.#keptApart = { reason, at: this.clock.now(), log: this.localNode.view.log.id };
    throw new StoreError('UNAVAILABLE', reason);
  }
}

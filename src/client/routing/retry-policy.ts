import { OTHER_CLUSTER } from '../../protocol/reply.js';
import { StoreError } from '../../runtime/errors.js';
import { faultIn } from '../connection/connection-errors.js';
import type { NodeHealth } from './node-health.js';

/** When this many nodes have said that they cannot serve a request, the rest would say the same. */
const MOST_REFUSALS = 3;

/** Records where one request has failed, decides whether it may go on, and picks the error to report. */
export class RetryPolicy {
  readonly failed = new Map<NodeHealth, StoreError>();
  #refusals = 0;

  get exhausted(): boolean {
    return this.#refusals >= MOST_REFUSALS;
  }

  /** Returns whether another node may be asked. A write moves on only if it surely changed nothing. */
  note(target: NodeHealth, error: StoreError, changes: boolean): boolean {
    const unreachable = faultIn(error) !== undefined;
    const cannotServe = error.code === 'UNAVAILABLE' || error.code === 'NOT_MEMBER';
    if (unreachable) target.markDown();
    else if (cannotServe) target.rest();
    if (!unreachable && error.code !== 'NOT_MEMBER') this.#refusals++;
    this.failed.set(target, error);
    if (error.code === 'OUTCOME_UNKNOWN') return !changes;
    return unreachable || cannotServe || (!changes && error.code === 'DAMAGED');
  }

  /** The nodes that are in another cluster. There are none if a member of the client's own has answered. */
  strangers(): NodeHealth[] {
    const failures = [...this.failed];
    if (failures.some(([, error]) => !faultIn(error) && error.code !== 'NOT_MEMBER')) return [];
    return failures.filter(([, { message }]) => message.startsWith(OTHER_CLUSTER)).map(([target]) => target);
  }

  forgetStrangers(): void {
    for (const target of this.strangers()) this.failed.delete(target);
  }

  /** Picks the error for the caller. A node's own refusal says more than a list of nodes that could not be reached. */
  verdict(): StoreError {
    const errors = [...this.failed.values()];
    const telling =
      errors.find((error) => !faultIn(error) && error.code !== 'NOT_MEMBER') ??
      errors.find((error) => error.code !== 'UNAVAILABLE');
    if (telling || errors.length === 1) return telling ?? errors[0]!;
    const faults = [...this.failed].slice(0, 5).map(([{ pool }, error]) => `${pool.node} ${faultIn(error)!.message}`);
    return new StoreError(
      'UNAVAILABLE',
      `No node could be reached: ${faults.join(', ')}. Check that the cluster is running.`,
    );
  }
}

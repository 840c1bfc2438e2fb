import type { AccessPoint } from '../../protocol/access-point.js';
import { Emitter } from '../../runtime/emitter.js';
import { StoreError } from '../../runtime/errors.js';
import { standIns } from '../local/stand-ins.js';
import { ANY_FENCE, FanOut, WAITING, type FanOutParts } from './fan-out.js';
import type { Round } from './quorum-call.js';
import type { Vote } from './vote-count.js';

/** How long a node that is up, but slow or frozen, can hold up a request at consistency `one`. */
const PATIENCE_MS = 250;

export interface SloppyOutcome<V> {
  readonly votes: { node: AccessPoint; vote: V }[];
  readonly failures: StoreError[];
  /** The nodes that were asked and have not been heard from. */
  readonly silent: AccessPoint[];
}

/**
 * The round of consistency `one`. It asks the replicas, with a stand-in for each that is down or fails. A write is over
 * at the first vote. A read hears out whoever answers promptly, since the highest version wins.
 */
export async function sloppyQuorumCall<V extends Vote>(parts: FanOutParts, round: Round<V>): Promise<SloppyOutcome<V>> {
  const { localNode, liveness, clock } = parts;
  const replicas = localNode.view.placement(round.partition).nodes;
  const spares = standIns(localNode.view, liveness, round.partition);
  // It is never closed, so a write goes on to reach its other nodes after the first vote.
  const fanOut = new FanOut<V>(parts, { ask: (...call) => round.ask(...call) }, [], ANY_FENCE);
  const votes: SloppyOutcome<V>['votes'] = [];
  const failures: StoreError[] = [];
  const arrivals = new Emitter();

  function askStandIn(): void {
    const standIn = spares.next().value;
    if (standIn) fanOut.include(standIn);
  }

  fanOut.onAnswer = (at) => {
    const [node, vote, progress] = [fanOut.nodes[at]!, fanOut.answers[at], fanOut.progress[at]];
    if (vote) votes.push({ node, vote });
    else {
      failures.push(
        typeof progress === 'object'
          ? progress
          : new StoreError('UNAVAILABLE', `${localNode.view.addresses.addressOf(node)} has another view`),
      );
      askStandIn();
    }
    arrivals.announce();
  };

  for (const node of replicas) {
    if (liveness.isUp(node)) fanOut.include(node);
    else askStandIn();
  }
  const allHeard = (): boolean => !fanOut.progress.includes(WAITING);
  await arrivals.until(clock, PATIENCE_MS, () => allHeard() || (!round.thrifty && votes.length > 0));
  if (votes.length === 0) {
    for (const node of [...replicas, localNode.self]) fanOut.include(node);
    await arrivals.until(clock, round.timeoutMs, () => allHeard() || votes.length > 0);
  }
  return { votes, failures, silent: fanOut.silent };
}

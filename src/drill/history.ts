import type { Clock } from '../runtime/clock.js';
import { codeOf, messageOf } from '../runtime/errors.js';

export interface KeyRequest {
  kind: 'put' | 'get' | 'delete';
  key: string;
  /**
   * For a put this is the value, which must be unique for the key. For a get it is what was found, or `undefined` for
   * nothing.
   */
  value?: string;
  /** This is set for a put whose value expires. */
  ttlMs?: number;
  /** This names the client, or the node that was asked. Only explanations use it. */
  client?: string;
}

export interface Operation extends KeyRequest {
  /** A `failed` write changed nothing. An `unknown` one may take effect at any later time, or never. */
  outcome: 'ok' | 'failed' | 'unknown';
  error?: string;
  /** `began` and `ended` are positions in the order of all events. Unlike clock readings, they never tie. */
  began: number;
  /** This is Infinity until an answer comes. */
  ended: number;
  beganMs: number;
  endedMs: number;
}

/** The errors that promise that nothing was written. */
const NOTHING_CHANGED = new Set(['UNAVAILABLE', 'NOT_MEMBER']);

/** What the clients of one process asked and were told, in the order in which it happened. */
export class History {
  readonly operations: Operation[] = [];
  #events = 0;

  constructor(private readonly clock: Pick<Clock, 'now'>) {}

  /** Runs and records one request, and never rejects. For a get, `perform` resolves to a string or `undefined`. */
  async record(request: KeyRequest, perform: () => Promise<unknown>): Promise<Operation> {
    const operation: Operation = {
      ...request,
      outcome: 'unknown',
      began: this.#events++,
      ended: Infinity,
      beganMs: this.clock.now(),
      endedMs: Infinity,
    };
    this.operations.push(operation);
    try {
      const result = await perform();
      if (request.kind === 'get') operation.value = result as string | undefined;
      operation.outcome = 'ok';
    } catch (error) {
      if (request.kind === 'get' || NOTHING_CHANGED.has(codeOf(error) ?? '')) operation.outcome = 'failed';
      operation.error = messageOf(error);
    }
    operation.ended = this.#events++;
    operation.endedMs = this.clock.now();
    return operation;
  }
}

export type Outcomes = Record<'acknowledged' | 'refusedWrites' | 'unknownWrites' | 'failedReads', number>;

/** Adds the operations to the counts in `before`. */
export function countOutcomes(
  operations: readonly Operation[],
  before: Outcomes = { acknowledged: 0, refusedWrites: 0, unknownWrites: 0, failedReads: 0 },
): Outcomes {
  const counts = { ...before };
  for (const { kind, outcome } of operations) {
    if (outcome === 'ok') counts.acknowledged++;
    else if (kind !== 'get') counts[outcome === 'failed' ? 'refusedWrites' : 'unknownWrites']++;
    else if (outcome === 'failed') counts.failedReads++;
  }
  return counts;
}

/** One line, as in `1203.4 to 1210.0 ms  client 2  get "k" -> "v17"`. */
export function describeOperation(operation: Operation): string {
  const { kind, key, value, ttlMs, client, outcome, error, beganMs, endedMs } = operation;
  const shown = value === undefined ? 'nothing' : JSON.stringify(value.slice(0, 60));
  const when = `${beganMs.toFixed(1)} to ${endedMs === Infinity ? '…' : endedMs.toFixed(1)} ms`;
  const ttl = ttlMs === undefined ? '' : ` with a ttl of ${ttlMs} ms`;
  const asked = `${kind} ${JSON.stringify(key)}${kind === 'put' ? ` = ${shown}` : ''}${ttl}`;
  const answer = outcome === 'ok' ? (kind === 'get' ? shown : 'ok') : `${outcome} (${error ?? 'no answer'})`;
  return [when, client, `${asked} -> ${answer}`].filter(Boolean).join('  ');
}

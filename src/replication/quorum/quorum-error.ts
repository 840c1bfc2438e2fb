import { OR_CONSISTENCY_ONE, StoreError, UNKNOWN_OUTCOME_ADVICE, type ErrorCode } from '../../runtime/errors.js';
import { firstUnmet, neededOf, voteOf, type Outcome, type Vote } from './vote-count.js';

const NO_ROOM_TO_AGREE = new Error('the replicas have no room to agree');

/** Whether a get found a value, and failed because full disks could not take its write-back. */
export const lacksRoom = (error: unknown): boolean => error instanceof Error && error.cause === NO_ROOM_TO_AGREE;

/** Whoever asked for all replicas can have a quorum, which keeps the order that `one` gives up. */
export const orLowerConsistency = (all: boolean): string => (all ? ', or use consistency quorum' : OR_CONSISTENCY_ONE);

/** A round that did not get its quorum, and why not. */
export class QuorumError extends Error {
  readonly #codes: (ErrorCode | undefined)[];
  readonly #orLower: string;

  /** `troubles` has, by index in the outcome's nodes, what to say of each if its vote is missing. */
  constructor(outcome: Outcome<Vote>, all: boolean, troubles: (StoreError | string)[]) {
    const unmet = firstUnmet(outcome.quorums, all, (replica) => voteOf(outcome, replica) !== undefined);
    const missing = unmet?.replicas.filter((replica) => !voteOf(outcome, replica)) ?? [];
    const reasons = missing.map(({ node }) => troubles[outcome.nodes.indexOf(node)]!);
    const words = reasons.map((reason) => (typeof reason === 'string' ? reason : reason.message)).join(', ');
    const replicas = unmet?.replicas.length ?? 0;
    super(
      unmet
        ? `${neededOf(unmet, all)} of ${replicas} replicas must answer, ${replicas - missing.length} did (${words})`
        : 'no replica is left',
    );
    this.#codes = reasons.map((reason) => (typeof reason === 'string' ? undefined : reason.code));
    this.#orLower = orLowerConsistency(all);
  }

  /** For a round that has changed nothing. */
  asRefusal(operation: string, ifUnavailable = `Start one of them${this.#orLower}.`): StoreError {
    const failed = `${operation} failed${operation === 'get' ? '' : ', nothing was written'}: ${this.message}.`;
    const all = (code: ErrorCode): boolean => this.#codes.length > 0 && this.#codes.every((one) => one === code);
    if (all('NO_ROOM') && operation === 'get') {
      const advice = `The replicas differ, and have no room to agree. Free space there${this.#orLower}.`;
      return new StoreError('UNAVAILABLE', `${failed} ${advice}`, { cause: NO_ROOM_TO_AGREE });
    }
    if (all('NO_ROOM'))
      return new StoreError('NO_ROOM', `${failed} Delete something, free space there, or add a node.`);
    if (this.#codes.includes('NO_ROOM')) {
      const advice = 'Free space where the disk is full, or bring the others back';
      return operation === 'get'
        ? new StoreError('UNAVAILABLE', `${failed} ${advice}${this.#orLower}.`, { cause: NO_ROOM_TO_AGREE })
        : new StoreError('UNAVAILABLE', `${failed} ${advice}.`);
    }
    if (all('DAMAGED')) return new StoreError('DAMAGED', `${failed} Put the value again, or delete the key.`);
    return new StoreError('UNAVAILABLE', `${failed} ${ifUnavailable}`);
  }

  /** For an atomic operation that has changed nothing. Consistency `one` is no way out for it. */
  asAtomicRefusal(): StoreError {
    return this.asRefusal('The operation', 'Start one of them.');
  }

  /** For a write that some replica may have taken. */
  asUnknownOutcome(operation: string): StoreError {
    return new StoreError(
      'OUTCOME_UNKNOWN',
      `${operation} may or may not have taken effect: ${this.message}. ${UNKNOWN_OUTCOME_ADVICE}`,
    );
  }
}

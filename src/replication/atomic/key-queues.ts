import { LIMITS } from '../../runtime/limits.js';
import { Attempts, type AttemptsParts } from './attempts.js';
import { Batch, fileOf, refusalOf, unknownOutcome, type Answer, type OperationCall } from './batch.js';

/** More calls in a batch share its two rounds, and keep the node from other work for longer while they are evaluated. */
const BATCH_CALLS = 1024;
/** A call that has waited this long behind other batches is refused, as its client is about to give up. */
export const LONGEST_WAIT_MS = 5000;

interface Waiting {
  readonly call: OperationCall;
  readonly since: number;
  readonly resolve: (answer: Answer) => void;
}

/**
 * Rule 7: this process runs one batch at a time on each key, since a record has one receipt for it. The calls that
 * arrive meanwhile make the next batch.
 */
export class KeyQueues {
  /** It has an entry for each key with a batch under way. */
  readonly #queues = new Map<string, Waiting[]>();

  constructor(private readonly parts: AttemptsParts) {}

  run(call: OperationCall): Promise<Answer> {
    return new Promise((resolve) => {
      const name = call.key.toString('latin1');
      const waiting = { call, since: this.parts.clock.now(), resolve };
      const queue = this.#queues.get(name);
      if (!queue) void this.#serve(name, [waiting]);
      else if (queue.length < LIMITS.queuedOperations) queue.push(waiting);
      else resolve(tooBusy(call));
    });
  }

  async #serve(name: string, queue: Waiting[]): Promise<void> {
    this.#queues.set(name, queue);
    while (queue.length > 0) {
      const taken = queue.splice(0, batchLength(queue));
      const answers = await Attempts.run(this.parts, new Batch(taken.map(({ call }) => call)));
      for (const [at, { resolve }] of taken.entries()) resolve(answers[at]!);

      const tooOld = this.parts.clock.now() - LONGEST_WAIT_MS;
      while (queue[0] && queue[0].since < tooOld) queue[0].resolve(tooBusy(queue.shift()!.call));
    }
    this.#queues.delete(name);
  }
}

/** A batch has one consistency. A call that brings a file is a batch of its own, so no other fails with its transfer. */
function batchLength(queue: readonly Waiting[]): number {
  const first = queue[0]!.call;
  if (fileOf(first)) return 1;
  const end = queue.findIndex(({ call }, at) => at === BATCH_CALLS || call.all !== first.all || fileOf(call));
  return end < 0 ? queue.length : end;
}

function tooBusy(call: OperationCall): Answer {
  const reason = 'too many operations wait for this key';
  return { error: call.sentAs ? unknownOutcome(reason) : refusalOf(call, reason) };
}

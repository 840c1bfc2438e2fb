import type { TransactionIntent } from '../../protocol/record.js';
import { messageOf, toStoreError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Found } from '../quorum/newest-vote.js';
import type { QuorumError } from '../quorum/quorum-error.js';
import type { IntentWait } from '../transactions/intent-wait.js';
import { Attempts, type AttemptsParts } from './attempts.js';
import { Batch, fileOf, refusalOf, unknownOutcome, type Answer, type OperationCall } from './batch.js';
import type { LargeContent } from './operation.js';

/** More calls in a batch share its two rounds, and keep the node from other work for longer while they are evaluated. */
const BATCH_CALLS = 1024;

interface Waiting {
  readonly call: OperationCall;
  readonly since: number;
  readonly resolve: (answer: Answer) => void;
  /** The first of the calls that an intent has blocked has it. */
  wait?: IntentWait;
}

/**
 * Rule 7: this process runs one batch at a time on each key, since a record has one receipt for it. The calls that
 * arrive meanwhile make the next batch.
 */
export class KeyQueues {
  /** It has an entry for each key with a batch under way. */
  readonly #queues = new Map<string, Waiting[]>();
  /** The calls that wait for a transaction to release their key, in their order. The release itself needs the queue. */
  readonly #parked = new Map<string, Waiting[]>();

  constructor(private readonly parts: AttemptsParts & { readonly waitAt: (key: Buffer) => IntentWait }) {}

  async run<Args, Result>(call: OperationCall<Args, Result>): Promise<Result> {
    const file = fileOf(call);
    if (!file) return resultOf(await this.#enqueue(call));
    return this.parts.rounds.whileStaged(call.key, file, async () => {
      await this.#stage(call, file);
      return resultOf<Result>(await this.#enqueue(call));
    });
  }

  /** Evaluates a call that only reads on what a plain read has found. `wall` is when that read began. */
  async runOn<Args, Result>(
    call: OperationCall<Args, Result>,
    chosen: Found | undefined,
    wall: number,
  ): Promise<Result> {
    return resultOf((await Attempts.answersOn(this.parts, new Batch([call]), chosen, wall))[0]!);
  }

  /**
   * Brings the call's file to a quorum before it is queued. If the attempt had to copy it, the key's other requests would
   * wait for that or overtake it, and under a stream of gets no attempt would be chosen.
   */
  async #stage({ key, all, sentAs }: OperationCall, file: LargeContent): Promise<void> {
    const { quorumCalls, rounds } = this.parts;
    await quorumCalls.run(rounds.stage(key, file, file.holder, all)).catch((error: QuorumError) => {
      throw sentAs ? unknownOutcome(error.message) : error.asAtomicRefusal();
    });
  }

  #enqueue(call: OperationCall): Promise<Answer> {
    return new Promise((settle) => {
      const resolve = (answer: Answer): void => {
        waiting.wait?.end();
        settle(answer);
      };
      const waiting: Waiting = { call, since: this.parts.clock.now(), resolve };
      this.#add(waiting);
    });
  }

  #add(waiting: Waiting): void {
    const { call } = waiting;
    const name = call.key.toString('latin1');
    const queue = (call.operation.handlesIntents ? undefined : this.#parked.get(name)) ?? this.#queues.get(name);
    if (!queue) void this.#serve(call.key, name, [waiting]);
    else if (queue.length < LIMITS.queuedOperations) queue.push(waiting);
    else waiting.resolve(tooBusy(call));
  }

  /** Takes the calls that would be blocked too out of the queue, and brings all back once the intent is resolved. */
  async #park(key: Buffer, name: string, blocked: Waiting[], intent: TransactionIntent): Promise<void> {
    const queue = this.#queues.get(name)!;
    for (const waiting of queue.splice(0)) (waiting.call.operation.handlesIntents ? queue : blocked).push(waiting);
    this.#parked.set(name, blocked);
    try {
      await (blocked[0]!.wait ??= this.parts.waitAt(key)).past(intent).finally(() => this.#parked.delete(name));
      for (const waiting of blocked) this.#add(waiting);
    } catch (error) {
      for (const { call, resolve } of blocked)
        resolve({ error: call.sentAs ? unknownOutcome(messageOf(error)) : toStoreError(error, 'UNAVAILABLE') });
    }
  }

  async #serve(key: Buffer, name: string, queue: Waiting[]): Promise<void> {
    const { turns, waits, clock } = this.parts;
    this.#queues.set(name, queue);
    // The calls that a connection makes together join meanwhile.
    await Promise.resolve();
    while (queue.length > 0) {
      // Rule 12. The batch is formed after the wait, and takes all that has gathered.
      const endTurn = turns.contended.has(key) ? await turns.take(key) : undefined;
      const tooOld = clock.now() - (endTurn ? waits.lineMs : waits.queueMs);
      while (queue[0] && queue[0].since < tooOld) queue[0].resolve(tooBusy(queue.shift()!.call));
      if (queue.length === 0) {
        endTurn?.();
        break;
      }
      const taken = queue.splice(0, batchLength(queue));
      const batch = new Batch(taken.map(({ call }) => call));
      const answers = await Attempts.run(this.parts, batch, endTurn);
      const blocked: Waiting[] = [];
      let intent: TransactionIntent | undefined;
      for (const [at, answer] of answers.entries()) {
        if ('blockedBy' in answer) intent = answer.blockedBy;
        if ('blockedBy' in answer) blocked.push(taken[at]!);
        else taken[at]!.resolve(answer);
      }
      if (intent) void this.#park(key, name, blocked, intent);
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

function resultOf<Result>(answer: Answer): Result {
  if ('error' in answer) throw answer.error;
  invariant('result' in answer, 'a call that is blocked is made again');
  return answer.result as Result;
}

function tooBusy(call: OperationCall): Answer {
  const reason = 'too many operations wait for this key';
  return { error: call.sentAs ? unknownOutcome(reason) : refusalOf(call, reason) };
}

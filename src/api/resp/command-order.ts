import type { RespValue } from '../../protocol/resp-value.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import type { Reply } from '../connection/pipeline.js';
import type { ReplyRoom } from '../connection/reply-room.js';
import type { Client, KeyCommand, Plan } from './command.js';
import { LARGE_BYTES } from './large-work.js';
import { applySteps, encodeInTurn } from './steps.js';

/** A transaction takes about as long as this many writes, one after the other. */
const LEAST_TURNS = 4;
/** A longer run would keep its keys from other clients for too long. */
const RUN_KEYS = 256;
const RUN_BYTES = 1024 * 1024;

export interface Call {
  readonly command: KeyCommand;
  readonly operands: Buffer[];
  readonly keys: Buffer[];
  readonly client: Client;
}

interface Waiting extends Call {
  readonly room: ReplyRoom;
  /** It is `null` if the command is not to be part of a run. */
  plan?: Plan | null;
  resolve(reply: Reply | Promise<Reply>): void;
  reject(error: unknown): void;
}

/** One that computes on several values is not: it may hold many megabytes before its reply claims any room. */
const isPlainRead = ({ command, keys }: Call): boolean =>
  !command.writes && (keys.length === 1 || (!!command.isSeparable && !!command.plan));

/** Commands that can be under way together: reads, or those on one and the same key, which `OrderedKeys` keeps in order. */
class Turn {
  #onlyReads: boolean;
  #key: Buffer | undefined;

  constructor(private readonly first: Call) {
    this.#onlyReads = isPlainRead(first);
    this.#key = first.keys.length === 1 ? first.keys[0] : undefined;
  }

  /** Takes the command, if it may. */
  admits(call: Call): boolean {
    const { keys, client } = call;
    const isOnKey = keys.length === 1 && !!this.#key?.equals(keys[0]!) && client.keys === this.first.client.keys;
    const onlyReads = this.#onlyReads && isPlainRead(call);
    if (!isOnKey && !onlyReads) return false;
    this.#onlyReads = onlyReads;
    if (!isOnKey) this.#key = undefined;
    return true;
  }
}

/**
 * Makes one connection's commands take effect in order, across keys. Each waits for the turn before its own. Where that
 * would take many turns, a run of them goes as one transaction instead, and one by one only if that fails.
 */
export class CommandOrder {
  readonly #waiting: Waiting[] = [];
  /** There is none while a run is under way. */
  #turn: Turn | undefined;
  #underWay = 0;

  /** Call it from within `Pipeline.answer`. */
  run(call: Call): Promise<Reply> {
    if (this.#waiting.length === 0 && this.#enters(call)) return this.#begin(call);
    // A later HELLO must not change the form of this reply.
    const client = { ...call.client };
    return new Promise((resolve, reject) =>
      this.#waiting.push({ ...call, client, room: client.room(), resolve, reject }),
    );
  }

  #enters(call: Call): boolean {
    if (this.#underWay > 0) return !!this.#turn?.admits(call);
    this.#turn = new Turn(call);
    return true;
  }

  #begin({ command, operands, client }: Call): Promise<Reply> {
    const reply = command.run(operands, client);
    this.#underWay++;
    reply.then(this.#ended, this.#ended);
    return reply;
  }

  readonly #ended = (): void => {
    if (--this.#underWay > 0) return;
    this.#turn = undefined;
    if (this.#waiting.length === 0) return;
    const run = this.#waiting.splice(0, this.#runLength());
    if (run.length > 0) {
      this.#underWay++;
      return void this.#applyTogether(run).finally(this.#ended);
    }
    while (this.#waiting[0] && this.#enters(this.#waiting[0])) {
      const next = this.#waiting.shift()!;
      next.resolve(next.room.resume(() => this.#begin(next)));
    }
  };

  /** Counts the commands at the front that are faster as one transaction. */
  #runLength(): number {
    const first = this.#waiting[0]!;
    if (!first.command.writes || this.#waiting.length < LEAST_TURNS) return 0;
    let [length, turns, keys, bytes] = [0, 0, 0, 0];
    let turn: Turn | undefined;
    for (const [at, call] of this.#waiting.entries()) {
      const size = call.operands.reduce((sum, operand) => sum + operand.length, 0);
      if (size > LARGE_BYTES || (bytes += size) > RUN_BYTES || (keys += call.keys.length) > RUN_KEYS) break;
      if (call.client.keys !== first.client.keys || !planOf(call)) break;
      if (!turn?.admits(call)) [turn, turns] = [new Turn(call), turns + 1];
      // Reads at its end are cheaper by themselves.
      if (call.command.writes) length = at + 1;
    }
    return turns >= LEAST_TURNS && first.client.operations.keys.allowsTransactions() ? length : 0;
  }

  async #applyTogether(run: Waiting[]): Promise<void> {
    const { room, client } = run[0]!;
    let replies: RespValue[] | undefined;
    try {
      const outcome = await room.resume(() =>
        applySteps(
          client,
          run.flatMap(({ plan }) => plan!.steps),
          { canGoSingly: true },
        ),
      );
      if (Array.isArray(outcome)) replies = outcome;
    } catch (thrown) {
      const error = toStoreError(thrown, 'OUTCOME_UNKNOWN');
      if (error.code === 'OUTCOME_UNKNOWN') return run.forEach((call) => fail(call, error));
    }
    if (replies) {
      for (const call of run)
        call.resolve(encodeInTurn(call.plan!.merge(replies.splice(0, call.plan!.steps.length)), call.client.version));
    } else {
      // Nothing has changed, and one command's failure must not be that of the others.
      for (const call of run) call.plan = null;
      this.#waiting.unshift(...run);
    }
  }
}

function planOf(call: Waiting): Plan | null {
  const { command, operands } = call;
  try {
    if (call.plan === undefined) call.plan = (!command.needsRun?.(operands) && command.plan?.(operands)) || null;
  } catch {
    // The command reports its mistake when it runs by itself.
    call.plan = null;
  }
  return call.plan;
}

function fail(call: Waiting, cause: StoreError): void {
  const { command, operands } = call;
  command.noteFailure?.(operands, cause);
  const unreadable = `The writes around this read failed: ${cause.message}`;
  call.reject(command.writes ? cause : new StoreError('UNAVAILABLE', unreadable, { cause }));
}

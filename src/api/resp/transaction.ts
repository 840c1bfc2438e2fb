import { checkKey } from '../../protocol/key.js';
import { WORD_OVERHEAD_BYTES } from '../../protocol/resp-reader.js';
import { failure, OK } from '../../protocol/resp-reply.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { WATCH, type WatchMark } from './atomic-operations.js';
import { checkedKeysOf, type Client, type KeyCommand, type RespCommand } from './command.js';
import { aborted, Plan } from './exec.js';
import { isEval } from './scripts/commands.js';
import type { ScriptCall } from './scripts/script.js';
import { fitsArity, invalid, wrongArity } from './values/operands.js';
import { valueCommandOf } from './values/table.js';

/** The commands that steer a transaction. */
export const TRANSACTION_COMMANDS: ReadonlyMap<string, { arity: number }> = new Map(
  Object.entries({ MULTI: 1, EXEC: 1, DISCARD: 1, WATCH: -2, UNWATCH: 1 }).map(([name, arity]) => [name, { arity }]),
);

const SPLIT_OPTION = '--resp-split-transactions';
const ONE_KEY = 'ringstore is atomic on one key at a time';
const SPLIT_ADVICE = `Start the nodes with ${SPLIT_OPTION} to run each key's commands atomically by themselves`;
const NEVER_WITH_WATCH = `WATCH guards one key, and its transaction may use no other, even with ${SPLIT_OPTION}`;
/** A transaction of up to this size is taken even while others have used up the door's memory. */
const UNCOUNTED_BYTES = 32 * 1024;

/** What the transactions of one door share. */
export interface TransactionRules {
  readonly splits: boolean;
  /** The bytes that all of them have queued. */
  queuedBytes: number;
  warn(message: string): void;
}

/** One connection's state from WATCH or MULTI to EXEC. Nothing is read or written for a queued command before EXEC. */
export class Transaction {
  /** After a command is refused, its transaction can only be discarded, and so keeps no plan. */
  #plan: Plan | 'failed' | undefined;
  /** A WATCH that failed has no mark. Its EXEC must not run unguarded, as the client may have sent it already. */
  #watched: { key: Buffer; mark?: WatchMark } | 'refused' | undefined;
  #bytes = 0;

  constructor(private readonly rules: TransactionRules) {}

  get isOpen(): boolean {
    return this.#plan !== undefined;
  }

  /** Takes one of the TRANSACTION_COMMANDS. Returns its reply, or the work that will give one. */
  steer(name: string, operands: Buffer[], client: Client): string | KeyCommand {
    if (!fitsArity(TRANSACTION_COMMANDS.get(name)!, operands.length + 1)) {
      if (name !== 'EXEC') throw wrongArity(name);
      this.end();
      return failure('EXECABORT', `Transaction discarded because of: ${wrongArity(name).message}`);
    }
    if (name === 'MULTI') {
      if (this.isOpen) return failure('ERR', 'MULTI calls can not be nested');
      this.#plan = new Plan();
      return OK;
    }
    if (name === 'WATCH')
      return this.isOpen ? failure('ERR', 'WATCH inside MULTI is not allowed') : this.#watch(operands);
    if (name === 'UNWATCH' && this.isOpen)
      return this.queue(name, { arity: 1, answer: () => OK }, [Buffer.from(name)], client);
    if (name !== 'UNWATCH' && !this.isOpen) return failure('ERR', `${name} without MULTI`);
    const reply = name === 'EXEC' ? this.#exec(client) : OK;
    this.end();
    return reply;
  }

  queue(name: string, command: RespCommand, words: Buffer[], client: Client): string {
    const isLocal = 'answer' in command;
    if (isLocal ? command.changesSession : !valueCommandOf(words) && !isEval(command)) throw notInTransaction(name);
    if (!isLocal) checkedKeysOf(command, words.slice(1), client);
    if (this.#plan instanceof Plan) {
      this.#count(words);
      if (isLocal) this.#plan.addLocal(command, words.slice(1));
      else if (isEval(command)) this.#queueScript(this.#plan, command.callOf(words.slice(1)));
      else this.#plan.add(words);
    }
    return '+QUEUED\r\n';
  }

  /** Call it for every command that is refused. */
  fail(): void {
    if (!this.isOpen) return;
    this.#plan = 'failed';
    this.#uncount();
  }

  end(): void {
    this.#plan = this.#watched = undefined;
    this.#uncount();
  }

  /** The bytes that are queued. */
  get bytes(): number {
    return this.#bytes;
  }

  #queueScript(plan: Plan, call: ScriptCall | undefined): void {
    // The transaction carries the source, even if the client sent only its SHA-1.
    if (call) this.#count([call.source]);
    plan.addScript(call);
  }

  #watch(keys: Buffer[]): string | KeyCommand {
    const earlier = this.#watched;
    this.#watched = 'refused';
    const key = checkKey(typeof earlier === 'object' ? earlier.key : keys[0]!);
    if (earlier === 'refused' || keys.some((other) => !other.equals(key)))
      throw invalid(this.#refuse(NEVER_WITH_WATCH));
    const watched = (this.#watched = earlier ?? { key });
    if (watched.mark) return OK;
    return {
      operation: 'watch',
      arity: -2,
      // It runs alone, so that an EXEC that was pipelined behind it finds the mark.
      keys: 'none',
      async run(_, { operations }) {
        watched.mark = await operations.keys.apply(key, WATCH, null);
        return OK;
      },
    };
  }

  #exec(client: Client): string | KeyCommand {
    const [plan, watched] = [this.#plan, this.#watched];
    const discarded = (reason: string): string => failure('EXECABORT', `Transaction discarded because ${reason}`);
    if (!(plan instanceof Plan)) return discarded('of previous errors.');
    const { keys } = plan;
    if (watched === 'refused' || (watched && keys.some((key) => !key.equals(watched.key))))
      return discarded(this.#refuse(NEVER_WITH_WATCH));
    if (keys.length > 1 && !this.rules.splits) return discarded(this.#refuse(SPLIT_ADVICE));
    if (!watched) return plan.toCommand(undefined);
    return watched.mark ? plan.toCommand({ key: watched.key, mark: watched.mark }) : aborted(client);
  }

  /** Some libraries swallow the error, so it goes to the node's log as well. */
  #refuse(advice: string): string {
    this.rules.warn(`refused a Redis transaction over several keys. ${advice}`);
    return `${ONE_KEY}, and this transaction has several. Nothing was written. ${advice}.`;
  }

  #count(words: Buffer[]): void {
    const bytes = words.reduce((sum, word) => sum + word.length + WORD_OVERHEAD_BYTES, 0);
    this.#bytes += bytes;
    this.rules.queuedBytes += bytes;
    if (this.#bytes > LIMITS.respCommandBytes)
      throw new StoreError(
        'TOO_LARGE',
        `A transaction may have ${LIMITS.respCommandBytes} bytes at most. Send several.`,
      );
    if (this.#bytes > UNCOUNTED_BYTES && this.rules.queuedBytes > LIMITS.respQueuedBytes)
      throw new StoreError('UNAVAILABLE', 'The open transactions of this node have used up their memory. Try again.');
  }

  #uncount(): void {
    this.rules.queuedBytes -= this.#bytes;
    this.#bytes = 0;
  }
}

export function notInTransaction(name: string): StoreError {
  return new StoreError('NOT_ALLOWED', `${name} is not allowed inside a transaction. Send it by itself.`);
}

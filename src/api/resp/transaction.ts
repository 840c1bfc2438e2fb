import { checkKey } from '../../protocol/key.js';
import { WORD_OVERHEAD_BYTES } from '../../protocol/resp-reader.js';
import { failure, OK } from '../../protocol/resp-reply.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { checkedKeysOf, type Client, type KeyCommand, type RespCommand } from './command.js';
import { aborted, execCommand, type Queued } from './exec.js';
import { fitsArity, invalid, wrongArity } from './values/operands.js';
import { watch, type HasChanged, type WatchParts } from './watch.js';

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
export interface TransactionRules extends WatchParts {
  readonly splits: boolean;
  /** The bytes that all of them have queued. */
  queuedBytes: number;
  warn(message: string): void;
}

/** One connection's state from WATCH or MULTI to EXEC. Nothing is read or written for a queued command before EXEC. */
export class Transaction {
  /** After a command is refused, its transaction can only be discarded, and so keeps no commands. */
  #queued: Queued[] | 'failed' | undefined;
  readonly #keys = new Map<string, Buffer>();
  /** A WATCH that failed has no `hasChanged`. Its EXEC must not run unguarded, as the client may have sent it already. */
  #watched: { key: Buffer; hasChanged?: HasChanged } | 'refused' | undefined;
  #bytes = 0;

  constructor(private readonly rules: TransactionRules) {}

  get isOpen(): boolean {
    return this.#queued !== undefined;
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
      this.#queued = [];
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
    const operands = words.slice(1);
    if ('answer' in command ? command.changesSession : !command.plan && !command.isQueueable)
      throw notInTransaction(name);
    const keys = 'answer' in command ? [] : checkedKeysOf(command, operands, client);
    if ('plan' in command && keys.length === 0) throw invalid('A script inside a transaction must declare its key.');
    if (Array.isArray(this.#queued)) {
      this.#count(words);
      this.#queued.push({ command, operands });
      for (const key of keys) this.#keys.set(key.toString('latin1'), key);
    }
    return '+QUEUED\r\n';
  }

  /** Call it for every command that is refused. */
  fail(): void {
    if (!this.isOpen) return;
    this.#queued = 'failed';
    this.#forget();
  }

  end(): void {
    this.#queued = this.#watched = undefined;
    this.#forget();
  }

  /** The bytes that are queued. */
  get bytes(): number {
    return this.#bytes;
  }

  #watch(keys: Buffer[]): string | KeyCommand {
    const earlier = this.#watched;
    this.#watched = 'refused';
    const key = checkKey(typeof earlier === 'object' ? earlier.key : keys[0]!);
    if (earlier === 'refused' || keys.some((other) => !other.equals(key)))
      throw invalid(this.#refuse(NEVER_WITH_WATCH));
    const watched = (this.#watched = earlier ?? { key });
    if (watched.hasChanged) return OK;
    return {
      operation: 'watch',
      arity: -2,
      // It runs alone, so that an EXEC that was pipelined behind it finds its result.
      keys: 'none',
      run: async (_, { operations }) => {
        watched.hasChanged = await watch(operations.keys, key, this.rules);
        return OK;
      },
    };
  }

  #exec(client: Client): string | KeyCommand {
    const [queued, watched, keys] = [this.#queued, this.#watched, [...this.#keys.values()]];
    const discarded = (reason: string): string => failure('EXECABORT', `Transaction discarded because ${reason}`);
    if (!Array.isArray(queued)) return discarded('of previous errors.');
    if (watched === 'refused' || (watched && keys.some((key) => !key.equals(watched.key))))
      return discarded(this.#refuse(NEVER_WITH_WATCH));
    if (keys.length > 1 && !this.rules.splits) return discarded(this.#refuse(SPLIT_ADVICE));
    if (!watched) return execCommand(queued, keys, undefined);
    const { key, hasChanged } = watched;
    return hasChanged ? execCommand(queued, keys, { key, hasChanged }) : aborted(client);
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

  #forget(): void {
    this.rules.queuedBytes -= this.#bytes;
    this.#bytes = 0;
    this.#keys.clear();
  }
}

export function notInTransaction(name: string): StoreError {
  return new StoreError('NOT_ALLOWED', `${name} is not allowed inside a transaction. Send it by itself.`);
}

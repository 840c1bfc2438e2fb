import { checkKey } from '../../protocol/key.js';
import { WORD_OVERHEAD_BYTES } from '../../protocol/resp-reader.js';
import { failure, OK } from '../../protocol/resp-reply.js';
import { checkKeys } from '../../replication/transactions/transaction.js';
import { StoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import { checkedKeysOf, type Client, type KeyCommand, type RespCommand } from './command.js';
import { batches } from './each-key.js';
import { aborted, execCommand, type Queued } from './exec.js';
import { distinct, fitsArity, nameOf, wrongArity } from './values/operands.js';
import { watch, type Watched, type WatchParts } from './watch.js';

/** The commands that steer a transaction. */
export const TRANSACTION_COMMANDS: ReadonlyMap<string, { arity: number }> = new Map(
  Object.entries({ MULTI: 1, EXEC: 1, DISCARD: 1, WATCH: -2, UNWATCH: 1 }).map(([name, arity]) => [name, { arity }]),
);

/** A transaction of up to this size is taken even while others have used up the port's memory. */
const UNCOUNTED_BYTES = 32 * 1024;

/** What the transactions of one port share. */
export interface TransactionRules extends WatchParts {
  /** The bytes that all of them have queued. */
  queuedBytes: number;
}

/** One connection's state from WATCH or MULTI to EXEC. Nothing is read or written for a queued command before EXEC. */
export class Transaction {
  /** After a command is refused, its transaction can only be discarded, and so keeps no commands. */
  #queued: Queued[] | 'failed' | undefined;
  readonly #keys = new Map<string, Buffer>();
  /** A WATCH that failed has no `hasChanged`. Its EXEC must not run unguarded, as the client may have sent it already. */
  readonly #watched = new Map<string, { key: Buffer; hasChanged?: Watched['hasChanged'] }>();
  #wasWatchRefused = false;
  /** Whether each queued command could go to one key, or key by key. */
  #isSeparable = true;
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
    if ('plan' in command && !command.isSeparable && distinct(keys).length !== 1) this.#isSeparable = false;
    if (Array.isArray(this.#queued)) {
      this.#count(words);
      this.#queued.push({ command, operands });
      for (const key of keys) this.#keys.set(nameOf(key), key);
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
    this.#queued = undefined;
    this.#watched.clear();
    this.#wasWatchRefused = false;
    this.#forget();
  }

  /** The bytes that are queued. */
  get bytes(): number {
    return this.#bytes;
  }

  #watch(keys: Buffer[]): KeyCommand {
    const fresh = distinct(keys).filter((key) => !this.#watched.has(nameOf(key)));
    try {
      checkKeys([...this.#watched.values(), ...fresh.map((key) => ({ key: checkKey(key) }))]);
    } catch (error) {
      this.#wasWatchRefused = true;
      throw error;
    }
    // The copy lets go of the message that brought the key.
    for (const key of fresh) this.#watched.set(nameOf(key), { key: Buffer.from(key) });
    const added = fresh.map((key) => this.#watched.get(nameOf(key))!);
    return {
      operation: 'watch',
      arity: -2,
      // It runs alone, so that an EXEC that was pipelined behind it finds its result.
      keys: 'none',
      run: async (_, { operations }) => {
        for (const batch of batches(added))
          await Promise.all(
            batch.map(async (one) => (one.hasChanged = await watch(operations.keys, one.key, this.rules))),
          );
        return OK;
      },
    };
  }

  #exec(client: Client): string | KeyCommand {
    const [queued, watched] = [this.#queued, [...this.#watched.values()]];
    if (!Array.isArray(queued) || this.#wasWatchRefused)
      return failure('EXECABORT', 'Transaction discarded because of previous errors.');
    if (!watched.every((one): one is Watched => !!one.hasChanged)) return aborted(client);
    for (const { key } of watched) this.#keys.set(nameOf(key), key);
    return execCommand(queued, [...this.#keys.values()], watched, this.#isSeparable && watched.length === 0);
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
    this.#isSeparable = true;
  }
}

export function notInTransaction(name: string): StoreError {
  return new StoreError('NOT_ALLOWED', `${name} is not allowed inside a transaction. Send it by itself.`);
}

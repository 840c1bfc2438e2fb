import { RespReader } from '../../protocol/resp-reader.js';
import { OK, refusal } from '../../protocol/resp-reply.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Caller } from '../operations/caller.js';
import { notLoggedIn } from '../operations/grant.js';
import { OrderedKeys } from '../operations/ordered-keys.js';
import type { Reply } from '../connection/pipeline.js';
import { sizeOf } from '../connection/reply-queue.js';
import { ReplyRoom } from '../connection/reply-room.js';
import { Session, type SessionParts, type StepOutcome } from '../connection/session.js';
import { CommandOrder, type Call } from './command-order.js';
import type { CommandTable } from './command-table.js';
import { checkedKeysOf, type Client, type KeyCommand, type LocalCommand } from './command.js';
import { KEYS_AT_ONCE } from './each-key.js';
import { loginIn, type LoginRequest } from './login.js';
import { SetUp } from './set-up.js';
import { notInTransaction, Transaction, TRANSACTION_COMMANDS, type TransactionRules } from './transaction.js';
import { keywordOf } from './values/operands.js';

/** An unfinished command that needs more than this waits for its share of the node's memory before it is read on. */
const UNCOUNTED_BYTES = 32 * 1024;
/** What each further key of a command counts for at admission: the largest value that a read brings into memory. */
const KEY_WEIGHT_BYTES = 32 * 1024;

/** A command that has been read, and waits for admission. */
interface Pending {
  readonly command: KeyCommand;
  readonly operands: Buffer[];
  readonly keys: Buffer[];
  readonly bytes: number;
}

export interface RespSessionParts {
  readonly id: number;
  readonly commands: CommandTable;
  readonly caller: Caller;
  readonly transactions: TransactionRules;
  readonly splits: boolean;
}

/** One Redis client's connection. */
export class RespSession extends Session {
  readonly #reader = new RespReader();
  readonly #commands: CommandTable;
  readonly #transaction: Transaction;
  readonly #caller: Caller;
  readonly #setUp = new SetUp();
  readonly #order = new CommandOrder();
  #client: Client;
  #pending: Pending | undefined;
  /** Bytes of the node's memory that are set aside for the unfinished command. */
  #reserved = 0;
  /** Set while a command runs that takes several steps, which later commands must not overtake. */
  #occupied = false;
  /** Set once the client has sent too far ahead: the reply to every further command, and how many of those it is owed. */
  #overrun: { readonly reply: string; owed: number } | undefined;

  constructor(parts: SessionParts, { id, commands, caller, transactions, splits }: RespSessionParts) {
    super(parts, { api: 'resp', refusal });
    const { operations } = (this.#caller = caller);
    this.#commands = commands;
    this.#transaction = new Transaction(transactions);
    const room = (): ReplyRoom => new ReplyRoom(this.pipeline);
    this.#client = {
      id,
      splits,
      operations,
      keys: new OrderedKeys(operations.keys, this.pipeline),
      version: 2,
      name: '',
      room,
    };
  }

  /** Libraries read one reply for each command, and would report a close in place of the reason for it. */
  overrun(error: StoreError): void {
    this.#overrun ??= { reply: refusal(error), owed: this.#pending ? 1 : 0 };
    this.#pending = undefined;
    this.read();
  }

  /** A reply that nobody asked for would break a Redis client, so the connection ends without a word. */
  hangUp(): void {
    this.finish();
  }

  protected take(bytes: Buffer): void {
    this.#reader.push(bytes);
  }

  protected isMidRequest(): boolean {
    return !this.#reader.idle;
  }

  protected hasEnoughInput(): boolean {
    return !this.#reader.idle;
  }

  /** Like Redis, the port drops half a command without a reply. */
  protected brokenOff(): undefined {}

  protected abandon(error: StoreError | undefined): void {
    this.#release();
    this.#transaction.end();
    this.admission.stopWaiting(this.read);
    if (error) this.pipeline.say(refusal(error));
  }

  protected step(): StepOutcome {
    if (this.#overrun) return this.#refuseRest(this.#overrun);
    if (this.#pending) return this.#start(this.#pending) ? 'next' : 'held';
    if (this.#occupied) return 'held';
    if (this.#reader.idle) return 'input';
    if (!this.pipeline.hasRoom()) return 'held';
    const words = this.#reader.next();
    if (words || this.#reader.idle) this.uploadTimeout.reset();
    if (!words) return this.#reserve() ? 'input' : 'held';
    this.#release();
    try {
      if (words instanceof StoreError) throw words;
      this.#interpret(words);
    } catch (error) {
      this.#transaction.fail();
      this.pipeline.say(refusal(toStoreError(error, 'MALFORMED')));
    }
    return 'next';
  }

  #refuseRest(overrun: { readonly reply: string; owed: number }): StepOutcome {
    this.uploadTimeout.reset();
    this.#release();
    while (this.#reader.skip()) overrun.owed++;
    for (; overrun.owed > 0 && this.pipeline.hasRoom(); overrun.owed--) this.pipeline.say(overrun.reply);
    if (!this.#reader.idle && !this.inputEnded) return 'input';
    if (overrun.owed === 0) this.finish();
    return 'held';
  }

  #interpret(words: Buffer[]): void {
    const name = keywordOf(words[0]);
    if (name === 'QUIT') {
      this.pipeline.say(OK);
      return this.finish();
    }
    // A load balancer checks a Redis server's health with PING.
    if (name === 'PING' && this.closing) throw this.closing;
    this.#setUp.note(name, words);
    const login = loginIn(name, words);
    if (login && this.#transaction.isOpen) throw notInTransaction(name);
    if (login) return this.#logIn(login);
    if (this.#caller.isStranger) throw notLoggedIn();
    const operands = words.slice(1);
    if (TRANSACTION_COMMANDS.has(name)) {
      if (name === 'WATCH') this.#setUp.require();
      const queued = this.#transaction.bytes;
      const outcome = this.#transaction.steer(name, operands, this.#client);
      return typeof outcome === 'string' ? this.pipeline.say(outcome) : this.#prepare(outcome, operands, queued);
    }
    const command = this.#commands.find(name, words);
    if ('run' in command) this.#setUp.require();
    if (this.#transaction.isOpen) this.pipeline.say(this.#transaction.queue(name, command, words, this.#client));
    else if ('answer' in command) this.#answer(command, operands);
    else this.#prepare(command, operands, 0);
  }

  /** A large reply, such as that of ECHO, needs room like any other. */
  #answer(command: LocalCommand, operands: Buffer[]): void {
    const reply = command.answer(operands, this.#client);
    if (sizeOf(reply) <= UNCOUNTED_BYTES) return this.pipeline.say(reply);
    const run: KeyCommand['run'] = (_, client) => client.room().fit(() => command.answer(operands, client));
    this.#prepare({ operation: 'echo', arity: command.arity, keys: 'none', run }, operands, 0);
  }

  /** `queued` counts the bytes of the transaction that the command runs. */
  #prepare(command: KeyCommand, operands: Buffer[], queued: number): void {
    const keys = checkedKeysOf(command, operands, this.#client);
    const weight = Math.min(Math.max(keys.length - 1, 0) * KEY_WEIGHT_BYTES, LIMITS.respCommandBytes);
    const bytes = operands.reduce((sum, operand) => sum + operand.length, queued);
    this.#pending = { command, operands, keys, bytes: Math.max(bytes, weight) };
  }

  #logIn({ user, secret, hello }: LoginRequest): void {
    const failure = this.logIn(user, secret);
    if (failure) return this.pipeline.say(failure.then(refusal));
    this.#setUp.loggedIn();
    const { operations } = this.#caller;
    this.#client = { ...this.#client, operations, keys: new OrderedKeys(operations.keys, this.pipeline) };
    if (hello) this.#interpret(hello);
    else this.pipeline.say(OK);
  }

  #start({ command, operands, keys, bytes }: Pending): boolean {
    if (!this.pipeline.admit(bytes)) return false;
    this.#pending = undefined;
    const obstacle = command.noteFailure && this.pipeline.obstacleTo(command.operation);
    if (obstacle) command.noteFailure?.(operands, obstacle);
    this.pipeline.answer(command.operation, () => this.#run({ command, operands, keys, client: this.#client }));
    return true;
  }

  #run(call: Call): Promise<Reply> {
    const { command, operands, keys, client } = call;
    // Where commands keep their order only for each key, one whose keys bear on each other has no place among them.
    const spansKeys = client.splits && keys.length > 1 && !command.isSeparable;
    if (keys.length === 0 || keys.length > KEYS_AT_ONCE || spansKeys) return this.#alone(call);
    return client.splits ? command.run(operands, client) : this.#order.run(call);
  }

  /** Runs a command after all earlier ones, and before any later one. */
  async #alone({ command, operands, client }: Call): Promise<Reply> {
    this.#occupied = true;
    const slot = this.pipeline.current;
    try {
      await this.pipeline.sent(this.pipeline.added - 1);
      if (command.writes) this.pipeline.requireFresh(slot);
      return await command.run(operands, client);
    } finally {
      this.#occupied = false;
      this.read();
    }
  }

  #reserve(): boolean {
    const { least, most } = this.#reader.needs;
    // A stranger is cut off after a few kB, so a length that it declares must not keep memory from others.
    if (this.#reserved > 0 || least <= UNCOUNTED_BYTES || this.#caller.isStranger) return true;
    if (this.admission.enter(most)) this.#reserved = most;
    else this.admission.wait(this.read);
    return this.#reserved > 0;
  }

  #release(): void {
    if (this.#reserved > 0) this.admission.leave(this.#reserved);
    this.#reserved = 0;
  }
}

// Optimistic transactions. A function reads with plain gets, and one request then checks those reads and makes its writes.
import { fromJsonValue, type JsonEntry } from '../protocol/json-value.js';
import { decodeWord, encodeWord } from '../protocol/request.js';
import { partitionOf } from '../ring/partition.js';
import { rethrowWithoutConsistencyAdvice, StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { checkKeyArgument, checkOptions } from './arguments.js';
import type { CommitLines, Place } from './commit-lines.js';
import type { Bytes, ReadOptions, TransactionOptions } from './options.js';
import type { Entry } from './routing/get-value.js';
import type { Router } from './routing/router.js';
import { sendReads, sendWrites } from './routing/send-transaction.js';
import { tooManyKeys, TransactionRun, type Snapshot, type Transaction } from './transaction.js';
import { LOST, lostIfConflict, untilWon } from './update.js';

interface TransactionParts {
  readonly router: Router;
  readonly lines: CommitLines;
  readonly checkOpen: () => void;
  readonly keys: { getEntry(key: Bytes, options: ReadOptions): Promise<Entry | undefined> };
}

export class Transactions {
  constructor(private readonly parts: TransactionParts) {}

  async getMany(keys: readonly Bytes[], options: ReadOptions): Promise<(Buffer | undefined)[]> {
    this.#admit('getMany', options, []);
    if (!Array.isArray(keys)) throw new StoreError('MALFORMED', 'getMany needs an array of keys.');
    for (const key of keys) checkKeyArgument(key);
    const names = keys.map(encodeWord);
    const distinct = [...new Set(names)];
    if (distinct.length > LIMITS.transactionKeys) throw tooManyKeys();
    const found = await untilWon(this.parts.router.environment, () => this.#snapshot(distinct, options), options);
    return names.map((name) => found.get(name)?.value);
  }

  async run<T>(work: (tx: Transaction) => T | Promise<T>, options: TransactionOptions): Promise<T> {
    this.#admit('transaction', options, ['attempts']);
    if (typeof work !== 'function') throw new StoreError('MALFORMED', 'transaction needs a function.');
    const { router, lines } = this.parts;
    const { signal } = options;
    let readAhead: string[] = [];
    const attempt = async (place: Place): Promise<T | typeof LOST> => {
      const snapshot = await this.#snapshot(readAhead, options);
      if (snapshot === LOST) return LOST;
      const run = new TransactionRun((key) => this.#getEntry(key, options), snapshot);
      let outcome: { result: T } | { error: unknown };
      try {
        outcome = { result: await place.during(work(run)) };
      } catch (error) {
        outcome = { error };
      }
      await run.end(router.environment.clock);
      signal?.throwIfAborted();
      if ('result' in outcome && run.failure) outcome = run.failure;
      const writes = 'result' in outcome && run.written.length > 0;
      // A run that writes nothing could lose to writers for ever. The next one gets the same keys from one instant.
      readAhead = writes ? [] : run.read;
      // Those that were ahead have most likely changed the keys, and a read finds that out for much less than a commit.
      const hasWaited = writes && (await place.take(run.changed));
      if (hasWaited && (await this.#validate(run, options).catch(lostIfConflict)) === LOST) return LOST;
      if ((await this.#conclude(run, writes, options).catch(lostIfConflict)) === LOST) {
        // A snapshot is no help if what was read decides which key is read next. The run may also have ended before its writes.
        if (!writes && snapshot.size > 0) await place.take(run.read);
        return LOST;
      }
      if ('error' in outcome) throw outcome.error;
      return outcome.result;
    };
    return lines.withPlace(signal, (place) => untilWon(router.environment, () => attempt(place), options));
  }

  /** Rejects with CONFLICT unless all that the run has read was true at one instant. */
  async #conclude(run: TransactionRun, writes: boolean, options: ReadOptions): Promise<void> {
    const { router, checkOpen } = this.parts;
    checkOpen();
    if (writes) await sendWrites(router, run.toCommit(), partitionOfFirst(run.written), options);
    else if (!run.isConsistent) await this.#validate(run, options);
  }

  async #validate(run: TransactionRun, options: ReadOptions): Promise<void> {
    this.parts.checkOpen();
    await sendReads(this.parts.router, run.toValidation(), partitionOfFirst(run.read), options);
  }

  async #snapshot(names: string[], { consistency, signal }: ReadOptions): Promise<Snapshot | typeof LOST> {
    const snapshot = new Map<string, Entry | undefined>();
    if (names.length === 0) return snapshot;
    const { router, checkOpen } = this.parts;
    checkOpen();
    const request = { gets: names.map((key) => ({ key })) };
    const { gets } = await sendReads(router, request, partitionOfFirst(names), { consistency, signal });
    for (const [at, name] of names.entries()) {
      const listed = gets[at];
      // A value for which the answer had no room belongs to the same instant for as long as its version is the same.
      const entry = listed
        ? (entryOf(listed) ?? (await this.#getEntry(decodeWord(name), { consistency, signal })))
        : undefined;
      if (entry?.version !== listed?.version) return LOST;
      snapshot.set(name, entry);
    }
    return snapshot;
  }

  #getEntry(key: Bytes, { consistency, signal }: ReadOptions): Promise<Entry | undefined> {
    return this.parts.keys.getEntry(key, { consistency, signal }).catch(rethrowWithoutConsistencyAdvice);
  }

  #admit(method: string, options: ReadOptions, more: string[]): void {
    this.parts.checkOpen();
    checkOptions(options, method, ['consistency', 'signal', ...more]);
    if (options.consistency === 'one') throw new StoreError('MALFORMED', `${method} needs consistency quorum or all.`);
  }
}

function entryOf(listed: JsonEntry): Entry | undefined {
  const { version, expiresAt, contentType } = listed;
  const value = fromJsonValue(listed);
  return value && { value, version, expiresAt, contentType };
}

function partitionOfFirst(names: string[]): number {
  return partitionOf(decodeWord(names.reduce((first, name) => (name < first ? name : first))));
}

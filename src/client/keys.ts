import { Readable } from 'node:stream';
import { fieldOf, type ReplyLine } from '../protocol/reply.js';
import type { LocateReport } from '../protocol/reports.js';
import { encodeOptions, encodeWord, type RequestOptions } from '../protocol/request.js';
import { partitionOf } from '../ring/partition.js';
import { abortable, onAbort } from '../runtime/abort.js';
import { rethrowWithoutConsistencyAdvice, StoreError } from '../runtime/errors.js';
import { checkKeyArgument, checkOptions, checkSize, conditionOf, toBytes, toRange, toStep } from './arguments.js';
import { CommitLines, type Place } from './commit-lines.js';
import { clientClosed, collect, parseJson, refusalOf } from './connection/connection-pool.js';
import {
  KEY_OPTIONS,
  type Abortable,
  type Bytes,
  type DeleteOptions,
  type ListOptions,
  type RangeOptions,
  type ReadOptions,
  type TransactionOptions,
  type UpdateOptions,
  type WriteOptions,
} from './options.js';
import { Prefixes, type EncodedListOptions, type ListedEntry } from './prefixes.js';
import { absent, ENTRY, getValue, VALUE, type Entry, type Reading } from './routing/get-value.js';
import { putValue, type Written } from './routing/put-value.js';
import type { Router } from './routing/router.js';
import { downloadValue, transfer } from './routing/streamed-request.js';
import type { Transaction } from './transaction.js';
import { Transactions } from './transactions.js';
import { LOST, lostIfConflict, untilWon } from './update.js';

export interface ValueStream extends Readable, Readonly<Omit<Entry, 'value'>> {
  /** How many bytes the stream has. */
  readonly size: number;
  /** How many the whole value has. */
  readonly totalSize: number;
}

type Updated = Pick<Entry, 'value' | 'version'>;

/** The new value, `null` to delete the key, or `undefined` to leave it as it is. */
type Change = Bytes | null | undefined;

/** The operations on keys. Each rejects with a StoreError, and none throws. */
export class Keys {
  #closed = false;

  readonly #lines: CommitLines;
  readonly #prefixes: Prefixes;
  readonly #transactions: Transactions;

  constructor(private readonly router: Router) {
    const parts = { router, keys: this, checkOpen: () => this.checkOpen() };
    this.#lines = new CommitLines(router.environment.clock);
    this.#prefixes = new Prefixes(parts);
    this.#transactions = new Transactions({ ...parts, lines: this.#lines });
  }

  /** Leave the bytes unchanged until the promise has settled. */
  put(key: Bytes, value: Bytes, options?: WriteOptions): Promise<Written> {
    try {
      const partition = this.#admit('put', key, options);
      return putValue(
        this.router,
        key,
        partition,
        toBytes(value, 'A value'),
        options && putOptionsOf(options),
        options?.signal,
      );
    } catch (error) {
      return Promise.reject(error as StoreError);
    }
  }

  get(key: Bytes, options?: ReadOptions): Promise<Buffer | undefined> {
    return this.#read('get', key, options, VALUE);
  }

  /** The value together with its version, expiry and content type. */
  getEntry(key: Bytes, options?: ReadOptions): Promise<Entry | undefined> {
    return this.#read('getEntry', key, options, ENTRY);
  }

  /** The values in the order of the keys, all from one instant. */
  getMany(keys: readonly Bytes[], options: ReadOptions = {}): Promise<(Buffer | undefined)[]> {
    return this.#transactions.getMany(keys, options);
  }

  /**
   * Stores the writes of `work` at one instant, at which all that it has read is still so. Otherwise it starts again, so
   * `work` may be called many times. Only the result or the error of a run whose reads were consistent is passed on.
   */
  transaction<T>(work: (tx: Transaction) => T | Promise<T>, options: TransactionOptions = {}): Promise<T> {
    return this.#transactions.run(work, options);
  }

  /** Resolves to whether there was a value. */
  async delete(key: Bytes, options?: DeleteOptions): Promise<boolean> {
    const partition = this.#admit('delete', key, options);
    const condition = conditionOf(options);
    const line = `DELETE ${encodeWord(key)}${encodeOptions({ consistency: options?.consistency, if: condition })}`;
    const atomic = condition !== undefined;
    return this.router.run({
      line,
      body: undefined,
      partition,
      keyed: true,
      changes: true,
      atomic,
      signal: options?.signal,
      interpret: existed,
    });
  }

  /** Adds to a signed 64-bit decimal integer, absent being 0, and resolves to the sum. The key keeps its expiry. */
  async increment(key: Bytes, by: number | bigint = 1, options?: ReadOptions): Promise<bigint> {
    const partition = this.#admit('increment', key, options);
    const line = `INCR ${encodeWord(key)} ${toStep(by)}${encodeOptions({ consistency: options?.consistency })}`;
    return this.router.run({
      line,
      body: undefined,
      partition,
      keyed: true,
      changes: true,
      atomic: true,
      signal: options?.signal,
      interpret: sumIn,
    });
  }

  /**
   * Reads the value, and stores what `change` makes of it unless another write came between. In that case it starts
   * again, so `change` may be called many times. Resolves to what the key holds afterwards.
   */
  async update(
    key: Bytes,
    change: (old: Buffer | undefined) => Change | Promise<Change>,
    options: UpdateOptions = {},
  ): Promise<Updated | undefined> {
    this.#admit('update', key, options);
    if (typeof change !== 'function') throw new StoreError('MALFORMED', 'update needs a function of the old value.');
    const { consistency, signal, ttlMs, contentType } = options;
    if (consistency === 'one') throw new StoreError('MALFORMED', 'update needs consistency quorum or all.');
    let runs = 0;
    const attempt = async (place: Place): Promise<Updated | undefined | typeof LOST> => {
      if (runs++ > 0) await place.take([encodeWord(key)]);
      const old = await this.getEntry(key, { consistency, signal }).catch(rethrowWithoutConsistencyAdvice);
      const next = await place.during(change(old?.value));
      if (next === undefined) return old && { value: old.value, version: old.version };
      if (next === null) {
        return (
          old && this.delete(key, { consistency, signal, ifVersion: old.version }).then(() => undefined, lostIfConflict)
        );
      }
      const value = Buffer.from(toBytes(next, 'The result of an update'));
      const sent = {
        consistency,
        ttl: ttlMs ?? 'keep',
        if: old?.version ?? 'absent',
        'content-type': contentType ?? old?.contentType,
      };
      return putValue(this.router, key, this.#admit('put', key), value, sent, signal).then(
        ({ version }) => ({ value, version }),
        lostIfConflict,
      );
    };
    return this.#lines.withPlace(signal, (place) => untilWon(this.router.environment, () => attempt(place), options));
  }

  /** Stores all that `source` yields, or nothing if it fails. With a `size`, it must have exactly so many bytes. */
  putStream(key: Bytes, source: AsyncIterable<Bytes>, options?: WriteOptions): Promise<Written>;
  putStream(
    key: Bytes,
    source: AsyncIterable<Bytes>,
    size: number | undefined,
    options?: WriteOptions,
  ): Promise<Written>;
  async putStream(
    key: Bytes,
    source: AsyncIterable<Bytes>,
    third?: number | WriteOptions,
    fourth?: WriteOptions,
  ): Promise<Written> {
    const [size, options] =
      typeof third === 'object' && !fourth ? [undefined, third] : [third as number | undefined, fourth];
    const partition = this.#admit('putStream', key, options);
    if (size !== undefined) checkSize(size);
    const [sent, signal] = [putOptionsOf(options ?? {}), options?.signal];
    let begun = false;
    async function* pieces(): AsyncGenerator<Uint8Array> {
      begun = true;
      for await (const piece of abortable(signal, source)) yield toBytes(piece, 'Each piece of a stream');
    }
    // A stream that fails before it is read would otherwise end the process. Reading it reports the same error.
    if (source instanceof Readable) source.on('error', nothing);
    try {
      return await putValue(this.router, key, partition, { size, pieces: pieces() }, sent, signal);
    } finally {
      if (source instanceof Readable && (!begun || signal?.aborted)) source.destroy();
    }
  }

  /** The stream ends only after all `size` bytes, and emits an error otherwise. */
  async getStream(key: Bytes, options: RangeOptions = {}): Promise<ValueStream | undefined> {
    const partition = this.#admit('getStream', key, options);
    const { consistency, signal } = options;
    const call = { verb: 'GET', operands: [key], options: { consistency, expiry: true }, signal };
    const value = await downloadValue(this.router, call, partition, toRange(options)).catch(absent);
    signal?.throwIfAborted();
    if (!value) return undefined;
    const { reply, size, version } = value;
    const stream = Readable.from(value.pieces, { objectMode: false }).once('close', () => value.cancel());
    stream.once(
      'close',
      onAbort(signal, () => stream.destroy(signal!.reason as Error)),
    );
    return Object.assign(stream, {
      size,
      totalSize: Number(fieldOf(reply, 'size') ?? size),
      version,
      expiresAt: reply.kind === 'done' ? reply.expiresAt : undefined,
      contentType: fieldOf(reply, 'content-type'),
    });
  }

  /** The live keys that begin with `prefix`, in the order of their bytes. */
  list(prefix?: Bytes, options?: ListOptions & { encoding?: 'utf8' | undefined }): AsyncGenerator<string>;
  list(prefix: Bytes, options: ListOptions & { encoding: 'buffer' }): AsyncGenerator<Buffer>;
  list(prefix: Bytes = '', options: EncodedListOptions = {}): AsyncGenerator<string | Buffer> {
    return this.#prefixes.list(prefix, options);
  }

  /** The same keys with their values. It is no snapshot: each entry is what a get gave at some time during the listing. */
  entries(prefix?: Bytes, options?: ListOptions & { encoding?: 'utf8' | undefined }): AsyncGenerator<ListedEntry>;
  entries(prefix: Bytes, options: ListOptions & { encoding: 'buffer' }): AsyncGenerator<ListedEntry<Buffer>>;
  entries(prefix: Bytes = '', options: EncodedListOptions = {}): AsyncGenerator<ListedEntry<string | Buffer>> {
    return this.#prefixes.entries(prefix, options);
  }

  /** Deletes the keys that begin with `prefix`, one by one, and resolves to how many there were. */
  deletePrefix(prefix: Bytes, options: ReadOptions = {}): Promise<number> {
    return this.#prefixes.delete(prefix, options);
  }

  /** The key's replicas, owner first, and what each holds. */
  async locate(key: Bytes, options?: Abortable): Promise<LocateReport> {
    const partition = this.#admit('locate', key, options);
    const call = { verb: 'LOCATE', operands: [key], signal: options?.signal };
    return transfer(this.router, { call, partition, keyed: false }, async (response, { pool }) =>
      parseJson<LocateReport>(pool.node, await collect(response)),
    );
  }

  /** Lets the operations under way finish, and breaks off streams that are still being read. */
  close(): Promise<void> {
    this.#closed = true;
    return this.router.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  protected checkOpen(): void {
    if (this.#closed) throw clientClosed();
  }

  /** Checks what every operation is given, and returns the key's partition. */
  #admit(method: keyof typeof KEY_OPTIONS, key: Bytes, options?: object): number {
    this.checkOpen();
    checkKeyArgument(key);
    checkOptions(options, method, KEY_OPTIONS[method]);
    return partitionOf(key);
  }

  #read<T>(
    method: 'get' | 'getEntry',
    key: Bytes,
    options: ReadOptions | undefined,
    reading: Reading<T>,
  ): Promise<T | undefined> {
    try {
      return getValue(this.router, key, this.#admit(method, key, options), options ?? {}, reading);
    } catch (error) {
      return Promise.reject(error as StoreError);
    }
  }
}

function putOptionsOf(options: WriteOptions): RequestOptions {
  return {
    consistency: options.consistency,
    ttl: options.ttlMs,
    if: conditionOf(options),
    'content-type': options.contentType,
  };
}

function nothing(): void {}

function sumIn(reply: ReplyLine, body: Buffer): bigint {
  if (reply.kind === 'refusal') throw refusalOf(reply);
  return BigInt(body.toString('latin1'));
}

function existed(reply: ReplyLine): boolean {
  if (reply.kind === 'refusal' && reply.code !== 'NOT_FOUND') throw refusalOf(reply);
  return reply.kind === 'done';
}

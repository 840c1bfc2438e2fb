import { Readable } from 'node:stream';
import type { ReplyLine } from '../protocol/reply.js';
import type { LocateReport } from '../protocol/reports.js';
import { decodeWord, encodeOptions, encodeWord, type RequestOptions } from '../protocol/request.js';
import { partitionOf } from '../ring/partition.js';
import { StoreError } from '../runtime/errors.js';
import { decodeLosslessly } from '../runtime/text.js';
import {
  checkKeyArgument,
  checkLimit,
  checkOptions,
  checkSize,
  conditionOf,
  toBound,
  toBytes,
  toStep,
} from './arguments.js';
import { clientClosed, collect, parseJson, refusalOf } from './connection/connection-pool.js';
import type { Call } from './connection/requests.js';
import {
  KEY_OPTIONS,
  type Bytes,
  type DeleteOptions,
  type ListOptions,
  type ReadOptions,
  type UpdateOptions,
  type WriteOptions,
} from './options.js';
import { absent, ENTRY, getValue, VALUE, type Entry, type Reading } from './routing/get-value.js';
import { putValue, type Written } from './routing/put-value.js';
import type { Router } from './routing/router.js';
import { downloadValue, transfer } from './routing/streamed-request.js';
import { LOST, lostIfConflict, untilWon } from './update.js';

export type ValueStream = Readable & { readonly size: number; readonly version: string };

/** The new value, `null` to delete the key, or `undefined` to leave it as it is. */
type Change = Bytes | null | undefined;

/** The operations on keys. Each rejects with a StoreError, and none throws. */
export class Keys {
  #closed = false;

  constructor(private readonly router: Router) {}

  /** Leave the bytes unchanged until the promise has settled. */
  put(key: Bytes, value: Bytes, options?: WriteOptions): Promise<Written> {
    try {
      const partition = this.#admit('put', key, options);
      return putValue(this.router, key, partition, toBytes(value, 'A value'), options && putOptionsOf(options));
    } catch (error) {
      return Promise.reject(error as StoreError);
    }
  }

  get(key: Bytes, options?: ReadOptions): Promise<Buffer | undefined> {
    return this.#read('get', key, options, VALUE);
  }

  /** The value together with its version and expiry. */
  getEntry(key: Bytes, options?: ReadOptions): Promise<Entry | undefined> {
    return this.#read('getEntry', key, options, ENTRY);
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
  ): Promise<Omit<Entry, 'expiresAt'> | undefined> {
    this.#admit('update', key, options);
    if (typeof change !== 'function') throw new StoreError('MALFORMED', 'update needs a function of the old value.');
    const { consistency, ttlMs, attempts } = options;
    if (consistency === 'one') throw new StoreError('MALFORMED', 'update needs consistency quorum or all.');
    const attempt = async (): Promise<Omit<Entry, 'expiresAt'> | undefined | typeof LOST> => {
      const old = await this.getEntry(key, { consistency });
      const next = await change(old?.value);
      if (next === undefined) return old && { value: old.value, version: old.version };
      if (next === null) {
        return old && this.delete(key, { consistency, ifVersion: old.version }).then(() => undefined, lostIfConflict);
      }
      const value = Buffer.from(toBytes(next, 'The result of an update'));
      const sent = { consistency, ttl: ttlMs ?? 'keep', if: old?.version ?? 'absent' };
      return putValue(this.router, key, this.#admit('put', key), value, sent).then(
        ({ version }) => ({ value, version }),
        lostIfConflict,
      );
    };
    return untilWon(this.router.environment, attempt, attempts);
  }

  /** Stores exactly `size` bytes from `source`, or nothing if it fails or has another length. */
  async putStream(key: Bytes, source: AsyncIterable<Bytes>, size: number, options?: WriteOptions): Promise<Written> {
    const partition = this.#admit('putStream', key, options);
    checkSize(size);
    const sent = putOptionsOf(options ?? {});
    let begun = false;
    async function* pieces(): AsyncGenerator<Uint8Array> {
      begun = true;
      for await (const piece of source) yield toBytes(piece, 'Each piece of a stream');
    }
    // A stream that fails before it is read would otherwise end the process. Reading it reports the same error.
    if (source instanceof Readable) source.on('error', nothing);
    try {
      return await putValue(this.router, key, partition, { size, pieces: pieces() }, sent);
    } finally {
      if (source instanceof Readable && !begun) source.destroy();
    }
  }

  /** The stream ends only after all `size` bytes, and emits an error otherwise. */
  async getStream(key: Bytes, options?: ReadOptions): Promise<ValueStream | undefined> {
    const partition = this.#admit('getStream', key, options);
    const call = { verb: 'GET', operands: [key], options: { consistency: options?.consistency } };
    const value = await downloadValue(this.router, call, partition).catch(absent);
    if (!value) return undefined;
    const stream = Readable.from(value.pieces, { objectMode: false }).once('close', () => value.cancel());
    return Object.assign(stream, { size: value.size, version: value.version });
  }

  /** The live keys that begin with `prefix`, in the order of their bytes. */
  list(prefix?: Bytes, options?: ListOptions & { encoding?: 'utf8' }): AsyncGenerator<string>;
  list(prefix: Bytes, options: ListOptions & { encoding: 'buffer' }): AsyncGenerator<Buffer>;
  async *list(prefix: Bytes = '', options: ListOptions & { encoding?: string } = {}): AsyncGenerator<string | Buffer> {
    checkOptions(options, 'list', ['consistency', 'after', 'limit', 'encoding']);
    if (![undefined, 'utf8', 'buffer'].includes(options.encoding))
      throw new StoreError('MALFORMED', "encoding must be 'utf8' or 'buffer'.");
    const { consistency, encoding, after = '', limit = Infinity } = options;
    const [wanted, start] = [toBound(prefix, 'A prefix'), toBound(after, 'The key to list after')];
    checkLimit(limit);
    for (let [from, left] = [start, limit]; left > 0;) {
      this.checkOpen();
      const page = { prefix: wanted, after: from, limit: left === Infinity ? undefined : left, consistency };
      // A node that has to sort without its index goes through all keys for one page.
      const call = { verb: 'LIST', options: page, patient: true };
      const { keys, next } = await this.#json<{ keys: string[]; next: string | null }>(
        call,
        this.router.anyPartition(),
      );
      for (const key of keys.map(decodeWord)) yield encoding === 'buffer' ? key : decodeLosslessly(key);
      if (!next) return;
      [from, left] = [decodeWord(next), left - keys.length];
    }
  }

  /** The key's replicas, owner first, and what each holds. */
  async locate(key: Bytes): Promise<LocateReport> {
    return this.#json({ verb: 'LOCATE', operands: [key] }, this.#admit('locate', key));
  }

  /** Lets the operations under way finish, and breaks off streams that are still being read. */
  close(): Promise<void> {
    this.#closed = true;
    return this.router.close();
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
      return getValue(this.router, key, this.#admit(method, key, options), options?.consistency, reading);
    } catch (error) {
      return Promise.reject(error as StoreError);
    }
  }

  #json<T>(call: Call, partition: number): Promise<T> {
    return transfer(this.router, { call, partition, keyed: false }, async (response, { pool }) =>
      parseJson<T>(pool.node, await collect(response)),
    );
  }
}

function putOptionsOf(options: WriteOptions): RequestOptions {
  return { consistency: options.consistency, ttl: options.ttlMs, if: conditionOf(options) };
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

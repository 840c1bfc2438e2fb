import { isInt64 } from '../../protocol/integer.js';
import { INCREMENT_EACH, isConditional, overflow } from '../../replication/atomic/built-in-operations.js';
import type { Operation } from '../../replication/atomic/operation.js';
import type { ApplyOptions, Body, DeleteOptions, KeyValues } from '../../replication/key-values.js';
import type { ReadOptions, Value, WriteOptions } from '../../replication/key-values.js';
import { AccessError, StoreError, toStoreError } from '../../runtime/errors.js';
import { whole } from './bodies.js';
import type { Pipeline } from '../connection/pipeline.js';
import { LEAST_ESTIMATE_BYTES, type Slot } from '../connection/reply-queue.js';

export type ValueHead = Pick<Value, 'type' | 'size' | 'expiresAt' | 'metadata'>;

interface Step {
  readonly kind: 'get' | 'head' | 'put' | 'delete' | 'apply' | 'each';
  readonly key: Buffer;
  readonly body: Body | undefined;
  readonly options: WriteOptions | undefined;
  /** For `each`, the arguments are this step's item in the list that the operation takes. */
  readonly call: { readonly operation: Operation<unknown, unknown>; readonly args: unknown } | undefined;
  readonly slot: Slot;
  /** The room that its value has among the connection's unread replies. */
  claimed: number;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** Values up to this size are fetched side by side. Larger ones wait for their reply's turn, and are then streamed. */
const READ_AT_ONCE_BYTES = 128 * 1024;
/** The room that an atomic operation takes for its reply before it runs, since it cannot be run again later as a read can. */
const APPLY_REPLY_BYTES = 32 * 1024;
/** More items in one operation would keep its node from other work for too long. */
const MOST_ITEMS = 256;

/**
 * Makes one connection's requests on one key take effect in order, while other keys go side by side. Call it from within
 * `Pipeline.answer`, before any await.
 *
 * Requests that queue up behind a key are folded, or a hot key would be held to one request per round trip. All of them
 * are under way at the moment when the one real operation takes effect, so placing them there in order is linearizable.
 * A write with a condition is never folded. A run of `applyEach` is one atomic operation, which takes its items in turn.
 */
export class OrderedKeys {
  /** For each key with a request under way, this has the requests that wait behind it. */
  readonly #lanes = new Map<string, Step[]>();
  /** A large value is read only as its reply goes out, so a later write must not replace it before then. */
  readonly #downloads = new Map<string, Promise<void>>();

  constructor(
    private readonly keys: KeyValues,
    private readonly pipeline: Pick<
      Pipeline,
      'current' | 'sent' | 'claim' | 'claimLater' | 'standAside' | 'requireFresh'
    >,
  ) {}

  get(key: Buffer, options?: ReadOptions): Promise<Value | undefined> {
    return this.#enqueue('get', key, undefined, options);
  }

  /** A read whose reply does not carry the value. */
  head(key: Buffer): Promise<ValueHead | undefined> {
    return this.#enqueue('head', key, undefined, undefined);
  }

  /** Resolves to the version. */
  put(key: Buffer, body: Body, options?: WriteOptions): Promise<string> {
    return this.#enqueue('put', key, body, options);
  }

  delete(key: Buffer, options?: DeleteOptions): Promise<boolean> {
    return this.#enqueue('delete', key, undefined, options);
  }

  async increment(key: Buffer, by: bigint, options?: ReadOptions): Promise<bigint> {
    const sum = BigInt(await this.applyEach(key, INCREMENT_EACH, String(by), options));
    if (!isInt64(sum)) throw overflow(sum);
    return sum;
  }

  apply<Args, Result>(
    key: Buffer,
    operation: Operation<Args, Result>,
    args: Args,
    options?: ApplyOptions,
  ): Promise<Result> {
    return this.#enqueue('apply', key, options?.body, options, { operation, args });
  }

  /** For an operation that takes a list of items and has a short result for each. */
  applyEach<Item, Result>(
    key: Buffer,
    operation: Operation<Item[], Result[]>,
    item: Item,
    options?: ReadOptions,
  ): Promise<Result> {
    return this.#enqueue('each', key, undefined, options, { operation, args: item });
  }

  #enqueue<T>(
    kind: Step['kind'],
    key: Buffer,
    body: Body | undefined,
    options: WriteOptions | undefined,
    call?: Step['call'],
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      const step: Step = { kind, key, body, options, call, slot: this.pipeline.current, claimed: 0, resolve, reject };
      const name = key.toString('latin1');
      const lane = this.#lanes.get(name);
      if (lane) lane.push(step);
      else void this.#serve(name, [step]);
    });
  }

  async #serve(name: string, lane: Step[]): Promise<void> {
    this.#lanes.set(name, lane);
    while (lane.length > 0) {
      // The items that came in the same packet join the lane meanwhile, and so share one batch.
      if (isItem(lane[0]!)) await Promise.resolve();
      const steps = lane.splice(0, this.#foldable(lane));
      const { kind, key, body, options } = steps.findLast(isPut) ?? steps[0]!;
      try {
        if (isRead(steps[0]!)) {
          let value: Value | undefined = await this.keys.get(key, options);
          const size = value && (value.bytes || value.size <= READ_AT_ONCE_BYTES) ? value.size : 0;
          // Reads that find no room go back into the lane, where later writes stay behind them, and are made again.
          const fitting = this.#fitting(steps, size);
          const deferred = steps[fitting];
          if (deferred) lane.unshift(...steps.splice(fitting));
          if (value && !value.bytes && steps.some(isGet)) {
            if (value.size <= READ_AT_ONCE_BYTES) value = await loaded(value);
            else this.#holdForDownload(name, steps.at(-1)!.slot.place);
          }
          for (const step of steps) step.resolve(value);
          value = undefined;
          if (deferred) await this.#awaitRoom(lane, size);
          continue;
        }
        if (this.#downloads.size > 0 && this.#downloads.has(name)) {
          this.pipeline.standAside();
          await this.#downloads.get(name);
        }
        this.pipeline.requireFresh(steps[0]!.slot);
        if (kind === 'delete') steps[0]!.resolve(await this.keys.delete(key, options));
        else if (kind === 'each') await this.#applyEach(steps);
        else if (kind === 'apply') await this.#apply(steps[0]!);
        else resolveAround(steps, await this.keys.put(key, body!, options));
      } catch (error) {
        // A caller who may not write the key may still read it, so the reads that were folded in are made after all.
        const reads = kind === 'put' && error instanceof AccessError ? steps.filter(isRead) : [];
        lane.unshift(...reads);
        for (const step of steps) {
          if (!reads.includes(step)) step.reject(kind === 'put' && isRead(step) ? unreadable(error) : error);
        }
      }
    }
    this.#lanes.delete(name);
  }

  async #apply(step: Step): Promise<void> {
    const { key, call, options, slot } = step;
    if (!this.pipeline.claim(slot, APPLY_REPLY_BYTES)) await this.pipeline.claimLater(slot, APPLY_REPLY_BYTES);
    step.resolve(await this.keys.apply(key, call!.operation, call!.args, options));
  }

  async #applyEach(steps: readonly Step[]): Promise<void> {
    const { key, call, options } = steps[0]!;
    const items = steps.map((step) => step.call!.args);
    const results = (await this.keys.apply(key, call!.operation, items, options)) as unknown[];
    for (const [at, step] of steps.entries()) step.resolve(results[at]);
  }

  /**
   * Counts the steps that one operation can stand for: a run of reads, a run of items, or a plain put and the
   * reads and plain puts after it.
   */
  #foldable(lane: readonly Step[]): number {
    const first = lane[0]!;
    const writes = isPlainPut(first);
    if (!writes && !isRead(first) && !isItem(first)) return 1;
    let latest = first;
    let count = 1;
    for (let step; (step = lane[count]); count++) {
      if (step.options?.consistency !== first.options?.consistency) break;
      if (isItem(first)) {
        if (!isItem(step) || step.call!.operation !== first.call!.operation || count === MOST_ITEMS) break;
      } else if (writes && isPlainPut(step)) latest = step;
      else if (!isRead(step) || (writes && !this.#claim(step, (latest.body as Buffer).length))) break;
    }
    return count;
  }

  /** How many of the reads, from the front, have room for a value of this size. */
  #fitting(steps: readonly Step[], size: number): number {
    let count = 0;
    while (count < steps.length && this.#claim(steps[count]!, size)) count++;
    return count;
  }

  #claim(step: Step, size: number): boolean {
    if (!isGet(step) || size <= Math.max(step.claimed, LEAST_ESTIMATE_BYTES)) return true;
    if (!this.pipeline.claim(step.slot, size - step.claimed)) return false;
    step.claimed = size;
    return true;
  }

  async #awaitRoom(lane: Step[], size: number): Promise<void> {
    const step = lane[0]!;
    if (await this.pipeline.claimLater(step.slot, size - step.claimed)) return void (step.claimed = size);
    const gone = new StoreError('UNAVAILABLE', 'The client has gone.');
    while (lane[0] && isRead(lane[0])) lane.shift()!.reject(gone);
  }

  #holdForDownload(name: string, place: number): void {
    const download = this.pipeline.sent(place).then(() => {
      if (this.#downloads.get(name) === download) this.#downloads.delete(name);
    });
    this.#downloads.set(name, download);
  }
}

const isGet = (step: Step): boolean => step.kind === 'get';
const isRead = (step: Step): boolean => step.kind === 'get' || step.kind === 'head';
const isPut = (step: Step): boolean => step.kind === 'put';
const isItem = (step: Step): boolean => step.kind === 'each';
const isPlainPut = (step: Step): boolean =>
  isPut(step) &&
  Buffer.isBuffer(step.body) &&
  (!step.options ||
    (step.options.ttlMs === undefined &&
      step.options.type === undefined &&
      !step.options.metadata &&
      !isConditional(step.options)));

/**
 * The last put is stored. Each earlier one was overwritten at once, seen only by the reads that followed it. It gets a
 * version of its own, longer than any that is stored, because a condition on it must never hold.
 */
function resolveAround(steps: readonly Step[], storedVersion: string): void {
  const last = steps.findLastIndex(isPut);
  let latest: Body | undefined;
  let version = storedVersion;
  for (let at = 0; at < steps.length; at++) {
    const step = steps[at]!;
    if (isPut(step)) {
      latest = step.body;
      version = at === last ? storedVersion : storedVersion + at.toString(16);
    }
    step.resolve(isPut(step) ? version : valueOf(latest as Buffer, version));
  }
}

async function loaded(value: Value): Promise<Value> {
  const { type, expiresAt, metadata } = value;
  return { ...valueOf(await whole(value.stream()), value.version), type, expiresAt, metadata };
}

function valueOf(bytes: Buffer, version: string): Value {
  return {
    type: 'string',
    size: bytes.length,
    version,
    expiresAt: undefined,
    bytes,
    // eslint-disable-next-line @typescript-eslint/require-await -- the interface asks for an asynchronous stream
    async *stream(start, end) {
      yield bytes.subarray(start, end);
    },
  };
}

function unreadable(cause: unknown): StoreError {
  const { code, message } = toStoreError(cause, 'UNAVAILABLE');
  return new StoreError(code === 'NOT_MEMBER' ? code : 'UNAVAILABLE', `The put before this read failed: ${message}`, {
    cause,
  });
}

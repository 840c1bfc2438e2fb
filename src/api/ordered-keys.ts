import type { Body, KeyValues, ReadOptions, Value, WriteOptions } from '../replication/key-values.js';
import { StoreError, toStoreError } from '../runtime/errors.js';
import { whole } from './bodies.js';
import type { Pipeline } from './pipeline.js';

/** A read that was answered from a put of the same connection knows no version. */
export type OrderedValue = Omit<Value, 'version'> & { readonly version?: string };

interface Step {
  readonly kind: 'get' | 'put' | 'delete';
  readonly key: Buffer;
  readonly body: Body | undefined;
  readonly options: WriteOptions | undefined;
  /** The number of this request's reply on its connection. */
  readonly place: number;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** Values up to this size are fetched side by side. Larger ones wait for their reply's turn, and are then streamed. */
const READ_AT_ONCE_BYTES = 128 * 1024;

/**
 * Makes one connection's requests on one key take effect in order, while other keys go side by side. Call it from within
 * `Pipeline.answer`, before any await.
 *
 * Requests that queue up behind a key are folded, or a hot key would be held to one request per round trip. All of them
 * are under way at the moment when the one real operation takes effect, so placing them there in order is linearizable.
 */
export class OrderedKeys {
  /** Per key with a request under way, those that wait behind it. */
  readonly #lanes = new Map<string, Step[]>();
  /** A large value is read only as its reply goes out, so a later write must not replace it before then. */
  readonly #downloads = new Map<string, Promise<void>>();

  constructor(
    private readonly keys: KeyValues,
    private readonly pipeline: Pick<Pipeline, 'added' | 'sent'>,
  ) {}

  get(key: Buffer, options?: ReadOptions): Promise<OrderedValue | undefined> {
    return this.#enqueue('get', key, undefined, options);
  }

  put(key: Buffer, body: Body, options?: WriteOptions): Promise<unknown> {
    return this.#enqueue('put', key, body, options);
  }

  delete(key: Buffer, options?: ReadOptions): Promise<boolean> {
    return this.#enqueue('delete', key, undefined, options);
  }

  #enqueue<T>(kind: Step['kind'], key: Buffer, body: Body | undefined, options: WriteOptions | undefined): Promise<T> {
    return new Promise((resolve, reject) => {
      const step: Step = { kind, key, body, options, place: this.pipeline.added, resolve, reject };
      const name = key.toString('latin1');
      const lane = this.#lanes.get(name);
      if (lane) lane.push(step);
      else void this.#serve(name, [step]);
    });
  }

  async #serve(name: string, lane: Step[]): Promise<void> {
    this.#lanes.set(name, lane);
    while (lane.length > 0) {
      const steps = lane.splice(0, foldable(lane));
      const { kind, key, body, options } = steps.findLast(isPut) ?? steps[0]!;
      try {
        if (kind === 'get') {
          let value: OrderedValue | undefined = await this.keys.get(key, options);
          if (value && !value.bytes && value.size <= READ_AT_ONCE_BYTES) value = await loaded(value);
          if (value && !value.bytes) this.#holdForDownload(name, steps.at(-1)!.place);
          for (const step of steps) step.resolve(value);
          continue;
        }
        if (this.#downloads.size > 0) await this.#downloads.get(name);
        if (kind === 'delete') steps[0]!.resolve(await this.keys.delete(key, options));
        else resolveAround(steps, await this.keys.put(key, body!, options));
      } catch (error) {
        for (const step of steps) step.reject(step.kind === kind ? error : unreadable(error));
      }
    }
    this.#lanes.delete(name);
  }

  #holdForDownload(name: string, place: number): void {
    const download = this.pipeline.sent(place).then(() => {
      if (this.#downloads.get(name) === download) this.#downloads.delete(name);
    });
    this.#downloads.set(name, download);
  }
}

const isPut = (step: Step): boolean => step.kind === 'put';
const isPlainPut = (step: Step): boolean =>
  isPut(step) && Buffer.isBuffer(step.body) && step.options?.ttlMs === undefined;

/** How many steps from the front one operation can stand for: reads only, or a plain put and the reads and puts after it. */
function foldable(lane: readonly Step[]): number {
  const first = lane[0]!;
  const writes = isPlainPut(first);
  if (!writes && first.kind !== 'get') return 1;
  let count = 1;
  for (let step; (step = lane[count]); count++) {
    if (step.options?.consistency !== first.options?.consistency) break;
    if (step.kind !== 'get' && !(writes && isPlainPut(step))) break;
  }
  return count;
}

/** The last put is stored. Each earlier one was overwritten at once, seen only by the reads that followed it. */
function resolveAround(steps: readonly Step[], version: string): void {
  let latest: Body | undefined;
  for (const step of steps) {
    if (isPut(step)) latest = step.body;
    step.resolve(isPut(step) ? version : valueOf(latest as Buffer));
  }
}

async function loaded(value: OrderedValue): Promise<OrderedValue> {
  return { ...valueOf(await whole(value.stream())), version: value.version, expiresAt: value.expiresAt };
}

function valueOf(bytes: Buffer): OrderedValue {
  return {
    size: bytes.length,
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

import type { Operation, OperationInput, OperationOutput } from '../../replication/atomic/operation.js';
import type { Body, DeleteOptions, KeyValues } from '../../replication/key-values.js';
import type { ReadOptions, Value, WriteOptions } from '../../replication/key-values.js';
import { checkKeys, type Transaction, type TransactionKey } from '../../replication/transactions/transaction.js';
import type { Pipeline } from '../connection/pipeline.js';
import { ReplyRoom } from '../connection/reply-room.js';
import { DEFERRED, FlowControl } from './flow-control.js';
import { putFolded, runLength } from './folding.js';
import { isPut, isRead, type Fits, type KeyRequest, type Need, type Pacing } from './key-request.js';

const NO_KEY = Buffer.alloc(0);

type IfItFits<Result> = <Output extends { readonly result: Result }>(
  evaluate: () => Output | Promise<Output>,
) => Promise<Output | { readonly result: typeof DEFERRED }>;

export interface OrderedApplyOptions<Result> extends Pacing {
  readonly body?: Buffer | undefined;
  /** The bytes of the reply to a result. If it throws, nothing changes. */
  weigh(result: Result): number;
}

/**
 * Makes one connection's requests on one key take effect in order, while other keys go side by side. Call it from within
 * `Pipeline.answer`, before any await. folding.ts says which requests go together, and flow-control.ts which have room.
 */
export class OrderedKeys {
  /** For each key with a request under way, this has the requests that wait behind it. */
  readonly #queues = new Map<string, KeyRequest[]>();
  readonly #flow: FlowControl;

  constructor(
    private readonly keys: KeyValues,
    private readonly pipeline: Pipeline,
  ) {
    this.#flow = new FlowControl(pipeline);
  }

  get(key: Buffer, options?: ReadOptions, need: Need = 'stream'): Promise<Value | undefined> {
    return this.#enqueue(need, key, undefined, options);
  }

  /** Resolves to the version. */
  put(key: Buffer, body: Body, options?: WriteOptions): Promise<string> {
    return this.#enqueue('put', key, body, options);
  }

  /** Runs `work` after the earlier requests on all of these keys, and keeps the later ones back until it has settled. */
  inTurn<T>(
    keys: readonly { key: Buffer; mayWrite?: boolean | undefined }[],
    room: ReplyRoom,
    work: () => Promise<T>,
  ): Promise<T> {
    const turns = keys.map(
      ({ key, mayWrite }) =>
        new Promise<void>((begin, fail) => {
          const hold = (): Promise<unknown> => (begin(), over);
          this.#enqueue('apply', key, undefined, { alone: true, onlyReads: !mayWrite }, hold, room).catch(fail);
        }),
    );
    const result = Promise.all(turns).then(work);
    const over = Promise.allSettled([result]);
    return result;
  }

  delete(key: Buffer, options?: DeleteOptions): Promise<boolean> {
    return this.#enqueue('delete', key, undefined, options);
  }

  increment(key: Buffer, by: bigint, options?: ReadOptions): Promise<bigint> {
    return this.#enqueue('apply', key, undefined, options, () => this.keys.increment(key, by, options));
  }

  apply<Args, Result>(
    key: Buffer,
    operation: Operation<Args, Result>,
    argsOf: (fits: Fits) => Args,
    options: OrderedApplyOptions<Result>,
  ): Promise<Result> {
    return this.#applyInRoom(key, options, (fits, ifItFits) => {
      const evaluate = (args: Args, input: OperationInput): Promise<OperationOutput<Result | typeof DEFERRED>> =>
        ifItFits(() => operation.evaluate(args, input));
      return this.keys.apply(key, { ...operation, mayLoad: fits, evaluate }, argsOf(fits), { body: options.body });
    });
  }

  /** The caller sees to it that the connection has no write under way, nor a read if this writes. */
  async transact<Result>(
    keys: readonly TransactionKey[],
    transactionOf: (fits: Fits) => Omit<Transaction<Result>, 'keys'>,
    options: Pick<OrderedApplyOptions<Result>, 'prepare' | 'weigh'>,
  ): Promise<Result> {
    checkKeys(keys);
    const prepare = async (): Promise<void> => {
      for (const { key, mayWrite } of keys) if (mayWrite) await this.#flow.downloadOf(key.toString('latin1'));
      await options.prepare?.();
    };
    return this.#applyInRoom(keys[0]?.key ?? NO_KEY, { ...options, prepare, alone: true }, (fits, ifItFits) => {
      const transaction = transactionOf(fits);
      return this.keys.transact<unknown>({
        ...transaction,
        keys,
        evaluate: (inputs, now) => ifItFits(() => transaction.evaluate(inputs, now)),
      });
    });
  }

  /** The values at one instant. A key may repeat. The caller sees to it that the connection has no write under way. */
  async getMany(keys: readonly Buffer[], need: Need): Promise<(Value | undefined)[]> {
    const room = new ReplyRoom(this.pipeline);
    const names = keys.map((key) => key.toString('latin1'));
    const places = new Map([...new Set(names)].map((name, at) => [name, at]));
    const transaction: Transaction<(Value | undefined)[]> = {
      keys: [...places.keys()].map((name) => ({ key: Buffer.from(name, 'latin1') })),
      evaluate: (inputs) => ({ result: names.map((name) => inputs[places.get(name)!]!.stored) }),
    };
    for (; ; await room.wait()) {
      // Values without room are out of reach during the wait.
      const values = await this.keys
        .transact(transaction)
        .then((found) => (need === 'head' || this.#flow.holds(names, found, room) ? found : undefined));
      if (values) return values;
    }
  }

  /** `start` passes each evaluation through `ifItFits`, which keeps no output whose result has no room. */
  async #applyInRoom<Result>(
    key: Buffer,
    options: OrderedApplyOptions<Result>,
    start: (fits: Fits, ifItFits: IfItFits<Result>) => Promise<unknown>,
  ): Promise<Result> {
    let bytes = 0;
    const room = new ReplyRoom(this.pipeline);
    const begin = (fits: Fits): Promise<unknown> =>
      start(fits, async (evaluate) => {
        const output = fits(0) && (await evaluate());
        return output && fits((bytes = options.weigh(output.result))) ? output : { result: DEFERRED };
      });
    const result = await this.#enqueue<Result>('apply', key, options.body, options, begin, room);
    room.shrink(bytes);
    return result;
  }

  #enqueue<T>(
    kind: KeyRequest['kind'],
    key: Buffer,
    body: Body | undefined,
    options: KeyRequest['options'],
    start?: KeyRequest['start'],
    room = new ReplyRoom(this.pipeline),
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      const request: KeyRequest = { kind, key, body, options, start, room, resolve, reject };
      const name = key.toString('latin1');
      const queue = this.#queues.get(name);
      if (queue) queue.push(request);
      else void this.#serve(name, [request]);
    });
  }

  async #serve(name: string, queue: KeyRequest[]): Promise<void> {
    this.#queues.set(name, queue);
    while (queue.length > 0) {
      // The operations that came in the same packet join the queue meanwhile, and so share one batch.
      if (queue[0]!.kind === 'apply') await Promise.resolve();
      const run = queue.splice(0, runLength(queue));
      if (run.length > 1 && isPut(run[0]!)) queue.unshift(...run.splice(this.#flow.fitting(run)));
      try {
        const again = await this.#make(name, run);
        if (again.length === 0) continue;
        queue.unshift(...again);
        await this.#flow.awaitRoom(queue);
      } catch (error) {
        for (const request of run) request.reject(error);
      }
    }
    this.#queues.delete(name);
  }

  /** Resolves to the requests that must be made again. */
  async #make(name: string, run: KeyRequest[]): Promise<KeyRequest[]> {
    const first = run[0]!;
    if (isRead(first)) return this.#flow.answerReads(name, run, await this.keys.get(first.key, first.options));
    const download = this.#flow.downloadOf(name);
    if (download) await download;
    if (first.options?.prepare) await first.options.prepare();
    this.pipeline.requireFresh(first.room.slot);
    if (first.kind === 'apply') return this.#flow.apply(run);
    if (first.kind === 'put') return putFolded(run, ({ key, body, options }) => this.keys.put(key, body!, options));
    first.resolve(await this.keys.delete(first.key, first.options));
    return [];
  }
}

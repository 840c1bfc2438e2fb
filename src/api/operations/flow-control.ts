import type { Value } from '../../replication/key-values.js';
import { LIMITS } from '../../runtime/limits.js';
import type { Pipeline } from '../connection/pipeline.js';
import type { ReplyRoom } from '../connection/reply-room.js';
import { valueOf, whole } from './bodies.js';
import { isPut, isRead, type KeyRequest, type Need } from './key-request.js';

/** For each kind of read, the largest value that is fetched from its file before the reply's turn has come. */
const LOADED_BYTES: Record<Need, number> = { head: -1, stream: 128 * 1024, whole: LIMITS.computedValueBytes };

/** The result of an operation that has changed nothing, since its reply had no room. */
export const DEFERRED = Symbol('deferred');

/**
 * Keeps what one connection's requests hold within the bounds on unread replies. A request that finds no room is handed
 * back with all behind it, to be made again when there is some.
 */
export class FlowControl {
  /** A streamed value is read only as its reply goes out, so a later write must not replace it before then. */
  readonly #downloads = new Map<string, Promise<void>>();

  constructor(private readonly pipeline: Pipeline) {}

  /** Answers a run of reads with the value, as far as there is room. Resolves to the rest. */
  async answerReads(name: string, run: KeyRequest[], value: Value | undefined): Promise<KeyRequest[]> {
    const holds = ({ kind }: KeyRequest): boolean =>
      !!value && kind !== 'head' && (!!value.bytes || value.size <= LOADED_BYTES[kind as Need]);
    const end = run.findIndex((read) => holds(read) && !read.room.take(value!.size));
    const reads = end < 0 ? run : run.slice(0, end);
    let loaded = value;
    if (value && !value.bytes) {
      const download = reads.findLast((read) => read.kind === 'stream' && !holds(read));
      if (download) this.#holdWrites(name, download.room.sent());
      if (reads.some(holds)) loaded = valueOf(await whole(value.stream()), value);
    }
    for (const read of reads) read.resolve(holds(read) ? loaded : value);
    return run.slice(reads.length);
  }

  /** Whether one reply of all these values has room. The large ones are streamed. */
  holds(names: readonly string[], values: readonly (Value | undefined)[], room: ReplyRoom): boolean {
    const bytes = values.reduce((sum, value) => sum + (value?.bytes?.length ?? 0), 0);
    // A larger reply is refused.
    if (!room.take(Math.min(bytes, LIMITS.respCommandBytes))) return false;
    let sent: Promise<void> | undefined;
    for (const [at, value] of values.entries())
      if (value && !value.bytes) this.#holdWrites(names[at]!, (sent ??= room.sent()));
    return true;
  }

  /** How many requests of a run that begins with a put can go now. Each read is answered with the put before it. */
  fitting(run: readonly KeyRequest[]): number {
    let size = 0;
    const end = run.findIndex((request) => {
      if (isPut(request)) size = Buffer.isBuffer(request.body) ? request.body.length : 0;
      return isRead(request) && request.kind !== 'head' && !request.room.take(size);
    });
    return end < 0 ? run.length : end;
  }

  /** Starts a run of atomic operations, in order. Resolves to those that were deferred. */
  async apply(run: KeyRequest[]): Promise<KeyRequest[]> {
    let firstDeferred = run.length;
    const isDeferred = await Promise.all(
      run.map(async (request, at) => {
        // One that follows a deferred one would overtake it. Those of a client that has gone run to their end.
        const fits = (bytes = this.pipeline.budget.claimedBefore(request.room.slot)): boolean => {
          if (at < firstDeferred && (request.room.take(bytes) || this.pipeline.isClosed)) return true;
          firstDeferred = Math.min(at, firstDeferred);
          return false;
        };
        try {
          const result = await request.start!(fits);
          if (result === DEFERRED) return true;
          request.resolve(result);
        } catch (error) {
          request.reject(error);
        }
        return false;
      }),
    );
    return run.filter((_, at) => isDeferred[at]);
  }

  /** Waits until the first request of the queue has the room that it lacked. If it gets none, it fails. */
  async awaitRoom(queue: KeyRequest[]): Promise<void> {
    try {
      await queue[0]!.room.wait();
    } catch (error) {
      if (!this.pipeline.isClosed) queue.shift()!.reject(error);
      else while (queue[0] && isRead(queue[0])) queue.shift()!.reject(error);
    }
  }

  /** What a write of the key must wait for, if anything. */
  downloadOf(name: string): Promise<void> | undefined {
    const download = this.#downloads.get(name);
    if (download) this.pipeline.standAside();
    return download;
  }

  #holdWrites(name: string, sent: Promise<void>): void {
    const download = sent.then(() => {
      if (this.#downloads.get(name) === download) this.#downloads.delete(name);
    });
    this.#downloads.set(name, download);
  }
}

import type { WatchedRange } from '../../protocol/watch.js';
import { partitionOf } from '../../ring/partition.js';
import { StoreError, toStoreError } from '../../runtime/errors.js';
import { decodeLosslessly } from '../../runtime/text.js';
import { checkKeyArgument, checkOptions, toBound } from '../arguments.js';
import { clientClosed } from '../connection/connection-pool.js';
import type { Bytes } from '../options.js';
import type { NodeHealth } from '../routing/node-health.js';
import { RetryPolicy } from '../routing/retry-policy.js';
import type { Router } from '../routing/router.js';
import { Delivered, type News } from './delivered.js';
import { WatchConnection, type Feed } from './watch-connection.js';

export interface WatchOptions {
  /** Watches all keys that begin so, and not one key. */
  prefix?: boolean | undefined;
  /** Ends the watch, which then throws the signal's reason. */
  signal?: AbortSignal | undefined;
  /** Keys come as strings unless this is `buffer`. */
  encoding?: 'utf8' | 'buffer' | undefined;
}

export type WatchEvent<Key = string> =
  | { type: 'put'; key: Key; value: Buffer; version: string; size?: undefined }
  /** A value above 128 KiB, a hash or a set. */
  | { type: 'put'; key: Key; size: number; version: string; value?: undefined }
  | { type: 'delete'; key: Key }
  /** Every key that was there when the watch began has come. */
  | { type: 'synced' };

/** Between one round through the nodes and the next. */
const PAUSE_MS = 500;

/** The watches of one client. */
export class Watches {
  readonly #connections = new Map<string, WatchConnection>();
  readonly #open = new Set<Watch>();
  #isClosed = false;

  constructor(private readonly router: Router) {}

  async *watch(key: Bytes, options: WatchOptions = {}): AsyncGenerator<WatchEvent<string | Buffer>, void> {
    if (this.#isClosed) throw clientClosed();
    const range = rangeOf(key, options);
    const { signal, encoding } = options;
    signal?.throwIfAborted();
    const watch = new Watch(this.router, range, (target) => this.#connectionTo(target));
    const end = (): void => watch.end();
    signal?.addEventListener('abort', end);
    this.#open.add(watch);
    try {
      for await (const news of watch.run()) yield eventOf(news, encoding);
      signal?.throwIfAborted();
    } finally {
      end();
      signal?.removeEventListener('abort', end);
      this.#open.delete(watch);
    }
  }

  close(): void {
    this.#isClosed = true;
    for (const watch of this.#open) watch.end();
  }

  #connectionTo({ pool }: NodeHealth): WatchConnection {
    let connection = this.#connections.get(pool.node);
    if (connection) return connection;
    // That keeps the ring fresh, so a client that only watches still knows where to go when its node has left.
    this.router.begin();
    connection = new WatchConnection(pool, () => {
      this.#connections.delete(pool.node);
      this.router.finished();
    });
    this.#connections.set(pool.node, connection);
    return connection;
  }
}

/** One watch, at one node after another. It gives up when no node has served it for the client's timeout. */
class Watch {
  readonly #delivered = new Delivered();
  #isEnded = false;
  /** Breaks off what `run` waits for. */
  #interrupt: (() => void) | undefined;

  constructor(
    private readonly router: Router,
    private readonly range: WatchedRange,
    private readonly connectionTo: (target: NodeHealth) => WatchConnection,
  ) {}

  async *run(): AsyncGenerator<News> {
    const { router, range } = this;
    const { clock } = router.environment;
    // All clients turn to the same node for one range, where their watches share the work.
    const partition = partitionOf(range.key);
    let policy = new RetryPolicy();
    let target = router.choose(partition, policy)!;
    let giveUpAt: number | undefined;
    /** Why no node served it in the last round. Each node is asked once, however short the timeout. */
    let verdict: StoreError | undefined;
    while (!this.#isEnded) {
      const feed: Feed = this.connectionTo(target).open(range, this.#delivered.resume(), router.cluster);
      this.#interrupt = feed.close;
      const deadline = verdict && clock.after(giveUpAt! - clock.now(), () => feed.isAccepted || feed.close());
      try {
        for (;;) {
          for (const event of await feed.next()) {
            verdict = undefined;
            if (event.type === 'synced') [policy, giveUpAt] = [new RetryPolicy(), undefined];
            for (const news of this.#delivered.newsIn(event)) {
              if (this.#isEnded) return;
              yield news;
            }
          }
        }
      } catch (thrown) {
        if (this.#isEnded) return;
        const error = toStoreError(thrown, 'UNAVAILABLE');
        if (verdict && error.code === 'UNAVAILABLE' && clock.now() >= giveUpAt!) throw verdict;
        if (!policy.note(target, error, false)) throw error;
      } finally {
        deadline?.cancel();
      }
      giveUpAt ??= clock.now() + router.timeoutMs;
      const next = router.afterFailure(partition, policy);
      if (!next) {
        verdict = policy.verdict();
        if (clock.now() >= giveUpAt) throw verdict;
        policy = new RetryPolicy();
        await this.#pause();
      }
      target = next ?? router.choose(partition, policy)!;
    }
  }

  end(): void {
    this.#isEnded = true;
    this.#interrupt?.();
  }

  #pause(): Promise<void> {
    const { clock, random } = this.router.environment;
    return new Promise((resolve) => {
      const timer = clock.after(PAUSE_MS * (0.5 + random.float() / 2), resolve);
      this.#interrupt = () => {
        timer.cancel();
        resolve();
      };
    });
  }
}

function rangeOf(key: Bytes, options: WatchOptions): WatchedRange {
  checkOptions(options, 'watch', ['prefix', 'signal', 'encoding']);
  const { prefix = false, encoding = 'utf8' } = options;
  if (typeof prefix !== 'boolean') {
    throw new StoreError('MALFORMED', "prefix must be true or false, as in watch('flags/', { prefix: true }).");
  }
  if (!['utf8', 'buffer'].includes(encoding)) throw new StoreError('MALFORMED', "encoding must be 'utf8' or 'buffer'.");
  if (!prefix) checkKeyArgument(key);
  return { key: toBound(key, 'A prefix'), isPrefix: prefix };
}

function eventOf(news: News, encoding: WatchOptions['encoding']): WatchEvent<string | Buffer> {
  if (news.type === 'synced') return news;
  const key = encoding === 'buffer' ? news.key : decodeLosslessly(news.key);
  if (news.type === 'delete') return { type: 'delete', key };
  const { value, size, version } = news;
  return value ? { type: 'put', key, value, version } : { type: 'put', key, size, version };
}

// The client library. `Store` offers the operations on keys (keys.ts), on backups (backups/) and on a node's membership
// (node-control.ts). A put or get goes from `Keys` to routing/, where `Router` picks a replica from its copy of the ring
// and `Failover` follows redirects and moves on from nodes that fail. connection/ holds the sockets: small requests share
// a pipelined connection to each node, and a large value gets a dedicated one. output/ writes what is read to local files.
// locks.ts and lease.ts build locks from conditional writes, and export/ moves many keys out and in. watch/ follows changes.
import { Readable } from 'node:stream';
import { abortable } from '../runtime/abort.js';
import { StoreError } from '../runtime/errors.js';
import { checkOptions, conditionOf, toBound } from './arguments.js';
import { Backups } from './backups/backups.js';
import { systemEnvironment } from './connection/environment.js';
import { withCluster } from './connection/requests.js';
import { ExportReader } from './export/export-reader.js';
import { Export, type ExportTotals } from './export/export.js';
import { Import, type ImportTotals } from './export/import.js';
import { TypedValues } from './export/typed-values.js';
import { Keys } from './keys.js';
import type { Lock } from './lease.js';
import { Locks, type LockOptions } from './locks.js';
import { NodeControl } from './node-control.js';
import type { Bytes, ReadOptions } from './options.js';
import { timeoutOf, type ConnectOptions, type ConnectionPool } from './connection/connection-pool.js';
import { Router } from './routing/router.js';
import { Watches, type WatchEvent, type WatchOptions } from './watch/watches.js';

/** Its `totals` grow as it is read. It emits an error rather than end short. */
export type ExportStream = Readable & { readonly totals: Readonly<ExportTotals> };

export interface ImportOptions extends ReadOptions {
  /** Keys that have a value keep it. */
  ifAbsent?: boolean | undefined;
  /** Only the keys that begin with this prefix, or with one of these, are stored. */
  prefix?: Bytes | readonly Bytes[] | undefined;
  onProgress?: ((totals: ImportTotals) => void) | undefined;
}

/** A client of one cluster. Share it: any number of operations may be under way at once. */
export class Store extends Keys {
  /** These operations go through the first node given to `connect` that answered. */
  readonly backups: Backups;
  readonly #router: Router;
  readonly #home: ConnectionPool;
  readonly #locks: Locks;
  readonly #watches: Watches;

  constructor(router: Router, home: ConnectionPool) {
    super(router);
    this.#router = router;
    this.#home = home;
    this.backups = new Backups(withCluster(home, router));
    const { clock, random } = router.environment;
    this.#locks = new Locks({
      keys: this,
      watch: (key, signal) => this.watch(key, { signal }),
      clock,
      random,
      timeoutMs: router.timeoutMs,
    });
    this.#watches = new Watches(router);
  }

  /**
   * Gives a put for each key that is there, then `synced`, and then what changes or expires. It may skip states in between.
   * It goes on at another node by itself, throws if none can serve it, and ends when the store is closed.
   */
  watch(key: Bytes, options?: WatchOptions & { encoding?: 'utf8' | undefined }): AsyncGenerator<WatchEvent, void>;
  watch(key: Bytes, options: WatchOptions & { encoding: 'buffer' }): AsyncGenerator<WatchEvent<Buffer>, void>;
  watch(key: Bytes, options?: WatchOptions): AsyncGenerator<WatchEvent<string | Buffer>, void> {
    return this.#watches.watch(key, options);
  }

  /** Waits for the lock on `key`, and renews its lease until it is released or its signal fires. */
  lock(key: Bytes, options?: LockOptions): Promise<Lock> {
    return this.#locks.acquire(key, options);
  }

  /** Streams the live keys that begin with `prefix`, with their values, types and expiries. It is no snapshot. */
  export(prefix: Bytes = '', options?: ReadOptions): ExportStream {
    checkOptions(options, 'export', ['consistency', 'signal']);
    const { consistency, signal } = options ?? {};
    const run = new Export(this.#typedValues(consistency));
    const pieces = run.pieces(this.list(prefix, { consistency, signal, encoding: 'buffer' }));
    return Object.assign(Readable.from(signal ? abortable(signal, pieces) : pieces, { objectMode: false }), {
      totals: run.totals,
    });
  }

  /** Stores the keys of an export. If it fails, the error says how far it got, and running it again is safe. */
  async import(source: AsyncIterable<Uint8Array>, options: ImportOptions = {}): Promise<ImportTotals> {
    if (typeof source?.[Symbol.asyncIterator] !== 'function') {
      throw new StoreError('MALFORMED', 'import needs a stream, such as createReadStream(path).');
    }
    checkOptions(options, 'import', ['consistency', 'signal', 'ifAbsent', 'prefix', 'onProgress']);
    const { signal, prefix } = options;
    return new Import({
      reader: new ExportReader(signal ? abortable(signal, source) : source),
      prefixes: prefix === undefined ? undefined : [prefix].flat().map((one) => toBound(one, 'A prefix')),
      signal,
      values: this.#typedValues(options.consistency),
      clock: this.#router.environment.clock,
      ifAbsent: conditionOf(options) !== undefined,
      onProgress: options.onProgress,
    }).run();
  }

  /** It also ends the waits for locks. A lock that is still held has its signal fired, and is released. */
  override async close(): Promise<void> {
    if (this.#locks.inUse) await this.#locks.close();
    this.#watches.close();
    return super.close();
  }

  /** The state and membership of a node: unless another is named, the first one given to `connect` that answered. */
  node(accessPoint?: string): NodeControl {
    return new NodeControl(accessPoint === undefined ? this.#home : this.#router.named(accessPoint).pool);
  }

  #typedValues(consistency: ReadOptions['consistency']): TypedValues {
    return new TypedValues(this.#router, consistency, () => this.checkOpen());
  }
}

/** Asks the given nodes in turn for the ring. One that answers is enough. */
export async function connect(nodes: string | readonly string[], options: ConnectOptions = {}): Promise<Store> {
  const seeds: unknown = typeof nodes === 'string' ? [nodes] : nodes;
  if (!Array.isArray(seeds) || seeds.length === 0 || !seeds.every((seed) => typeof seed === 'string')) {
    throw new StoreError('MALFORMED', "Name at least one node, as in connect(['127.0.0.1:9001']).");
  }
  checkOptions(options, 'connect', ['certs', 'user', 'password', 'timeoutMs']);
  return openStore(new Router(seeds, await systemEnvironment(options), timeoutOf(options)));
}

/** Closes the router if none of its seeds answers. */
export async function openStore(router: Router): Promise<Store> {
  try {
    return new Store(router, (await router.learnRing()).pool);
  } catch (error) {
    await router.close();
    throw error;
  }
}

import { hash } from 'node:crypto';
import type { Store } from '../../client/store.js';
import type { WatchEvent } from '../../client/watch/watches.js';
import { messageOf } from '../../runtime/errors.js';
import { pick, type Random } from '../../runtime/random.js';
import type { LocalCluster } from '../local-cluster.js';
import { connectTo } from '../node-process.js';

const PASSING_WATCHERS = 3;
const PREFIXES = ['contested/', 'quiet/1', 'bank/', 'bank/account/', 'hash/', 's3/'];
/** No write is under way, so this is ample. */
const CATCH_UP_MS = 20_000;

/** A key's state. No port tells the version of a hash, so its size stands for it. */
type State = { version: string; value: Buffer } | { hashBytes: number };

/** What one watcher has been told about the keys under a prefix. */
export class Picture {
  /** The first event that broke a promise. */
  problem: string | undefined;
  #isSynced = false;
  readonly #states = new Map<string, { version: string; size: number | undefined; digest: string | undefined }>();

  constructor(readonly prefix: string) {}

  take(event: WatchEvent): void {
    if (event.type === 'synced') {
      if (this.#isSynced) this.problem ??= 'was synced twice';
      this.#isSynced = true;
    } else if (event.type === 'delete') {
      if (!this.#states.delete(event.key))
        this.problem ??= `was told of a delete of ${event.key}, which it did not have`;
    } else {
      const { key, version, value, size } = event;
      const before = this.#states.get(key)?.version ?? '';
      if (version <= before) this.problem ??= `was given ${key} at ${version} after ${before}`;
      this.#states.set(key, { version, size, digest: value && hash('md5', value) });
    }
  }

  /** How it differs from the store's keys, if at all. */
  differenceFrom(stored: ReadonlyMap<string, State>): string | undefined {
    if (!this.#isSynced) return 'is not synced';
    const keys = [...stored.keys()].filter((key) => key.startsWith(this.prefix));
    for (const key of new Set([...keys, ...this.#states.keys()])) {
      const [seen, real] = [this.#states.get(key), key.startsWith(this.prefix) ? stored.get(key) : undefined];
      if (!seen || !real) return seen ? `has ${key}, which is gone` : `lacks ${key}`;
      if ('hashBytes' in real) {
        if (seen.size !== real.hashBytes)
          return `has ${key} with ${seen.size} bytes, and the store with ${real.hashBytes}`;
      } else if (seen.version !== real.version) {
        return `has ${key} at ${seen.version}, and the store at ${real.version}`;
      } else if (seen.digest ? seen.digest !== hash('md5', real.value) : seen.size !== real.value.length) {
        return `has other bytes for ${key}`;
      }
    }
    return undefined;
  }
}

interface Watcher {
  readonly picture: Picture;
  end(): Promise<void>;
}

/** For each node, a client that watches all keys throughout. A few more watchers come and go. */
export class Watchers {
  begun = 0;
  events = 0;
  readonly #stores: Store[] = [];
  readonly #lasting: Watcher[] = [];
  readonly #passing: Watcher[] = [];
  #random!: Random;
  #problem: string | undefined;

  constructor(private readonly cluster: LocalCluster) {}

  async start(random: Random): Promise<void> {
    this.#random = random;
    for (const node of this.cluster.nodes) {
      const store = await connectTo([node]);
      this.#stores.push(store);
      this.#lasting.push(this.#watch(store, '', false));
    }
  }

  /** Never rejects. Half of the newcomers share a lasting client's connection, and the others end by closing their own. */
  async replaceOne(): Promise<void> {
    if (this.#passing.length >= PASSING_WATCHERS) await this.#passing.shift()!.end();
    const random = this.#random;
    const isOwn = random.float() < 0.5;
    // The node may be away.
    const store = isOwn
      ? await connectTo([pick(random, this.cluster.nodes)!]).catch(() => undefined)
      : pick(random, this.#stores);
    if (store) this.#passing.push(this.#watch(store, pick(random, PREFIXES)!, isOwn));
  }

  /** Throws unless every watcher's picture comes to equal the store. Nothing may be writing. */
  async check(store: Store, hashSizes: ReadonlyMap<string, number>): Promise<void> {
    const isCaughtUp = async (): Promise<boolean> => {
      const stored = new Map<string, State>();
      for (const [key, hashBytes] of hashSizes) stored.set(key, { hashBytes });
      // A listing of entries stops at a hash, so each folder has its own.
      const folders = new Set<string>();
      for await (const key of store.list()) if (!hashSizes.has(key)) folders.add(key.split('/', 1)[0]!);
      for (const folder of folders) for await (const entry of store.entries(folder)) stored.set(entry.key, entry);
      for (const { picture } of this.#problem ? [] : [...this.#lasting, ...this.#passing]) {
        const difference = picture.differenceFrom(stored);
        if (difference) throw new Error(`${nameOf(picture)} ${difference}`);
      }
      return true;
    };
    await this.cluster.until("each watcher's picture equals the store", isCaughtUp, CATCH_UP_MS);
    if (this.#problem) throw new Error(this.#problem);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#lasting, ...this.#passing].map((watcher) => watcher.end()));
    await Promise.all(this.#stores.map((store) => store.close()));
  }

  #watch(store: Store, prefix: string, ownsStore: boolean): Watcher {
    const [picture, ending] = [new Picture(prefix), new AbortController()];
    const fail = (how: string): void => void (this.#problem ??= `${nameOf(picture)} ${how}`);
    const follow = async (): Promise<void> => {
      for await (const event of store.watch(prefix, { prefix: true, signal: ownsStore ? undefined : ending.signal })) {
        this.events++;
        picture.take(event);
        if (picture.problem) fail(picture.problem);
      }
      throw new Error('the events ended');
    };
    const over = follow().catch(
      (error: unknown) => void (ending.signal.aborted || fail(`failed: ${messageOf(error)}`)),
    );
    this.begun++;
    return {
      picture,
      async end() {
        ending.abort();
        await Promise.all([over, ownsStore && store.close()]);
      },
    };
  }
}

const nameOf = ({ prefix }: Picture): string => `a watcher of ${JSON.stringify(prefix)}`;

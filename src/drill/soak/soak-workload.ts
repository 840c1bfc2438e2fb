import { setTimeout as sleep } from 'node:timers/promises';
import type { Store } from '../../client/store.js';
import { pick, sample, seededRandom, type Random } from '../../runtime/random.js';
import { ACCOUNTS, Ledger } from '../bank-drill.js';
import { Tally } from '../counters-drill.js';
import type { History, Operation } from '../history.js';
import type { LocalCluster } from '../local-cluster.js';
import { connectTo } from '../node-process.js';
import { bytesOf, CONTESTED_KEYS, tagOf, type Clients } from '../workload.js';
import { ApiClient, APIS, type ApiName } from '../apis/api-client.js';
import type { HashApi } from '../apis/redis-apis.js';
import { BUCKET_PREFIX, createS3User, type S3Api } from '../apis/s3-api.js';
import { QuietKeys } from './quiet-keys.js';
import { Uploads } from './uploads.js';
import { Watchers } from './watchers.js';

export const SOAK_APIS = [...APIS, 'hashes', 's3'] as const;
/** The first nodes of the cluster are never faulted, so that a leak has the whole run to show in them. */
export const STEADY_NODES = 2;
/** Clients send on a common beat. That bounds the rate, and still makes their requests race. */
const BEAT_MS = 250;
/** The bank's clients and those of hashes and S3 take every second beat, which keeps the load light. */
const SLOW_BEAT_MS = 2 * BEAT_MS;
const WATCHER_BEAT_MS = 10 * BEAT_MS;
/** A client that roams connects anew before this share of its requests. */
const RECONNECT_CHANCE = 0.02;
/** These keys are overwritten with values that fill segments. */
const BULK_KEYS = Array.from({ length: 100 }, (_, i) => `bulk/${i}`);
/** Only these and S3's objects get values above 1 MiB, which a script cannot read. */
const FILE_KEYS = ['file/0', 'file/1'];
/** The history takes their fields for keys. So a write that undoes one of another field shows as a loss. */
const HASHES = ['hash/0', 'hash/1'];
const FIELDS = HASHES.flatMap((hash) => ['a', 'b', 'c'].map((field) => `${hash}#${field}`));
const OBJECTS = Array.from({ length: 4 }, (_, i) => `${BUCKET_PREFIX}object/${i}`);
/** A value up to 1 MiB is stored in a segment, and a larger one in a file. */
const SIZES = {
  small: [20, 1000],
  bulk: [16_000, 32_000],
  large: [40_000, 1_000_000],
  file: [1_050_000, 1_200_000],
} as const;
const SHORT_TTL_MS = 300;
const LONG_TTL_MS = 3_600_000;

/** Three clients at each port and three at the bank: one for each steady node, and one that roams among all nodes. */
export class SoakWorkload implements Clients {
  longestPauseMs = 0;
  readOnly = false;
  listings = 0;
  readonly ledger = new Ledger();
  readonly uploads = new Uploads();
  readonly watchers: Watchers;
  readonly #counters = ['counter/0', 'counter/1'].map((key) => new Tally(key));
  readonly #hashCounter = new Tally(`${HASHES[0]}#count`);
  readonly #s3Counter = new Tally(`${BUCKET_PREFIX}counter`);
  readonly tallies = [...this.#counters, this.#hashCounter, this.#s3Counter];
  readonly #tellers: { store: Store; random: Random }[] = [];
  readonly #quiet = new QuietKeys();
  readonly #clients: ApiClient[] = [];
  #retired: string[] = [];
  #loops: Promise<void>[] = [];
  #running = false;
  #written = 0;
  #listingProblem: string | undefined;

  constructor(
    private readonly history: History,
    private readonly cluster: LocalCluster,
  ) {
    this.watchers = new Watchers(cluster);
  }

  get keys(): string[] {
    return [
      ...CONTESTED_KEYS,
      ...BULK_KEYS,
      ...FILE_KEYS,
      ...HASHES,
      ...OBJECTS,
      ...this.#quiet.inUse,
      ...this.#retired,
    ];
  }

  get acknowledged(): number {
    return Object.values(this.byApi).reduce((sum, count) => sum + count);
  }

  get byApi(): Record<ApiName, number> {
    const counts = { library: 0, http: 0, redis: 0, lua: 0, hashes: 0, s3: 0 };
    for (const { api, acknowledged } of this.#clients) counts[api] += acknowledged;
    return counts;
  }

  /** What was wrong apart from the history and the counters. */
  get problems(): string[] {
    return [this.#listingProblem, ...this.#clients.map(({ problem }) => problem)].flatMap((problem) => problem ?? []);
  }

  async start(_: unknown, seed: number): Promise<void> {
    const { nodes } = this.cluster;
    const s3Key = await createS3User(nodes[0]!);
    const reaches = [...nodes.slice(0, STEADY_NODES).map((node) => [node]), nodes];
    const nextRandom = (): Random => seededRandom(++seed);
    for (const api of SOAK_APIS) {
      for (const reach of reaches) this.#clients.push(new ApiClient(api, reach, nextRandom(), s3Key));
    }
    for (const reach of reaches) this.#tellers.push({ store: await connectTo(reach), random: nextRandom() });
    await this.#steady('s3').use((api) => (api as S3Api).createBucket());
    await this.ledger.open(this.#tellers[0]!.store);
    await this.watchers.start(nextRandom());
    this.#run();
  }

  async stop(): Promise<void> {
    this.#running = false;
    await Promise.all(this.#loops);
  }

  /** Goes on after a stop, with new names in place of the oldest quiet keys. */
  async resume(): Promise<void> {
    for (const { kind, key, outcome } of this.history.operations) {
      if (kind !== 'get' && outcome === 'unknown') this.#quiet.mayChange(key);
    }
    this.#retired = this.#quiet.retire();
    for (const key of this.#retired) {
      await this.cluster.until(`${key} is deleted`, async () => !(await this.#delete(this.#clients[0]!, key)).error);
    }
    this.cluster.signal.throwIfAborted();
    this.readOnly = false;
    this.#run();
  }

  async close(): Promise<void> {
    await this.stop();
    await Promise.all(this.#clients.map((client) => client.disconnect()));
    await Promise.all([this.watchers.close(), ...this.#tellers.map(({ store }) => store.close())]);
  }

  /** Throws unless the counters, the watchers, the bank and the uploads fit all answers. The clients must be stopped. */
  async audit(store: Store): Promise<void> {
    for (const tally of this.tallies) {
      const client = this.#steady(tally === this.#hashCounter ? 'hashes' : 'library');
      const read = async (): Promise<string> => (await client.use((api) => api.get(tally.key)))?.toString() ?? '0';
      tally.check(Number(await this.cluster.until(`${tally.key} could be read`, read)));
    }
    const hashSizes = new Map<string, number>();
    for (const hash of HASHES) {
      const size = await this.#steady('hashes').use((api) => (api as HashApi).sizeOf(hash));
      if (size > 0) hashSizes.set(hash, size);
    }
    await this.watchers.check(store, hashSizes);
    await this.ledger.audit(store);
    await this.ledger.closeBooks(store);
    await this.uploads.check(this.#steady('s3'));
  }

  /** Reads through the library, or each field of a hash, while the clients are stopped. */
  async read(key: string): Promise<Operation> {
    if (HASHES.includes(key)) return this.#readFields(key);
    const read = await this.#get(this.#clients[0]!, key);
    if (read.outcome === 'ok') this.#quiet.found(key, read.value !== undefined);
    return read;
  }

  /** Resolves to the read that failed, or the last. Each hash has its own client, which takes one request at a time. */
  async #readFields(hash: string): Promise<Operation> {
    const client = this.#steady('hashes', HASHES.indexOf(hash));
    let read: Operation | undefined;
    for (const field of FIELDS) if (field.startsWith(hash) && !read?.error) read = await this.#get(client, field);
    return read!;
  }

  #steady(api: ApiName, node = 0): ApiClient {
    return this.#clients.filter((client) => client.api === api)[node]!;
  }

  #run(): void {
    this.#running = true;
    this.#loops = [
      ...this.#clients.map((client) => this.#keepBusy(client)),
      ...this.#tellers.map(({ store, random }) => this.#repeat(SLOW_BEAT_MS, () => this.#bank(store, random))),
      this.#repeat(WATCHER_BEAT_MS, () => this.watchers.replaceOne()),
    ];
  }

  async #repeat(beatMs: number, step: () => Promise<unknown>): Promise<void> {
    while (this.#running) {
      await step();
      // A timer may fire a little early, and the same beat must not be taken twice.
      await sleep(beatMs - ((performance.now() + 2) % beatMs) + 2);
    }
  }

  #keepBusy(client: ApiClient): Promise<void> {
    let lastAcknowledged = performance.now();
    return this.#repeat(client.api === 'hashes' || client.api === 's3' ? SLOW_BEAT_MS : BEAT_MS, async () => {
      const before = client.acknowledged;
      if (client.nodes.length > 1 && client.random.float() < RECONNECT_CHANCE) await client.disconnect();
      await this.#step(client);
      const now = performance.now();
      this.longestPauseMs = Math.max(this.longestPauseMs, now - lastAcknowledged);
      if (client.acknowledged > before) lastAcknowledged = now;
    });
  }

  #bank(store: Store, random: Random): Promise<void> {
    if (this.readOnly || random.float() < 0.4) return this.ledger.view(store);
    const [from, to] = sample(random, ACCOUNTS, 2);
    return this.ledger.transfer(store, from!, to!, 1 + Math.floor(random.float() * 100));
  }

  #stepOnOwnKeys(client: ApiClient, keys: string[], tally: Tally): Promise<unknown> {
    const [key, roll] = [pick(client.random, keys)!, client.random.float()];
    if (this.readOnly || roll < 0.45) return this.#get(client, key);
    if (roll < 0.65) return tally.record(() => client.use((api) => api.increment(tally.key)));
    if (roll < 0.72) return this.#delete(client, key);
    if (client.api === 'hashes' || roll < 0.92) return this.#put(client, key, 'small', undefined);
    if (roll < 0.94) return this.#put(client, key, 'file', undefined);
    return this.uploads.run(client, this.history, key, ++this.#written);
  }

  #step(client: ApiClient): Promise<unknown> {
    const { random } = client;
    if (client.api === 'hashes') return this.#stepOnOwnKeys(client, FIELDS, this.#hashCounter);
    if (client.api === 's3') return this.#stepOnOwnKeys(client, OBJECTS, this.#s3Counter);
    if (this.readOnly) return this.#get(client, pick(random, CONTESTED_KEYS)!);
    const [group, roll] = [random.float(), random.float()];
    if (group < 0.55) {
      const key = pick(random, CONTESTED_KEYS)!;
      if (roll < 0.6) return this.#get(client, key);
      if (roll < 0.67) return this.#delete(client, key);
      return this.#put(client, key, roll < 0.69 ? 'large' : 'small', roll > 0.95 ? SHORT_TTL_MS : undefined);
    }
    if (group < 0.56 && client.api !== 'lua') {
      const key = pick(random, FILE_KEYS)!;
      return roll < 0.6 ? this.#get(client, key) : this.#put(client, key, 'file', undefined);
    }
    if (group < 0.85) {
      const key = pick(random, BULK_KEYS)!;
      if (roll < 0.25) return this.#get(client, key);
      if (roll < 0.3) return this.#delete(client, key);
      return this.#put(client, key, roll < 0.32 ? 'large' : 'bulk', roll > 0.95 ? SHORT_TTL_MS : undefined);
    }
    if (group < 0.93) {
      const tally = pick(random, this.#counters)!;
      return tally.record(() => client.use((api) => api[roll < 0.5 ? 'increment' : 'compareAndAdd'](tally.key)));
    }
    if (roll < 0.08) return this.#list(client);
    const key = pick(random, this.#quiet.inUse)!;
    if (roll < 0.65) return this.#get(client, key);
    this.#quiet.mayChange(key);
    if (roll < 0.72) return this.#delete(client, key);
    return this.#put(client, key, roll < 0.8 ? 'bulk' : 'small', roll > 0.95 ? LONG_TTL_MS : undefined);
  }

  #get(client: ApiClient, key: string): Promise<Operation> {
    return this.history.record({ kind: 'get', key, client: client.name }, async () => {
      const bytes = await client.use((api) => api.get(key));
      return bytes && tagOf(bytes);
    });
  }

  #put(client: ApiClient, key: string, kind: keyof typeof SIZES, ttlMs: number | undefined): Promise<Operation> {
    const [least, most] = SIZES[kind];
    const size = least + Math.floor(client.random.float() * (most - least));
    const value = `v${++this.#written}/${size}`;
    return this.history.record({ kind: 'put', key, value, ttlMs, client: client.name }, () =>
      client.use((api) => api.put(key, bytesOf(value, size), ttlMs)),
    );
  }

  #delete(client: ApiClient, key: string): Promise<Operation> {
    return this.history.record({ kind: 'delete', key, client: client.name }, () =>
      client.use((api) => api.delete(key)),
    );
  }

  async #list(client: ApiClient): Promise<void> {
    const listing = await client.use((api) => api.list(QuietKeys.PREFIX)).catch(() => undefined);
    if (!listing) return;
    this.listings++;
    const fault = this.#quiet.faultIn(listing);
    if (fault) this.#listingProblem ??= `a listing by ${client.name} ${fault}`;
  }
}

import { setTimeout as sleep } from 'node:timers/promises';
import { pick, seededRandom } from '../../runtime/random.js';
import { Tally } from '../counters-drill.js';
import type { History, Operation } from '../history.js';
import type { LocalCluster } from '../local-cluster.js';
import { bytesOf, CONTESTED_KEYS, tagOf, type Clients } from '../workload.js';
import { ApiClient, APIS, type ApiName } from '../apis/api-client.js';
import { QuietKeys } from './quiet-keys.js';

/** The first nodes of the cluster are never faulted, so that a leak has the whole run to show in them. */
export const STEADY_NODES = 2;
/** Clients send on a common beat. That bounds the rate, and still makes their requests race. */
const BEAT_MS = 150;
/** A client that roams connects anew before this share of its requests. */
const RECONNECT_CHANCE = 0.05;
/** These keys are overwritten with values that fill segments. */
const BULK_KEYS = Array.from({ length: 100 }, (_, i) => `bulk/${i}`);
/** A value up to 1 MiB is stored in a segment, and a larger one in a file. */
const SIZES = { small: [20, 1000], bulk: [16_000, 32_000], large: [40_000, 1_200_000] } as const;
const SHORT_TTL_MS = 300;
const LONG_TTL_MS = 3_600_000;

/** Three clients at each port, which share all keys: one for each steady node, and one that roams among all nodes. */
export class SoakWorkload implements Clients {
  longestPauseMs = 0;
  readOnly = false;
  listings = 0;
  readonly tallies = ['counter/0', 'counter/1'].map((key) => new Tally(key));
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
  ) {}

  get keys(): string[] {
    return [...CONTESTED_KEYS, ...BULK_KEYS, ...this.#quiet.inUse, ...this.#retired];
  }

  get acknowledged(): number {
    return Object.values(this.byApi).reduce((sum, count) => sum + count);
  }

  get byApi(): Record<ApiName, number> {
    const counts = { library: 0, http: 0, redis: 0, lua: 0 };
    for (const { api, acknowledged } of this.#clients) counts[api] += acknowledged;
    return counts;
  }

  /** What was wrong apart from the history and the counters. */
  get problems(): string[] {
    return [this.#listingProblem, ...this.#clients.map(({ problem }) => problem)].flatMap((problem) => problem ?? []);
  }

  start(_: unknown, seed: number): Promise<void> {
    const { nodes } = this.cluster;
    for (const api of APIS) {
      for (const reach of [...nodes.slice(0, STEADY_NODES).map((node) => [node]), nodes]) {
        this.#clients.push(new ApiClient(api, reach, seededRandom(seed + this.#clients.length + 1)));
      }
    }
    this.#run();
    return Promise.resolve();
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
  }

  /** Reads through the library, while the clients are stopped. */
  async read(key: string): Promise<Operation> {
    const read = await this.#get(this.#clients[0]!, key);
    if (read.outcome === 'ok') this.#quiet.found(key, read.value !== undefined);
    return read;
  }

  #run(): void {
    this.#running = true;
    this.#loops = this.#clients.map((client) => this.#keepBusy(client));
  }

  async #keepBusy(client: ApiClient): Promise<void> {
    for (let lastAcknowledged = performance.now(); this.#running;) {
      const before = client.acknowledged;
      if (client.nodes.length > 1 && client.random.float() < RECONNECT_CHANCE) await client.disconnect();
      await this.#step(client);
      const now = performance.now();
      this.longestPauseMs = Math.max(this.longestPauseMs, now - lastAcknowledged);
      if (client.acknowledged > before) lastAcknowledged = now;
      // A timer may fire a little early, and the same beat must not be taken twice.
      await sleep(BEAT_MS - ((now + 2) % BEAT_MS) + 2);
    }
  }

  #step(client: ApiClient): Promise<unknown> {
    const { random } = client;
    if (this.readOnly) return this.#get(client, pick(random, CONTESTED_KEYS)!);
    const [group, roll] = [random.float(), random.float()];
    if (group < 0.55) {
      const key = pick(random, CONTESTED_KEYS)!;
      if (roll < 0.6) return this.#get(client, key);
      if (roll < 0.67) return this.#delete(client, key);
      return this.#put(client, key, roll < 0.69 ? 'large' : 'small', roll > 0.95 ? SHORT_TTL_MS : undefined);
    }
    if (group < 0.85) {
      const key = pick(random, BULK_KEYS)!;
      if (roll < 0.25) return this.#get(client, key);
      if (roll < 0.3) return this.#delete(client, key);
      return this.#put(client, key, roll < 0.32 ? 'large' : 'bulk', roll > 0.95 ? SHORT_TTL_MS : undefined);
    }
    if (group < 0.93) {
      const tally = pick(random, this.tallies)!;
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

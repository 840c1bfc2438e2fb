import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type Store } from '../client/store.js';
import type { AccessPoint } from '../protocol/access-point.js';
import { pick, seededRandom, type Random } from '../runtime/random.js';
import type { History, Operation } from './history.js';

const CLIENTS = 6;
/**
 * A client pauses this long between operations, so that the nodes on the same machine have time for background work.
 */
const THINK_MS = 4;
export const CONTESTED_KEYS = Array.from({ length: 8 }, (_, i) => `contested/${i}`);
const SHORT_TTL_MS = 100;
/** This ttl outlasts the drill, and many purges. */
const LONG_TTL_MS = 3_600_000;
/** A read borrows a value of the first size, and one of the second is stored in a file of its own. */
const LARGE_VALUE_BYTES = [100_000, 1_100_000] as const;

/** What a harness needs of the clients that keep its cluster busy. */
export type Clients = Pick<
  Workload,
  'acknowledged' | 'longestPauseMs' | 'keys' | 'readOnly' | 'start' | 'stop' | 'close' | 'read'
>;

/**
 * Library clients that keep a cluster busy. They race each other on a few keys, which brings out stale reads. They also
 * write many keys once, and seldom touch them again, so that no later write covers up a loss or a resurrection.
 */
export class Workload {
  acknowledged = 0;
  /** The longest that any one client went without an acknowledgement. */
  longestPauseMs = 0;
  readonly keys = [...CONTESTED_KEYS];
  /** With this set the clients only read, and only the contested keys, because reading the others would repair them. */
  readOnly = false;
  readonly #stores: Store[] = [];
  #clients: Promise<void>[] = [];
  #running = true;
  #written = 0;

  constructor(private readonly history: History) {}

  async start(nodes: readonly AccessPoint[], seed: number): Promise<void> {
    while (this.#stores.length < CLIENTS) this.#stores.push(await connect(nodes));
    this.#clients = this.#stores.map((_, client) => this.#keepBusy(client, seededRandom(seed + client + 1)));
  }

  /** Lets the operations under way finish. */
  async stop(): Promise<void> {
    this.#running = false;
    await Promise.all(this.#clients);
  }

  async close(): Promise<void> {
    await this.stop();
    await Promise.all(this.#stores.map((store) => store.close()));
  }

  read(key: string, client = 0): Promise<Operation> {
    return this.history.record({ kind: 'get', key, client: nameOf(client) }, async () => {
      const bytes = await this.#stores[client]!.get(key);
      return bytes && tagOf(bytes);
    });
  }

  async #keepBusy(client: number, random: Random): Promise<void> {
    for (let lastAcknowledged = performance.now(); this.#running; await sleep(THINK_MS)) {
      const { outcome } = await this.#step(client, random);
      const now = performance.now();
      this.longestPauseMs = Math.max(this.longestPauseMs, now - lastAcknowledged);
      if (outcome !== 'ok') continue;
      lastAcknowledged = now;
      this.acknowledged++;
    }
  }

  #step(client: number, random: Random): Promise<Operation> {
    const contested = this.readOnly || random.float() < 0.5;
    const key = pick(random, contested ? CONTESTED_KEYS : this.keys)!;
    const roll = random.float();
    if (roll < 0.5 || this.readOnly) return this.read(key, client);
    if (roll < 0.6) {
      const store = this.#stores[client]!;
      return this.history.record({ kind: 'delete', key, client: nameOf(client) }, () => store.delete(key));
    }
    if (contested) return this.#put(client, key, random, roll < 0.65 ? SHORT_TTL_MS : undefined);
    // A replica that misses a second put still holds a value, so only its version shows that it is stale.
    if (roll < 0.65) return this.#put(client, key, random, undefined);
    this.keys.push(`once/${this.keys.length}`);
    return this.#put(client, this.keys.at(-1)!, random, roll < 0.75 ? LONG_TTL_MS : undefined);
  }

  #put(client: number, key: string, random: Random, ttlMs: number | undefined): Promise<Operation> {
    const size =
      random.float() < 0.02 ? LARGE_VALUE_BYTES[random.float() < 0.75 ? 0 : 1] : 100 + Math.floor(random.float() * 900);
    const value = `v${++this.#written}/${size}`;
    return this.history.record({ kind: 'put', key, value, ttlMs, client: nameOf(client) }, () =>
      this.#stores[client]!.put(key, bytesOf(value, size), { ttlMs }),
    );
  }
}

const nameOf = (client: number): string => `client ${client + 1}`;

/** A value is its tag over and over, so the history need only hold the tag. */
export const bytesOf = (tag: string, size: number): Buffer => Buffer.alloc(size, `${tag} `);

export function tagOf(bytes: Buffer): string {
  const [tag = ''] = bytes.toString('latin1', 0, 40).split(' ');
  const intact = tag.endsWith(`/${bytes.length}`) && bytes.equals(bytesOf(tag, bytes.length));
  return intact ? tag : `damaged bytes, beginning ${tag}`;
}

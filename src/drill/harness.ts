import { join } from 'node:path';
import type { Store } from '../client/store.js';
import { writeCredentials } from '../node/credential-folders.js';
import type { LocateReport } from '../protocol/reports.js';
import { REPLICAS } from '../ring/ring.js';
import { systemClock } from '../runtime/clock.js';
import { seededRandom, type Random } from '../runtime/random.js';
import { History } from './history.js';
import type { LocalCluster } from './local-cluster.js';
import { connectTo, type NodeProcess } from './node-process.js';
import type { PortBlock } from './ports.js';
import type { Clients, Workload } from './workload.js';

/** Operations that the clients must get acknowledged before a drill moves on. */
const OPERATIONS_PER_STEP = 300;
const CHECKS_AT_ONCE = 32;

export interface TimelineEvent {
  atMs: number;
  event: string;
}

export interface ClusterShape {
  nodes: number;
  /** Each node gets an IP address of its own. */
  ownIps?: boolean;
  /** The nodes are dealt into these zones in turn. */
  zones?: readonly string[];
  /** Each node also serves HTTP, the Redis protocol and S3. */
  allApis?: boolean;
  /** The nodes have certificates, so all that they and their clients say goes over TLS. */
  tls?: boolean;
}

/** Gives a drill a throwaway cluster, busy clients and a timeline. */
export class Harness<W extends Clients = Workload> {
  /** The nodes that are to be members once the drill is over. */
  members: NodeProcess[] = [];
  readonly timeline: TimelineEvent[] = [];
  readonly random: Random;
  readonly history = new History({ now: () => this.now() });
  readonly workload: W;
  /** The drill uses this client for its own checks, which are not part of the workload. */
  store!: Store;
  #certs: string | undefined;
  readonly #started = systemClock.now();

  constructor(
    readonly cluster: LocalCluster,
    private readonly ports: PortBlock,
    private readonly seed: number,
    private readonly onEvent: (event: TimelineEvent) => void,
    makeWorkload: (history: History, cluster: LocalCluster) => W,
  ) {
    this.random = seededRandom(seed);
    this.workload = makeWorkload(this.history, cluster);
  }

  now(): number {
    return systemClock.now() - this.#started;
  }

  note(event: string): void {
    this.cluster.signal.throwIfAborted();
    this.timeline.push({ atMs: Math.round(this.now()), event });
    this.onEvent(this.timeline.at(-1)!);
  }

  /**
   * Returns a node that is not started yet. Its grace period is short, so that tombstones are purged during the drill.
   */
  async newNode(host = '127.0.0.1', zone?: string, allApis = false): Promise<NodeProcess> {
    const options = ['--tombstone-grace', '2s', ...(zone ? ['--zone', zone] : [])];
    for (const flag of allApis ? ['--http-port', '--resp-port', '--s3-port'] : [])
      options.push(flag, `${await this.ports.take()}`);
    if (this.#certs) {
      await writeCredentials(this.#certs, [host], false);
      options.push('--certs', join(this.#certs, host));
    }
    return this.cluster.add(
      { host, port: await this.ports.take() },
      options,
      this.#certs && join(this.#certs, 'client'),
    );
  }

  async open({ nodes: size, ownIps, zones, allApis, tls }: ClusterShape): Promise<void> {
    if (tls) this.#certs = join(this.cluster.dir, 'certs');
    // Clients call from 127.0.0.1, so no node with an address of its own gets that one.
    for (let i = 0; i < size; i++) {
      const host = ownIps ? `127.0.0.${i + 2}` : undefined;
      this.members.push(await this.newNode(host, zones?.[i % zones.length], allApis));
    }
    await this.cluster.form(this.members);
    const accessPoints = this.members.map((node) => node.accessPoint);
    this.store = await connectTo(this.members);
    await this.workload.start(accessPoints, this.seed);
    this.note(`${size} nodes have settled (pids ${this.members.map((node) => node.pid).join(', ')}); clients start`);
    await this.busy(500);
  }

  /** Lets the clients work: for a good number of operations, and for `atLeastMs`. */
  async busy(atLeastMs = 0, operations = OPERATIONS_PER_STEP): Promise<void> {
    const [enough, notBefore] = [this.workload.acknowledged + operations, this.now() + atLeastMs];
    await this.cluster.until(
      `clients had ${operations} more operations acknowledged`,
      () => this.workload.acknowledged >= enough && this.now() >= notBefore,
    );
  }

  async ownerOf(key: string): Promise<NodeProcess> {
    const { replicas } = await this.store.locate(key);
    return this.members.find(({ accessPoint }) => accessPoint === replicas[0]?.node)!;
  }

  /** Waits until the members have settled, all replicas of every key hold one version, and no other node any. */
  async healed(withinMs?: number): Promise<void> {
    await this.cluster.settled(this.members);
    // Writes continue up to this point, so that they reach nodes that have just come back. Replicas can be compared
    // only after they stop.
    this.workload.readOnly = true;
    const compare = async (key: string): Promise<void> => requireAgreement(await this.store.locate(key));
    await this.#forEveryKey('all replicas of every key hold the same version', compare, withinMs);
    await this.cluster.until('no node holds data for others', async () => {
      for (const { node, strays, damaged } of await this.cluster.settled(this.members)) {
        if (strays + damaged > 0) throw new Error(`${node} has ${strays} strays and ${damaged} damaged partitions`);
      }
      return true;
    });
  }

  async readEverything(): Promise<void> {
    await this.workload.stop();
    await this.#forEveryKey('every key could be read', async (key) => {
      const { error } = await this.workload.read(key);
      if (error) throw new Error(error);
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.workload.close(), this.cluster.close(), this.store?.close()]);
  }

  /** Repeats `check` on each key until it no longer throws. */
  async #forEveryKey(what: string, check: (key: string) => Promise<void>, withinMs?: number): Promise<void> {
    let checked = 0;
    await this.cluster.until(
      what,
      async () => {
        const { keys } = this.workload;
        for (; checked < keys.length; checked += CHECKS_AT_ONCE) {
          await Promise.all(keys.slice(checked, checked + CHECKS_AT_ONCE).map(check));
        }
        return true;
      },
      withinMs,
    );
  }
}

/** Replicas purge at slightly different moments, so some may hold nothing while others still hold the tombstone. */
function requireAgreement({ key, replicas }: LocateReport): void {
  const versions = new Set(replicas.flatMap(({ version }) => version ?? []));
  const values = replicas.filter(({ holds }) => holds === 'value').length;
  const allAnswered = replicas.every(({ holds }) => holds !== 'unknown');
  if (allAnswered && versions.size <= 1 && (values === 0 || values === REPLICAS)) return;
  const holdings = replicas.map(({ node, holds, version }) => `${node} holds ${holds}${version ? ` ${version}` : ''}`);
  throw new Error(`of ${key}, ${holdings.join(', ')}`);
}

import { formatAccessPoint, parseAddress, type AccessPoint } from '../../protocol/access-point.js';
import type { RingReport } from '../../protocol/reports.js';
import { AddressedRing } from '../../ring/addressed-ring.js';
import { PARTITIONS } from '../../ring/partition.js';
import { every, type Timer } from '../../runtime/clock.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { TRUSTED_MS } from '../connection/idle-check.js';
import type { PipelinedConnection } from '../connection/pipelined-connection.js';
import type { RetryPolicy } from './retry-policy.js';
import type { ClientEnvironment } from '../connection/environment.js';
import type { RoutedRequest, Routes } from './failover.js';
import { PipelinedRequest, type SmallRequest } from './pipelined-request.js';
import { ConnectionPool, parseJson } from '../connection/connection-pool.js';
import { NodeHealth, HEALTH_TICK_MS, type WatchedRequest } from './node-health.js';

/** While the client is in use it asks for the ring this often, and sooner after a redirect or a failure. */
const RING_AGE_TICKS = 100;
const DOUBTED_RING_AGE_TICKS = 5;
/** A node is distant if its round trip to its peers is twice the shortest, and this much more. Less may be mere load. */
const DISTANT_MARGIN_MS = 40;

/**
 * Chooses a node for each request, and watches over those under way with one timer, which runs only while there are
 * any. Until it is told to learn the ring it goes by the seeds and their redirects.
 */
export class Router implements Routes {
  readonly seeds: readonly NodeHealth[];
  cluster: string | undefined;
  readonly #targets = new Map<AccessPoint, NodeHealth>();
  /** The nodes that the caller has named. They are kept whether or not they are members. */
  readonly #named = new Set<NodeHealth>();
  #ring: AddressedRing | undefined;
  /** The node that got the last request. Others follow it while they can, as full batches cost the nodes a third less. */
  #latest: NodeHealth | undefined;
  #ringAgeTicks = 0;
  #ringDoubted = false;
  #followsRing = false;
  /** The refresh under way, which no one waits for and which must not keep the process alive. */
  #refresh: SmallRequest<NodeHealth> | undefined;
  #underWay = 0;
  #used = false;
  #closed = false;
  #ticker: Timer | undefined;
  #pausedAt = Infinity;
  readonly #whenIdle: (() => void)[] = [];

  constructor(
    seeds: readonly string[],
    readonly environment: ClientEnvironment,
    readonly timeoutMs: number,
  ) {
    this.seeds = seeds.map((seed) => this.named(seed));
  }

  /** A node that the caller names. It stays usable until the router closes. */
  named(address: string): NodeHealth {
    const target = this.target(address);
    this.#named.add(target);
    return target;
  }

  private target(address: string): NodeHealth {
    const node = this.#targets.has(address) ? address : formatAccessPoint(parseAddress(address));
    let target = this.#targets.get(node);
    if (!target)
      this.#targets.set(node, (target = new NodeHealth(new ConnectionPool(node, this.environment, this.timeoutMs))));
    return target;
  }

  /** Resolves to the seed that answered. A seed that is in no cluster is accepted if no member answers. */
  async learnRing(): Promise<NodeHealth> {
    try {
      return await this.run(this.#ringRequest());
    } catch (error) {
      if (codeOf(error) !== 'NOT_MEMBER') throw error;
      return this.seeds.find(({ pool }) => pool.signsOfLife > 0)!;
    } finally {
      this.#followsRing = true;
    }
  }

  run<T>(request: SmallRequest<T>): Promise<T> {
    if (request !== this.#refresh) this.begin();
    return new PipelinedRequest(this, request, this.environment.clock.now() + this.timeoutMs).run();
  }

  /** Counts a request as under way, which keeps the timer running until `finished` is called. */
  begin(): void {
    this.#underWay++;
    this.#used = true;
    if (this.#closed || this.#ticker) return;
    const { clock } = this.environment;
    this.#ticker = every(clock, HEALTH_TICK_MS, () => this.#tick());
    if (clock.now() - this.#pausedAt > TRUSTED_MS)
      for (const target of [...this.#targets.values()]) target.dropUnanswered();
  }

  finished(request?: RoutedRequest): void {
    if (request && request === this.#refresh) this.#refresh = undefined;
    else this.#underWay--;
  }

  /**
   * Picks a node that has not failed this request. It prefers healthy nodes, and among those the replicas, in ring
   * order but with distant ones last. A plain request may instead join the batch at another replica.
   */
  choose(partition: number, policy?: RetryPolicy, atomic = false): NodeHealth | undefined {
    const replicas = this.#ring?.replicas(partition);
    if (replicas && !policy && !atomic) {
      const latest = this.#latest;
      if (latest?.hasBatchToJoin && !latest.distant && replicas.includes(latest.pool.node)) return latest;
      const owner = this.target(replicas[0]!);
      if (owner.healthy && !owner.distant) return (this.#latest = owner);
    }
    let fallback: NodeHealth | undefined;
    for (const target of this.#candidates(partition)) {
      if (policy?.failed.has(target)) continue;
      if (target.healthy) return target;
      fallback ??= target;
    }
    return fallback;
  }

  /** Picks a partition at random, for a request that any node can serve. */
  anyPartition(): number {
    return Math.floor(this.environment.random.float() * PARTITIONS);
  }

  needsProxy({ pool }: NodeHealth, partition: number): boolean {
    return this.#ring?.replicas(partition).includes(pool.node) === false;
  }

  /** Chooses the next node after a failure, if another is worth asking. */
  afterFailure(partition: number, policy: RetryPolicy): NodeHealth | undefined {
    this.#ringDoubted = true;
    if (policy.exhausted || this.#closed) return undefined;
    const next = this.choose(partition, policy);
    if (next || !this.#isReplaced(policy.strangers())) return next;
    this.cluster = undefined;
    policy.forgetStrangers();
    return this.choose(partition, policy);
  }

  /** Chooses the node that a redirect names. If that one is unhealthy, the node that redirected has to proxy. */
  afterRedirect(from: NodeHealth, node: AccessPoint): NodeHealth {
    this.#ringDoubted = true;
    const named = this.target(node);
    return named.healthy ? named : from;
  }

  /** Waits for the requests under way, then drops every connection and timer. */
  async close(): Promise<void> {
    if (this.#underWay > 0 && this.#ticker) await new Promise<void>((resolve) => this.#whenIdle.push(resolve));
    this.#closed = true;
    this.#stopTicking();
    for (const target of this.#targets.values()) target.close();
  }

  /** Whether most of the members, or of the other seeds, are in another cluster, as when all were set up afresh. */
  #isReplaced(strangers: NodeHealth[]): boolean {
    const members = [...(this.#ring?.walk(0) ?? [])].map((node) => this.target(node));
    const otherSeeds = this.seeds.filter((seed) => !members.includes(seed));
    return [members, otherSeeds].some((all) => 2 * all.filter((one) => strangers.includes(one)).length > all.length);
  }

  *#candidates(partition: number): Generator<NodeHealth> {
    const replicas = this.#ring?.replicas(partition) ?? [];
    for (const node of replicas) if (!this.target(node).distant) yield this.target(node);
    for (const node of replicas) if (this.target(node).distant) yield this.target(node);
    for (const node of this.#ring?.walk(partition) ?? []) if (!replicas.includes(node)) yield this.target(node);
    yield* this.seeds;
  }

  #ringRequest(): SmallRequest<NodeHealth> {
    const interpret = (_: unknown, body: Buffer, from: NodeHealth): NodeHealth => {
      const { members, revokedKeys, cluster } = parseJson<RingReport>(from.pool.node, body);
      if (revokedKeys) this.environment.distrust?.(revokedKeys);
      if (members.length === 0) throw new StoreError('NOT_MEMBER', `${from.pool.node} is not in a cluster.`);
      this.cluster = cluster;
      if (!this.#ring?.isOf(members)) this.#ring = new AddressedRing(members);
      const shortestMs = Math.min(...members.map(({ up, distanceMs = Infinity }) => (up ? distanceMs : Infinity)));
      for (const { node, up, distanceMs = 0 } of members) {
        const target = this.target(node);
        target.distant = distanceMs > 2 * shortestMs + DISTANT_MARGIN_MS;
        if (!up) target.markDown();
      }
      return from;
    };
    return { line: 'RING', partition: this.anyPartition(), keyed: false, changes: false, interpret };
  }

  #tick(): void {
    if (this.#underWay === 0) for (const resolve of this.#whenIdle.splice(0)) resolve();
    if (this.#underWay === 0 && !this.#used) return this.#stopTicking();
    this.#used = false;
    this.#forgetFormerMembers();
    const targets = [...this.#targets.values()];
    for (const target of targets) target.tick();
    const now = this.environment.clock.now();
    for (const target of targets) {
      if (target.suspect) this.#checkIfFrozen(target);
      for (const connection of target.connections) if (connection.busy) this.#rescue(target, connection, now);
    }
    const ringAge = this.#ringDoubted ? DOUBTED_RING_AGE_TICKS : RING_AGE_TICKS;
    if (!this.#followsRing || ++this.#ringAgeTicks < ringAge || this.#refresh) return;
    this.#ringAgeTicks = 0;
    this.#ringDoubted = false;
    // If no node answers, the old ring is the best there is, and the requests that matter report the failure.
    this.run((this.#refresh = this.#ringRequest())).catch(() => {});
  }

  /** Otherwise a long-lived client would ping every address that a node has ever had, twice a second. */
  #forgetFormerMembers(): void {
    for (const [node, target] of this.#targets) {
      if (this.#ring?.has(node) !== false || this.#named.has(target) || !target.idle) continue;
      this.#targets.delete(node);
      target.close();
    }
  }

  #checkIfFrozen(suspect: NodeHealth): void {
    const others = [...this.#targets.values()].filter((target) => target !== suspect);
    const [lastHeard] = others.sort((a, b) => Math.sign(a.quietTicks - b.quietTicks) || 0);
    const other = this.choose(this.anyPartition());
    if (other !== suspect) other?.pool.ping();
    if (lastHeard) suspect.abandonIfFrozen(lastHeard);
  }

  /** Ends the overdue requests on a connection. If the node has stalled, the others go to a healthy node. */
  #rescue(target: NodeHealth, connection: PipelinedConnection<WatchedRequest>, now: number): void {
    const { stalled } = target;
    for (const attempt of connection.withdraw((unsent) => unsent.isOver(now))) attempt.timeOut(false);
    for (const attempt of connection.sent) {
      if (attempt.isOver(now)) attempt.timeOut(true);
      else if (stalled && !attempt.changes) attempt.hedge();
    }
    if (!stalled || !this.choose(this.anyPartition())?.healthy) return;
    const unsent = connection.withdraw(() => true);
    // With nothing left to answer it would look healthy, and get the same requests back.
    if (unsent.length > 0) target.markDown();
    for (const attempt of unsent) attempt.resend();
  }

  #stopTicking(): void {
    this.#ticker?.cancel();
    this.#ticker = undefined;
    this.#pausedAt = this.environment.clock.now();
  }
}

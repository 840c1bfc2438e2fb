import { PipelinedConnection, type PendingRequest } from '../connection/pipelined-connection.js';
import { fault, late, silent } from '../connection/connection-errors.js';
import type { ConnectionPool } from '../connection/connection-pool.js';

/** An attempt on a shared connection, as the router's timer sees it. */
export interface WatchedRequest extends PendingRequest {
  readonly changes: boolean;
  /** Whether its request has a result already, or has reached its deadline. */
  isOver(now: number): boolean;
  /** Fails its request, unless that has a result already. */
  timeOut(sent: boolean): void;
  /** Sends the same read to another node as well. */
  hedge(): void;
  /** Sends it to the best node, after it has been withdrawn unsent. */
  resend(): void;
}

/**
 * Waits are counted in ticks and not read off a clock, so a client that was itself paused does not blame the nodes.
 */
export const HEALTH_TICK_MS = 50;
const PING_AFTER_TICKS = 3;
/** After this long, reads are also sent elsewhere, and new requests avoid the node. A false alarm costs one read. */
const STALLED_TICKS = 6;
/** After this long, writes fail as unknown. A longer wait spares a node that is starved of CPU, but stalls clients. */
const FROZEN_TICKS = 15;
/** How long a node that could not serve is passed over, and the pause between pings to one that is down. */
const REST_TICKS = 10;
/** A ping to a node that is down starts afresh this often, as TCP's own retries grow to minutes apart. */
const REDIAL_TICKS = 100;
/** A new connection needs this many round trips before its first answer: TCP, TLS, ping and request. */
const ROUND_TRIPS = 4;
/** Beyond this many requests a larger batch saves little, and another node's processor is worth more. */
const FULL_BATCH = 96;

/** A node as routing sees it: its shared connections, and whether it is worth asking. */
export class NodeHealth {
  /** One is for reads and one for writes. Replies come in order, so a read behind a write would wait for its sync. */
  readonly connections: readonly [PipelinedConnection<WatchedRequest>, PipelinedConnection<WatchedRequest>];
  /** Ticks since the node last sent anything. */
  quietTicks = Infinity;
  /** Whether the node is much farther from its peers than others are, so that it serves more slowly. */
  distant = false;
  /** Ticks since then during which the node has owed an answer. */
  #silentTicks = 0;
  #downTicks: number | undefined;
  #restTicks = 0;
  #signsOfLife = 0;

  constructor(readonly pool: ConnectionPool) {
    this.connections = [new PipelinedConnection(pool), new PipelinedConnection(pool)];
  }

  get healthy(): boolean {
    return this.#downTicks === undefined && this.#restTicks === 0 && !this.stalled && !this.suspect;
  }

  /** Requests are under way here, they are being answered, and they are not so many as to call for a second node. */
  get hasBatchToJoin(): boolean {
    const underWay = this.connections[0].underWay + this.connections[1].underWay;
    return underWay > 0 && underWay < FULL_BATCH && this.#stalledTicks <= 1 && this.healthy;
  }

  /** No request is under way here, and no value is being read. */
  get idle(): boolean {
    return !this.pool.inUse && !this.connections.some(({ busy }) => busy);
  }

  /** A shared connection stands still, be the node frozen or merely stuck. */
  get stalled(): boolean {
    // One lost SYN makes a node seem far away, and a read must still have the time to ask another.
    return this.#beyond(this.#stalledTicks, STALLED_TICKS, this.pool.timeoutMs / 4);
  }

  /** The node does not even answer pings. */
  get suspect(): boolean {
    return this.#beyond(this.#silentTicks, STALLED_TICKS);
  }

  get #stalledTicks(): number {
    return Math.max(this.connections[0].stalledTicks, this.connections[1].stalledTicks);
  }

  send(attempt: WatchedRequest): void {
    this.connections[attempt.changes ? 1 : 0].send(attempt);
  }

  /** Requests avoid the node until it answers a ping. */
  markDown(): void {
    this.#downTicks ??= 0;
    this.#signsOfLife = this.pool.signsOfLife;
  }

  /** Requests avoid the node for a moment, because it answers but cannot serve. */
  rest(): void {
    this.#restTicks = REST_TICKS;
  }

  tick(): void {
    const { pool, connections } = this;
    this.quietTicks++;
    if (this.#restTicks > 0) this.#restTicks--;
    if (pool.signsOfLife !== this.#signsOfLife) {
      this.#signsOfLife = pool.signsOfLife;
      this.quietTicks = this.#silentTicks = 0;
      this.#downTicks = undefined;
    }
    for (const connection of connections) connection.stalledTicks = connection.busy ? connection.stalledTicks + 1 : 0;
    const owing = connections.some(({ busy }) => busy) || pool.movableWaiting().length > 0;
    this.#silentTicks = owing ? this.#silentTicks + 1 : 0;
    if (this.#silentTicks >= PING_AFTER_TICKS) pool.ping();
    if (this.#downTicks !== undefined) {
      if (++this.#downTicks % REDIAL_TICKS === 0) pool.dropPing();
      if (this.#downTicks % REST_TICKS === 0) pool.ping();
    }
    for (const connection of connections) {
      if (this.stalled && connection.stalledTicks * HEALTH_TICK_MS > pool.timeoutMs)
        connection.fail(late(pool.timeoutMs));
    }
  }

  /** Gives up on a node that has long been silent. Unless `witness` has spoken meanwhile, the fault may be the client's. */
  abandonIfFrozen(witness: NodeHealth): void {
    if (!this.#beyond(this.#silentTicks, FROZEN_TICKS) || witness.quietTicks > FROZEN_TICKS - STALLED_TICKS) return;
    this.markDown();
    this.#silentTicks = 0;
    for (const connection of this.connections) connection.fail(silent());
    for (const connection of this.pool.movableWaiting()) connection.fail(silent());
  }

  /** After a pause, in which no ticks were counted. What is still unanswered has waited on a dead connection or node. */
  dropUnanswered(): void {
    // A request that has a connection of its own may be waiting for this ping.
    if (!this.pool.inUse) this.pool.dropPing();
    for (const connection of this.connections) {
      if (!connection.busy) continue;
      this.markDown();
      connection.fail(silent());
    }
  }

  close(): void {
    for (const connection of this.connections) connection.fail(fault('was left when the client closed'));
    this.pool.close();
  }

  #beyond(ticks: number, limit: number, mostForDistanceMs = Infinity): boolean {
    if (ticks < limit) return false;
    const forDistanceMs = Math.min(ROUND_TRIPS * (this.pool.roundTripMs ?? 0), mostForDistanceMs);
    return ticks >= limit + Math.floor(forDistanceMs / HEALTH_TICK_MS);
  }
}

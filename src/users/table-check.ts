import type { Liveness } from '../membership/state/liveness.js';
import type { LocalNode } from '../membership/state/local-node-state.js';
import type { Clock } from '../runtime/clock.js';
import { StoreError } from '../runtime/errors.js';
import type { Worker } from '../runtime/scheduler.js';
import type { TableGossip } from './table-gossip.js';

/** A request waits this long at most for a comparison. */
const WAIT_MS = 2000;
/** After a comparison the requests that waited for it get this long to run, or to be refused, before the next. */
const PAUSE_MS = 100;
/** The other members stop waiting for a node that is silent for so long, so a change can pass it by. */
const STALL_MS = 3000;
/** This outlasts restarts and short splits, and is how long a removed user can go on at a node that is cut off. */
const DEFAULT_LEASE_MS = 60_000;

/** Says whether this node's table may be relied on. */
export interface Currency {
  /** False from the start, the join or the lease's end until the table has been compared with those of a majority. */
  readonly isCompared: boolean;
  /** Throws UNAVAILABLE unless `isCompared`. */
  requireCompared(): void;
  /** What a request should wait for first, if anything. The wait is short, and never fails. */
  comparison(): Promise<void> | undefined;
}

export interface TableCheckParts {
  localNode: LocalNode<'coordinates' | 'changes'>;
  liveness: Pick<Liveness, 'isUp'>;
  gossip: Pick<TableGossip, 'compare' | 'called'>;
  /** An open cluster has nobody to keep out, and compares nothing. */
  isGuarded(): boolean;
  /** How long the table is relied on while fewer than half of the members are in reach. */
  leaseMs: number | undefined;
  clock: Clock;
}

/**
 * Keeps a node from serving by a table that has missed a removal. A change is on a majority of the members when it is
 * reported as done, so a comparison with any majority finds it.
 */
export class TableCheck implements Currency, Worker {
  readonly name = 'user check';
  readonly intervalMs = 1000;
  #isCompared = false;
  #account = 'no member has answered yet.';
  #underWay: Promise<void> | undefined;
  #endedAt = -Infinity;
  #leasedAt = -Infinity;
  /** By both clocks, since the monotonic one stops with a suspended machine. */
  #awakeAt = { now: 0, wall: 0 };

  constructor(private readonly parts: TableCheckParts) {
    const { localNode, gossip } = parts;
    gossip.called.listen(() => (this.#endedAt = -Infinity));
    localNode.changes.listen(() => (this.#isCompared &&= localNode.coordinates));
  }

  /** A node that is outside has no majority to ask, and no data to guard. */
  get isCompared(): boolean {
    return this.#isCompared || !this.parts.localNode.coordinates;
  }

  requireCompared(): void {
    if (this.isCompared) return;
    const problem = `${this.parts.localNode.address} has yet to check its users and revoked certificates: ${this.#account}`;
    throw new StoreError(
      'UNAVAILABLE',
      `${problem} Start one, or have an administrator evict those that are gone. The node's own certificate works meanwhile.`,
    );
  }

  /** After a stall the node asks again. If no majority answers, it goes on as a node that is cut off does. */
  comparison(): Promise<void> | undefined {
    if (this.#underWay) return this.#underWay;
    const { localNode, clock } = this.parts;
    const now = clock.now();
    const stalledMs = Math.max(now - this.#awakeAt.now, clock.wall() - this.#awakeAt.wall);
    const isDue = this.#isCompared ? stalledMs > STALL_MS : now - this.#endedAt > PAUSE_MS;
    return isDue && localNode.coordinates ? this.#begin() : undefined;
  }

  run(): Promise<void> {
    this.#renewLease();
    if (this.parts.isGuarded()) void this.comparison();
    this.#noteAwake();
    return Promise.resolve();
  }

  /** Half of the members include one of every majority, so gossip with them brings each change here. */
  #renewLease(): void {
    const { localNode, liveness, clock, leaseMs = DEFAULT_LEASE_MS } = this.parts;
    const { members } = localNode.view.log;
    if (members.filter(({ node }) => liveness.isUp(node)).length * 2 >= members.length) this.#leasedAt = clock.now();
    else if (clock.now() - this.#leasedAt > leaseMs) this.#isCompared = false;
  }

  #noteAwake(): void {
    this.#awakeAt = { now: this.parts.clock.now(), wall: this.parts.clock.wall() };
  }

  #begin(): Promise<void> {
    const { localNode, gossip, clock } = this.parts;
    const waited = new Promise<void>((resolve) => {
      const timer = clock.after(WAIT_MS, resolve);
      // An answer that comes after the wait counts too, or slow members would keep every user out.
      void gossip.compare().then(({ isMajority, account }) => {
        this.#isCompared ||= isMajority && localNode.coordinates;
        if (isMajority) this.#leasedAt = clock.now();
        else this.#account = account;
        timer.cancel();
        resolve();
      });
    });
    return (this.#underWay = waited.then(() => {
      this.#underWay = undefined;
      this.#endedAt = clock.now();
      this.#noteAwake();
    }));
  }
}

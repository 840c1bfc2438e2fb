import { Emitter } from '../../../src/runtime/emitter.js';
import { StoreError } from '../../../src/runtime/errors.js';

/** A request that fails as documented is part of the weather. Any other error is a finding. */
export function tolerate(error) {
  if (!(error instanceof StoreError)) throw error;
}

/** It knows of no member to hand its data to, so it keeps the data until it next joins. */
function leftLast(host) {
  const report = host.phase === 'outside' && host.report;
  return report && report.counter > 0 && report.members.length === 0;
}

/** Storms destroy last copies of chunks. Force would accept that, but would also waive the checks that protect keys. */
async function acceptingLostChunks(host, change) {
  try {
    return await change();
  } catch (error) {
    if (!/has the last copy/.test(error.message) || !host.node) throw error;
    Object.assign(host.node.backups.lastCopies, { async guardJoin() {}, async guardEviction() {} });
    return change();
  }
}

/** Joins and removes nodes as a careful person would, and remembers which are meant to be in. */
export class Operator {
  wanted;
  /** Names a node that clients must keep away from, for as long as `mayBeApart` says. */
  joinBegins = new Emitter();
  /** Nodes that may be in a cluster of their own, which promise 2 does not cover until it has settled with the rest. */
  #apart = new Set();
  #joining = new Set();

  constructor(
    readonly cluster,
    readonly fewest,
  ) {
    this.wanted = new Set(cluster.members());
  }

  /** The nodes that clients may ask. Some are frozen, some are outside. */
  reachable() {
    // While a node is down, those that run may be settled among themselves and still apart from it.
    const allRun = this.cluster.hosts.every((host) => host.node);
    if (this.#apart.size > 0 && this.#joining.size === 0 && allRun && this.cluster.isSettled()) this.#apart.clear();
    return this.cluster.hosts.filter((host) => host.node && !this.mayBeApart(host));
  }

  mayBeApart(host) {
    return this.#apart.has(host) || this.#joining.has(host);
  }

  /** The members that can go without leaving too few. */
  removable() {
    const members = this.reachable().filter((host) => this.wanted.has(host) && host.phase === 'member');
    return members.length > this.fewest ? members : [];
  }

  async join(host) {
    if (this.#joining.has(host)) return;
    this.wanted.add(host);
    this.#joining.add(host);
    this.joinBegins.announce(host);
    try {
      const { notice } = await acceptingLostChunks(host, () => host.join());
      if (notice?.includes('founded') || this.#apart.size > 0) this.#apart.add(host);
    } catch (error) {
      tolerate(error);
      if (error.code === 'OUTCOME_UNKNOWN') this.#apart.add(host);
    }
    this.#joining.delete(host);
  }

  async leave(host) {
    this.wanted.delete(host);
    await host.leave().catch(tolerate);
  }

  async evict(evictor, host, options?) {
    this.wanted.delete(host);
    if (evictor) await acceptingLostChunks(evictor, () => evictor.evict(host, options)).catch(tolerate);
  }

  /** Brings in every node that is meant to be, and waits for the cluster to settle. */
  async finish() {
    const missing = () =>
      [...new Set([...this.wanted, ...this.cluster.hosts.filter(leftLast)])].filter(({ phase }) => phase === 'outside');
    for (const giveUpAt = this.cluster.world.now + 120_000; missing().length > 0 || !this.cluster.isSettled();) {
      if (this.cluster.world.now > giveUpAt) throw new Error('The cluster never settled.');
      await Promise.all([this.cluster.world.pass(200), ...missing().map((host) => this.join(host))]);
    }
    // All have settled together, so the last reads may go to any of them.
    this.#apart.clear();
  }
}

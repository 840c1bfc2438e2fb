import { z } from 'zod';
import type { Liveness } from '../membership/state/liveness.js';
import type { LocalNode } from '../membership/state/local-node-state.js';
import type { AccessPoint } from '../protocol/access-point.js';
import { whoeverIsAt } from '../protocol/node-name.js';
import type { Clock } from '../runtime/clock.js';
import { Emitter } from '../runtime/emitter.js';
import { messageOf, StoreError } from '../runtime/errors.js';
import { sample, type Random } from '../runtime/random.js';
import type { Worker } from '../runtime/scheduler.js';
import type { Calls, Method } from '../transport/method.js';
import type { TableFile } from './table-file.js';
import { contentShape, UserTable, type TableContent } from './user-table.js';

const SWAP_TIMEOUT_MS = 5000;
/** Once a majority has a change, the other members that are up get this long before the change is reported as done. */
const STRAGGLER_MS = 1000;
/** A node that starts or joins asks this many members, since one of them may be behind too. */
const MEMBERS_TO_ASK = 3;

/** The receiver merges the table, if one is sent. It answers with its own if that differs, once it is on its disk. */
const SWAP: Method<{ digest: string; table: TableContent | null }, TableContent | null> = {
  name: 'swap-users',
  lane: 'quick',
  request: z.object({ digest: z.string(), table: contentShape.nullable() }),
  response: contentShape.nullable(),
};

export interface TableGossipParts {
  localNode: LocalNode<'coordinates' | 'belongsTo'>;
  liveness: Pick<Liveness, 'isUp'>;
  file: TableFile;
  calls: Calls;
  clock: Clock;
  random: Random;
}

/** How many members hold what this node holds, and why the others do not. */
export interface Spread {
  isMajority: boolean;
  /** It says so in a sentence, for an error. */
  account: string;
  /** The members that have not answered. */
  unreached: AccessPoint[];
}

/**
 * Brings the user table to every node. A change is pushed to all members. A node that missed it finds out by comparing
 * digests with one random member every second, so the idle cost for each node does not grow with the cluster.
 */
export class TableGossip implements Worker {
  readonly name = 'users';
  readonly intervalMs = 1000;
  /** Announces that another node has called, and so is up. */
  readonly called = new Emitter();
  #timesForgotten = 0;

  constructor(private readonly parts: TableGossipParts) {
    const { file, calls } = parts;
    calls.serve(SWAP, async ({ digest, table }) => {
      this.called.announce();
      if (table) file.merge(table);
      const own = file.table;
      await file.save();
      return own.digest === digest ? null : own.content;
    });
  }

  /** It does not wait for the member, so a frozen one does not put off the next comparison. */
  async run(): Promise<void> {
    for (const node of this.#someMembers(1)) this.#swap(node).catch(() => {});
    await this.parts.file.save();
  }

  /** Learns what changed while this node was stopped. That may be the first user of a cluster that was open. */
  async catchUp(): Promise<void> {
    await Promise.allSettled(this.#someMembers(MEMBERS_TO_ASK).map((node) => this.#swap(node)));
  }

  /** A joiner has the table on its disk before it enters the log, so no member ever serves without one. */
  async fetchFrom(members: readonly AccessPoint[]): Promise<void> {
    if (members.length === 0) return;
    const swaps = await Promise.allSettled(
      members.slice(0, MEMBERS_TO_ASK).map((address) => this.#swap(whoeverIsAt(address))),
    );
    const failures = swaps.flatMap((swap) => (swap.status === 'rejected' ? messageOf(swap.reason) : []));
    if (failures.length < swaps.length) return;
    throw new StoreError('UNAVAILABLE', `join failed: the users could not be fetched (${failures[0]}). Try again.`);
  }

  /** A member has the users of another cluster before it takes that cluster's view, and with it the way to its data. */
  async fetchBeforeMerge(address: AccessPoint): Promise<void> {
    await this.#swap(whoeverIsAt(address));
  }

  /** Drops the users of a former cluster, and the answers that are still to come from it. */
  forget(): Promise<void> {
    this.#timesForgotten++;
    this.parts.file.clear();
    return this.parts.file.save();
  }

  /** A leaver may have a change that the remaining members lack. */
  async handOver(): Promise<void> {
    if (this.parts.file.table === UserTable.EMPTY) return;
    const { isMajority, account } = await this.spread();
    if (!isMajority) throw new Error(`The users are not handed over yet: ${account}`);
  }

  /** Swaps tables with every member. Afterwards this node knows all that those who answered knew, and they all that it knew. */
  spread(): Promise<Spread> {
    const { localNode, file } = this.parts;
    return this.#withAll((node) => (node === localNode.self ? file.save() : this.#swap(node)), STRAGGLER_MS);
  }

  /** Learns all that a majority knows. It needs no room on this node's disk. */
  compare(): Promise<Spread> {
    return this.#withAll(async (node) => node === this.parts.localNode.self || this.#exchange(node), 0);
  }

  async #withAll(contact: (node: AccessPoint) => Promise<unknown>, stragglerMs: number): Promise<Spread> {
    const { localNode, liveness, clock } = this.parts;
    const members = localNode.view.log.members.map(({ node }) => node);
    const needed = Math.floor(members.length / 2) + 1;
    const silent = new Set(members);
    const failures: string[] = [];
    const answers = new Emitter();
    const reached = new Set<AccessPoint>();
    for (const node of members) {
      void contact(node)
        .then(
          () => reached.add(node),
          (error: unknown) => failures.push(messageOf(error)),
        )
        .then(() => silent.delete(node) && answers.announce());
    }
    await answers.until(clock, SWAP_TIMEOUT_MS, () => reached.size >= needed || silent.size === 0);
    await answers.until(clock, stragglerMs, () => ![...silent].some((node) => liveness.isUp(node)));
    const reasons = [...failures, ...[...silent].map((node) => `${localNode.view.addresses.addressOf(node)} timed out`)]
      .slice(0, 3)
      .join(', ');
    return {
      isMajority: reached.size >= needed,
      account: `${needed} of ${members.length} members must answer, ${reached.size} did (${reasons}).`,
      unreached: members.filter((node) => !reached.has(node)).map((node) => localNode.view.addresses.addressOf(node)),
    };
  }

  async #swap(node: AccessPoint): Promise<void> {
    if (await this.#exchange(node)) await this.parts.file.save();
  }

  /** Resolves to whether the tables differed. */
  async #exchange(node: AccessPoint): Promise<boolean> {
    const { localNode, file, calls } = this.parts;
    const ask = (table: TableContent | null): Promise<TableContent | null> =>
      calls.call(node, SWAP, { digest: file.table.digest, table }, SWAP_TIMEOUT_MS);
    const asked = this.#timesForgotten;
    const theirs = await ask(null);
    if (asked !== this.#timesForgotten) throw new Error('this node has gone to another cluster');
    if (!theirs) return false;
    file.merge(theirs);
    // A node that is outside only listens. The address that it remembers may belong to another cluster by now.
    if (localNode.coordinates && UserTable.EMPTY.merge(theirs).digest !== file.table.digest) {
      file.merge((await ask(file.table.content)) ?? {});
    }
    return true;
  }

  #someMembers(count: number): AccessPoint[] {
    const { localNode, liveness, random } = this.parts;
    if (localNode.belongsTo) return [];
    const others = localNode.view.log.members.map(({ node }) => node).filter((node) => node !== localNode.self);
    return sample(
      random,
      others.filter((node) => liveness.isUp(node)),
      count,
    );
  }
}

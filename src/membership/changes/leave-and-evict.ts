import type { AccessPoint } from '../../protocol/access-point.js';
import { isIn, type LogEntry } from '../../protocol/membership-log.js';
import type { NodeName } from '../../protocol/node-name.js';
import type { ChangeReport } from '../../protocol/reports.js';
import { StoreError } from '../../runtime/errors.js';
import type { Liveness } from '../state/liveness.js';
import type { Multicast } from '../gossip/multicast.js';
import type { FailureDetector } from '../gossip/failure-detector.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { ViewStore } from '../state/view-store.js';

const UNCHANGED: ChangeReport = { changed: false, notice: null };
/** A guard counts the copies of all backups, so an automatic eviction that failed is tried again only this often. */
const RETRY_EVICTION_MS = 30_000;

/** Takes nodes out of the log: this one by a leave, a dead one by an eviction. The drain then moves their data. */
export class LeaveAndEvict {
  /** These throw if evicting a member would lose something besides keys. A forced eviction passes them over. */
  readonly guards: ((node: NodeName) => Promise<void>)[] = [];
  /** Why the last automatic eviction of a silent member failed, and for how long it had been down by then. */
  readonly #refusals = new Map<NodeName, { error: unknown; downForMs: number }>();

  constructor(
    private readonly localNode: LocalNode<
      'entry' | 'canVote' | 'coordinates' | 'isMember' | 'diskProblem' | 'diskFailure'
    >,
    private readonly viewStore: ViewStore,
    private readonly multicast: Multicast,
    private readonly failureDetector: FailureDetector,
    private readonly liveness: Liveness,
  ) {}

  async leave(): Promise<ChangeReport> {
    const { localNode, viewStore } = this;
    const { entry, diskProblem, diskFailure, address } = localNode;
    if (!entry || !isIn(entry)) return UNCHANGED;
    if (diskProblem) {
      const advice = `To remove it for good, run "testclient <another member> evict ${address}".`;
      throw new StoreError('NOT_MEMBER', `${address} has nothing to hand over: ${diskProblem} ${advice}`);
    }
    if (diskFailure) throw new StoreError('UNAVAILABLE', `leave failed: ${diskFailure}`);
    const left = { ...entry, counter: entry.counter + 1 };
    await viewStore.leave(left);
    this.multicast.announce(left);
    const kept = `No member is left to hand the data to. ${address} keeps it, and brings it along when it next joins.`;
    return { changed: true, notice: viewStore.view.log.members.length === 0 ? kept : null };
  }

  /** If one node has moved to the address of another, this takes the one that still has something to be evicted from. */
  async evict(address: AccessPoint, force: boolean): Promise<ChangeReport> {
    const { address: own, coordinates, diskFailure, view } = this.localNode;
    if (!coordinates) throw new StoreError('NOT_MEMBER', `${own} is not a member. Ask a member to evict ${address}.`);
    // The eviction would wait for the disk, and take effect when the other node may be back.
    if (diskFailure) throw new StoreError('UNAVAILABLE', `Ask another member to evict ${address}. ${diskFailure}`);
    const entries = view.addresses.entriesAt(address);
    const isInTheWay = ({ node }: LogEntry): boolean => !this.liveness.isUp(node) && view.participants().includes(node);
    const entry = entries.find(isInTheWay) ?? entries[0];
    if (entry) return this.#evict(entry.node, force);
    const problem = view.log.entries.has(address)
      ? `has moved to ${view.addresses.addressOf(address)}`
      : 'has never been a member';
    throw new StoreError('MALFORMED', `${address} ${problem}. "testclient ${own} state" lists the members.`);
  }

  /** Without force the store still counts toward quorums, so that two evictions, each safe alone, cannot shrink one. */
  async #evict(node: NodeName, force: boolean): Promise<ChangeReport> {
    const { self } = this.localNode;
    // The guards may take a while, so the probe comes after them.
    if (!force) for (const guard of this.guards) await guard(node);
    if (node === self || (await this.failureDetector.probe(node))) {
      if (!isIn(this.viewStore.view.log.entries.get(node)) && !force) return UNCHANGED;
      const address = this.viewStore.view.addresses.addressOf(node);
      throw new StoreError('NOT_ALLOWED', `${address} is up, so it is not evicted. Use "testclient ${address} leave".`);
    }

    const { view } = this.viewStore;
    const entry = view.log.entries.get(node)!;
    const named = view.layouts.map(({ layout }) => layout.entries.get(node)).filter(isIn);
    const lost = force ? named.map((one) => one!.storeId).filter((storeId) => !view.lost.has(storeId)) : [];
    const entries = isIn(entry) ? [{ ...entry, counter: entry.counter + 1 }] : [];
    await this.viewStore.update((current) => current.withEntries(entries, lost));
    return { changed: entries.length + lost.length > 0, notice: null };
  }

  /** Evicts members that have been silent for `afterMs`, if this node is the lowest of a majority that it can reach. */
  async evictSilent(afterMs: number): Promise<void> {
    const { localNode, liveness } = this;
    const members = localNode.view.log.members.map(({ node }) => node);
    const silent = (): NodeName[] => members.filter((node) => liveness.downForMs(node) >= afterMs);
    for (const node of this.#refusals.keys()) if (!silent().includes(node)) this.#refusals.delete(node);
    if (!localNode.isMember || !localNode.canVote || localNode.diskFailure || silent().length === 0) return;
    if (members.find((node) => liveness.isUp(node)) !== localNode.self) return;

    const answers = await Promise.all(
      members.map(async (node) => node === localNode.self || this.failureDetector.probe(node)),
    );
    if (answers.filter(Boolean).length * 2 <= members.length) return;
    await Promise.all(silent().map((node) => this.#evictUnlessJustRefused(node)));
  }

  /** A refusal is thrown again meanwhile, so that `state` goes on showing it. */
  async #evictUnlessJustRefused(node: NodeName): Promise<void> {
    const refusal = this.#refusals.get(node);
    if (refusal && this.liveness.downForMs(node) < refusal.downForMs + RETRY_EVICTION_MS) throw refusal.error;
    await this.#evict(node, false).catch((error: unknown) => {
      this.#refusals.set(node, { error, downForMs: this.liveness.downForMs(node) });
      throw error;
    });
  }
}

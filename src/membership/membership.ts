// Membership keeps track of who is in the cluster and where the data is. `view/` has the pure values: the log, layouts
// and the view that holds them. `state/` keeps this node's view on disk and works out what the node may do. `gossip/`
// finds other nodes, probes them and swaps views. `changes/` has the joins, leaves, evictions, changes of zone and upgrades. A join
// finds members through Discovery and adds an entry through ViewStore. Gossip spreads that view, Proposer adds the new
// log as a layout, and the layout settles once replication has drained the data to it.
import type { AccessPoint, Address } from '../protocol/access-point.js';
import { isIn } from '../protocol/membership-log.js';
import type { NodeName } from '../protocol/node-name.js';
import type { Phase } from '../protocol/reports.js';
import type { Ring } from '../ring/ring.js';
import type { Clock } from '../runtime/clock.js';
import { messageOf, StoreError } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';
import type { Random } from '../runtime/random.js';
import type { Worker } from '../runtime/scheduler.js';
import type { DataFolder } from '../storage/data-folder.js';
import type { Network } from '../transport/network.js';
import type { Peers } from '../transport/peers.js';
import { Discovery } from './gossip/discovery.js';
import { EventLog } from './changes/event-log.js';
import { Gossip } from './gossip/gossip.js';
import { Join, type JoinSettings } from './changes/join.js';
import { Affiliation } from './state/affiliation.js';
import { Liveness } from './state/liveness.js';
import { MergeGuard } from './gossip/merge-guard.js';
import { Multicast } from './gossip/multicast.js';
import type { OtherFolders } from './state/other-folders.js';
import { FailureDetector } from './gossip/failure-detector.js';
import { Proposer } from './changes/proposer.js';
import { Heartbeats } from './state/heartbeats.js';
import { Reachability } from './gossip/reachability.js';
import { Search } from './gossip/search.js';
import { LeaveAndEvict } from './changes/leave-and-evict.js';
import type { ClusterInfo } from './cluster-info.js';
import { LocalNodeState } from './state/local-node-state.js';
import { Upgrade } from './changes/upgrade.js';
import { ZoneChange } from './changes/zone-change.js';
import { LevelGuard } from './gossip/level-guard.js';
import { Releases, THIS_RELEASE, type Release } from './state/releases.js';
import type { StoreAddress } from './state/store-address.js';
import type { ViewStore } from './state/view-store.js';
import { Vitals } from './state/vitals.js';

export interface MembershipSettings extends JoinSettings {
  cluster: string;
  group: Address | undefined;
  join: boolean;
  evictAfterMs: number | undefined;
  acceptRollback: boolean;
  release?: Release;
}

export interface MembershipParts {
  settings: MembershipSettings;
  viewStore: ViewStore;
  folder: DataFolder;
  address: StoreAddress;
  otherFolders: OtherFolders;
  /** The addresses that the seeds have now. */
  seeds: () => Promise<string[]>;
  peers: Peers;
  clock: Clock;
  random: Random;
  logger: Logger;
}

/** Assembles the membership service of one node. The layers above take the parts that they need. */
export class Membership implements ClusterInfo {
  readonly localNode: Omit<LocalNodeState, 'confirmCurrent' | 'noteRollback'>;
  readonly affiliation: Affiliation;
  readonly liveness: Liveness;
  readonly heartbeats: Heartbeats;
  readonly releases: Releases;
  readonly vitals: Vitals;
  readonly levels: Upgrade;
  readonly zone: ZoneChange;
  readonly gossip: Gossip;
  readonly mergeGuard: MergeGuard;
  readonly join: Join;
  readonly leaveAndEvict: LeaveAndEvict;
  readonly eventLog: EventLog;
  readonly failureDetector: FailureDetector;
  readonly #proposer: Proposer;
  readonly #multicast: Multicast;
  readonly #reachability: Reachability;
  readonly #levelGuard: LevelGuard;
  /** Why the last try of `--join` failed. */
  #joinFailure: string | undefined;

  constructor(private readonly parts: MembershipParts) {
    const { settings, viewStore, folder, address, otherFolders, peers, clock, random, logger } = parts;
    const { release = THIS_RELEASE } = settings;
    if (viewStore.view.level > release.level) {
      const problem = `${folder.path} belongs to a cluster at level ${viewStore.view.level}, and this ringstore supports level ${release.level}.`;
      throw new StoreError('NOT_ALLOWED', `${problem} Upgrade ringstore.`);
    }
    const localNode = (this.localNode = new LocalNodeState(viewStore, folder, address));
    peers.directory = localNode;
    localNode.changes.listen(() => peers.reroute());
    const liveness = (this.liveness = new Liveness(clock));
    const reachability = (this.#reachability = new Reachability(localNode, peers, clock, logger));
    const releases = (this.releases = new Releases(release, localNode, folder));
    const levelGuard = (this.#levelGuard = new LevelGuard(localNode, releases, clock, logger));
    const affiliation = (this.affiliation = new Affiliation(localNode, viewStore));
    const mergeGuard = (this.mergeGuard = new MergeGuard(localNode, reachability, peers, clock));
    mergeGuard.holdings.push(() => !localNode.isSound || folder.records.sections().length > 0);
    const gossip = (this.gossip = new Gossip({
      mergeGuard,
      affiliation,
      releases,
      levelGuard,
      localNode,
      viewStore,
      liveness,
      reachability,
      calls: peers,
      clock,
      random,
    }));
    this.heartbeats = new Heartbeats(localNode, folder, random, settings.acceptRollback);
    localNode.changes.listen(() => this.#keepAddress());
    this.#keepAddress();
    this.vitals = new Vitals(clock);
    this.failureDetector = new FailureDetector({
      localNode,
      liveness,
      heartbeats: this.heartbeats,
      releases,
      vitals: this.vitals,
      gossip,
      peers,
      clock,
      random,
    });
    this.levels = new Upgrade({ localNode, viewStore, releases, failureDetector: this.failureDetector, clock });
    this.zone = new ZoneChange({ wanted: settings.zone, localNode, viewStore, clock });
    this.#proposer = new Proposer(localNode, viewStore, clock);
    this.#multicast = new Multicast({
      cluster: settings.cluster,
      localNode,
      viewStore,
      gossip,
      liveness,
      reachability,
      clock,
      random,
    });
    const discovery = new Discovery({
      affiliation,
      localNode,
      viewStore,
      multicast: this.#multicast,
      gossip,
      reachability,
      calls: peers,
      clock,
      random,
    });
    this.join = new Join({
      seeds: parts.seeds,
      settings,
      release,
      localNode,
      viewStore,
      folder,
      otherFolders,
      discovery,
      gossip,
      reachability,
      multicast: this.#multicast,
      failureDetector: this.failureDetector,
      clock,
    });
    this.leaveAndEvict = new LeaveAndEvict(localNode, viewStore, this.#multicast, this.failureDetector, liveness);
    this.eventLog = new EventLog(localNode, viewStore, liveness, clock, logger);
  }

  get self(): NodeName {
    return this.localNode.self;
  }

  async open(network: Network): Promise<void> {
    if (this.parts.settings.group) await this.#multicast.open(network, this.parts.settings.group);
  }

  /** Resolves once the other members have been greeted. */
  start(): Promise<void> {
    const { entry, isMember, view, storeId } = this.localNode;
    // If the others have moved too, none of them can be greeted until one has heard of another.
    if (isMember && view.addresses.numberOf(storeId) > 0) this.#multicast.announce(entry!);
    return this.failureDetector.start();
  }

  async stop(): Promise<void> {
    this.failureDetector.stop();
    this.#proposer.stop();
    this.levels.stop();
    this.zone.stop();
    this.gossip.stop();
    await this.#multicast.close();
  }

  workers(): Worker[] {
    const { join, evictAfterMs } = this.parts.settings;
    const { seeds } = this.parts;
    const { localNode, liveness, gossip } = this;
    const workers: Worker[] = [new Search({ seeds, localNode, liveness, gossip, random: this.parts.random })];
    workers.push({ name: 'log file', intervalMs: 2000, run: () => this.parts.viewStore.catchUpLogFile() });
    if (join) workers.push(this.#joinAtStart());
    if (evictAfterMs !== undefined) {
      workers.push({ name: 'evict', intervalMs: 1000, run: () => this.leaveAndEvict.evictSilent(evictAfterMs) });
    }
    return workers;
  }

  storeId(): string {
    return this.localNode.storeId;
  }

  phase(): Phase {
    const { phase } = this.localNode;
    return phase === 'outside' && this.join.isUnderWay && !this.#joinFailure ? 'joining' : phase;
  }

  /** Why this node is not with the cluster that it is meant for. */
  get obstacle(): string | undefined {
    return this.localNode.coordinates ? (this.#levelGuard.problem ?? this.#reachability.problem) : this.#joinFailure;
  }

  storeIdOf(node: NodeName): string | undefined {
    const entry = this.localNode.view.log.entries.get(node);
    return isIn(entry) ? entry?.storeId : undefined;
  }

  addressOf(node: NodeName): AccessPoint {
    return this.localNode.addressOf(node);
  }

  ring(): Ring {
    return this.localNode.view.log.ring;
  }

  isUp(node: NodeName): boolean {
    return this.liveness.isUp(node);
  }

  onChange(listener: () => void): void {
    this.localNode.changes.listen(listener);
    this.liveness.changes.listen(listener);
  }

  /**
   * `--join` holds until the node is told to leave, so a node that was evicted while it was away comes back by itself.
   * Only the operator gives up a disk, because a forgotten mount looks just like a lost disk.
   */
  #joinAtStart(): Worker {
    let wasIn = false;
    const run = async (): Promise<void> => {
      const { isMember, isLeaving, wasEvicted, diskProblem } = this.localNode;
      wasIn ||= isMember;
      if (isMember) this.#joinFailure = undefined;
      if (isMember || isLeaving || diskProblem || (wasIn && !wasEvicted)) return;
      try {
        const { notice } = await this.join.run('automatic');
        wasIn = true;
        this.#joinFailure = undefined;
        if (notice) this.parts.logger.warn({ notice }, 'joined');
      } catch (error) {
        const reason = messageOf(error);
        if (reason !== this.#joinFailure) this.parts.logger.warn({ reason }, 'cannot join yet, and will try again');
        this.#joinFailure = reason;
        throw error;
      }
    };
    return { name: 'join', intervalMs: 1000, run };
  }

  /** Takes the store's place back from an older copy of it, and sees that the folder says whose it is. */
  #keepAddress(): void {
    const { address, viewStore } = this.parts;
    const { self, belongsTo, freshness, isMember } = this.localNode;
    if (isMember) address.recordName(self).catch(() => {});
    if (belongsTo && freshness !== 'rolled back') {
      viewStore.update((view) => address.claimIn(view, this.heartbeats.own.beat)).catch(() => {});
    }
  }
}

import type { AccessPoint } from '../../protocol/access-point.js';
import { isIn, type LogEntry } from '../../protocol/membership-log.js';
import type { NodeName } from '../../protocol/node-name.js';
import type { Phase } from '../../protocol/reports.js';
import { Emitter } from '../../runtime/emitter.js';
import type { DataFolder } from '../../storage/data-folder.js';
import type { Directory } from '../../transport/directory.js';
import type { StoreAddress } from './store-address.js';
import type { ViewStore } from './view-store.js';
import type { View } from '../view/view.js';

/** Whether the other members have confirmed that this store was not rolled back to a snapshot. */
export type Freshness = 'unchecked' | 'current' | 'rolled back';

/** The read-only part of the state that one user needs: the name, the address, the view, and the members that it names. */
export type LocalNode<Needed extends keyof LocalNodeState = never> = Readonly<
  Pick<LocalNodeState, 'self' | 'address' | 'view' | Needed>
>;

/**
 * Works out what this node may do, from its view, its disk and what the other members remember of it. Others report
 * what they learn through `confirmCurrent`, `noteRollback` and `noteMistake`, and set nothing themselves.
 */
export class LocalNodeState implements Directory {
  /** Announces that the view, the store or its freshness has changed. */
  readonly changes = new Emitter();
  /** Where this node runs. Users know it by this. */
  readonly address: AccessPoint;
  // Every request reads these, so they are worked out once for each change.
  #self: NodeName = '';
  #isReplica = false;
  #coordinates = false;
  #belongsTo: AccessPoint | undefined;
  #freshness: Freshness = 'unchecked';
  #mistake: { reason: string; log: string } | undefined;

  constructor(
    private readonly viewStore: ViewStore,
    private readonly folder: DataFolder,
    private readonly storeAddress: StoreAddress,
  ) {
    this.address = storeAddress.own;
    viewStore.changes.listen(() => this.#derive());
    let { storeId } = folder;
    folder.changes.listen(() => {
      // A store that has just been made has no past to be rolled back to.
      if (folder.storeId !== storeId) this.#freshness = 'current';
      storeId = folder.storeId;
      this.#derive();
    });
    this.#derive();
  }

  /** The name of this node's entry. It changes only while the node is outside, as it learns which names are taken. */
  get self(): NodeName {
    return this.#self;
  }

  addressOf(node: NodeName): AccessPoint {
    return this.view.addresses.addressOf(node);
  }

  storesOf(node: NodeName): string[] {
    return this.view.addresses.storesOf(node);
  }

  get view(): View {
    return this.viewStore.view;
  }

  get storeId(): string {
    return this.folder.storeId;
  }

  get entry(): LogEntry | undefined {
    return this.view.log.entries.get(this.self);
  }

  get freshness(): Freshness {
    return this.#freshness;
  }

  /** No member remembers a later heartbeat of this store. This never undoes a rollback that was noticed. */
  confirmCurrent(): void {
    if (this.#freshness !== 'unchecked') return;
    this.#freshness = 'current';
    this.#derive();
  }

  /** A member remembers a later heartbeat than the disk has. Only a new store ends this state. */
  noteRollback(): void {
    if (this.#freshness === 'rolled back') return;
    this.#freshness = 'rolled back';
    this.#derive();
  }

  /** This node has founded a cluster at an address of the peer's, which is the one that clients mean. A merge ends this state. */
  noteMistake(peer: AccessPoint): void {
    if (this.#mistake) return;
    const reason =
      `${this.address} has founded a cluster of one at an address of the cluster of ${peer}, so it serves no client. ` +
      'Export its keys with --consistency one, move its folders away, join it again, and import with --if-absent. ' +
      'If the other cluster is the mistake, stop that one and restart this node.';
    this.#mistake = { reason, log: this.view.log.id };
    this.#derive();
  }

  /** Why this cluster passes for another. That holds until its log changes, also while the other is out of reach. */
  get mistake(): string | undefined {
    return this.#mistake?.reason;
  }

  /** The store holds what the active layouts expect of it, as far as this node knows. */
  get isReplica(): boolean {
    return this.#isReplica;
  }

  /** The node takes clients' requests. */
  get coordinates(): boolean {
    return this.#coordinates;
  }

  /** The address whose store this is, if it is not this node's. The node then takes no part in anything. */
  get belongsTo(): AccessPoint | undefined {
    return this.#belongsTo;
  }

  /** A replica may vote, drain and repair only once it has made sure that it was not rolled back. */
  get canVote(): boolean {
    return this.#isReplica && this.#freshness === 'current';
  }

  /** The store is undamaged, is this node's own, and is not known to be rolled back. */
  get isSound(): boolean {
    return !this.folder.damage && !this.belongsTo && this.#freshness !== 'rolled back';
  }

  /** The log's entry for this address is about this store. */
  get ownsEntry(): boolean {
    return this.entry?.storeId === this.storeId;
  }

  get isMember(): boolean {
    return isIn(this.entry) && this.ownsEntry && this.isSound && !this.view.lost.has(this.storeId);
  }

  /** The node is out of the log, and still has data that other members could take. */
  get isLeaving(): boolean {
    return this.ownsEntry && !isIn(this.entry) && this.isSound && this.view.log.members.length > 0;
  }

  get wasEvicted(): boolean {
    return this.entry !== undefined && !isIn(this.entry) && this.entry.counter !== this.viewStore.leftAt;
  }

  get phase(): Phase {
    if (!this.isMember) return this.isLeaving ? 'leaving' : 'outside';
    const isSettledIn = this.view.layouts.some(({ layout, settled }) => settled && layout.names(this.storeId));
    return isSettledIn && !this.viewStore.needsRefill ? 'member' : 'joining';
  }

  /** Why the disk takes no writes. The others then count the node as down. */
  get diskFailure(): string | undefined {
    // Only a voter saves heartbeats, and without them nothing would show that the disk works again.
    const cause = this.canVote ? this.folder.failure : undefined;
    if (cause === undefined) return undefined;
    const advice = `Repair or replace it, or stop this node and run "testclient <another member> evict ${this.address}".`;
    return `The disk of ${this.address} takes no writes (${cause}). ${advice}`;
  }

  /** Why the node refuses requests for keys. With a view that it cannot bring up to date, it would get no votes. */
  get refusal(): string | undefined {
    return this.mistake ?? (this.viewStore.isBehind ? this.diskFailure : undefined);
  }

  /** Why the cluster's entry for this address cannot be served from this disk. */
  get diskProblem(): string | undefined {
    if (this.belongsTo) return this.storeAddress.refusal ?? this.#describeForeignStore(this.belongsTo);
    const rejoin = `Run "testclient ${this.address} join" to have it refilled from the other replicas`;
    if (this.folder.damage) return `its database is damaged (${this.folder.damage}). ${rejoin}.`;
    if (this.#freshness === 'rolled back') {
      return `its disk is older than the cluster remembers. ${rejoin}, or start it with --accept-rollback if every node was restored.`;
    }
    if (isIn(this.entry) && !this.isMember) {
      return `its data folder ${this.folder.path} lacks the data that the cluster gave it. Is a disk not mounted? If the data is gone: ${rejoin}.`;
    }
    return undefined;
  }

  #describeForeignStore(owner: AccessPoint): string {
    const startEmpty = `move the folder away, and ${this.address} starts empty.`;
    return this.storeAddress.recorded?.address === this.address
      ? `the data in ${this.folder.path} is an old copy of the store that has moved to ${owner}. Stop this node and ${startEmpty}`
      : `the data in ${this.folder.path} belongs to ${owner}. If that node has moved here, start it with --moved-from ${owner}; or ${startEmpty}`;
  }

  #derive(): void {
    this.#self = this.storeAddress.nameIn(this.view);
    this.#belongsTo = this.storeAddress.elsewhere(this.view);
    this.#isReplica = this.isSound && this.view.names(this.storeId);
    this.#coordinates = (this.isMember || this.isLeaving) && this.view.layouts.length > 0;
    if (this.#mistake?.log !== this.view.log.id) this.#mistake = undefined;
    this.changes.announce();
  }
}

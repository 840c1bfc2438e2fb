import { compareAccessPoints, type AccessPoint, type Address } from '../../protocol/access-point.js';
import { encodeDatagram, parseDatagram, type Datagram } from '../../protocol/datagrams.js';
import type { LogEntry } from '../../protocol/membership-log.js';
import { Emitter } from '../../runtime/emitter.js';
import type { Clock } from '../../runtime/clock.js';
import type { Random } from '../../runtime/random.js';
import type { Group, Network } from '../../transport/network.js';
import { BroadcastChain } from './broadcast-chain.js';
import type { Gossip } from './gossip.js';
import type { Liveness } from '../state/liveness.js';
import { Penalty } from './penalty.js';
import type { Reachability } from './reachability.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { ViewStore } from '../state/view-store.js';

/** Everyone hears a datagram at once, so the swaps that it prompts are spread over this long for each member. */
const SWAP_SPREAD_MS = 2;
const SWAPS_WAITING = 64;

export interface MulticastParts {
  cluster: string;
  localNode: LocalNode<'isReplica' | 'coordinates' | 'isMember'>;
  viewStore: ViewStore;
  gossip: Gossip;
  liveness: Liveness;
  reachability: Reachability;
  clock: Clock;
  random: Random;
}

/** Sends this node's membership datagrams to the group, and acts on those that it hears. They name nodes by address. */
export class Multicast {
  readonly penalty = new Penalty();
  /** Announces a node that asks for the cluster. */
  readonly asked = new Emitter<{ node: AccessPoint; attempt: string }>();
  /** Announces a member whose broadcast was heard while this node is outside. */
  readonly overheard = new Emitter<AccessPoint>();
  readonly #chain: BroadcastChain;
  readonly #swapsWaiting = new Set<AccessPoint>();
  #group: Group | undefined;

  constructor(private readonly parts: MulticastParts) {
    const { localNode, viewStore, clock, random } = parts;
    this.#chain = new BroadcastChain(
      localNode.address,
      clock,
      () => this.#senders(),
      (next) => {
        const entries = random.float() < this.penalty.confidence ? viewStore.latest : [];
        this.#send({ ...this.#about(entries), type: 'MEMBERSHIP', next, more: false });
      },
    );
  }

  get isOpen(): boolean {
    return this.#group !== undefined;
  }

  async open(network: Network, group: Address): Promise<void> {
    this.#group = await network.joinGroup(group, (bytes) => this.#receive(bytes));
    this.#chain.heard(undefined);
  }

  async close(): Promise<void> {
    this.#chain.stop();
    const group = this.#group;
    this.#group = undefined;
    await group?.close();
  }

  /**
   * Asks for the cluster. Nobody records the asker yet, since its counter and its right to the address depend on the
   * answers.
   */
  ask(counter: number, attempt: number): void {
    this.#send({ ...this.#about([]), type: 'JOIN', counter, attempt });
  }

  /** Tells everyone of this node's new entry. A founder begins the chain, by which other founders find it. */
  announce(entry: LogEntry): void {
    const about = { ...this.#about([entry]), counter: entry.counter };
    this.#send(entry.counter % 2 === 0 ? { ...about, type: 'JOIN', attempt: 0 } : { ...about, type: 'LEAVE' });
    if (this.isOpen && this.parts.viewStore.view.log.entries.size === 1)
      this.#chain.heard(this.parts.localNode.address);
  }

  #senders(): AccessPoint[] {
    const { isMember, view } = this.parts.localNode;
    const up = isMember ? view.log.members.filter(({ node }) => this.parts.liveness.isUp(node)) : [];
    const senders = up.map((entry) => view.addresses.addressOfEntry(entry));
    // The log is in the order of the names, which is that of the addresses until one changes.
    return view.addresses.moves.length === 0 ? senders : [...new Set(senders)].sort(compareAccessPoints);
  }

  #about(entries: LogEntry[]): Pick<Datagram, 'sender' | 'view' | 'fence' | 'entries'> {
    const { view, address } = this.parts.localNode;
    return { sender: address, view: view.digest, fence: view.fence, entries };
  }

  #send(datagram: Datagram): void {
    for (const bytes of encodeDatagram(this.parts.cluster, datagram)) this.#group?.send(bytes);
  }

  #receive(bytes: Buffer): void {
    const datagram = parseDatagram(this.parts.cluster, bytes);
    const { address, view, isReplica, coordinates } = this.parts.localNode;
    if (!datagram || !this.isOpen || datagram.sender === address) return;
    const { sender, entries } = datagram;
    if (this.parts.reachability.isOutOfScope(sender)) return;
    if (!isReplica && !coordinates) {
      if (datagram.type === 'MEMBERSHIP') this.overheard.announce(sender);
      return;
    }
    if (datagram.type === 'JOIN' && entries.length === 0) {
      return this.asked.announce({ node: sender, attempt: `${datagram.counter} ${datagram.attempt}` });
    }

    const news = view.log.news(entries);
    if (datagram.type === 'MEMBERSHIP' && view.addresses.nameAt(sender)) {
      this.penalty.heard(news.length, !datagram.more);
      this.#chain.heard(datagram.next);
    }
    // A sender with another fence has layouts that this node lacks, so its entries are taken only by a swap of views.
    // With the entries alone, this node could propose and settle a layout without the data of those layouts.
    const taken =
      datagram.fence === view.fence ? this.parts.viewStore.update((own) => own.withEntries(news)) : Promise.resolve();
    taken.then(() => this.#swapIfDifferent(datagram)).catch(() => {});
  }

  #swapIfDifferent({ sender, view }: Datagram): void {
    const waiting = this.#swapsWaiting;
    if (view === this.parts.viewStore.view.digest || waiting.has(sender) || waiting.size >= SWAPS_WAITING) return;
    waiting.add(sender);
    this.parts.clock.after(
      this.parts.random.float() * SWAP_SPREAD_MS * this.parts.viewStore.view.log.members.length,
      () => {
        waiting.delete(sender);
        const { viewStore, gossip } = this.parts;
        if (view !== viewStore.view.digest) gossip.swapSoon(gossip.contactAt(sender));
      },
    );
  }
}

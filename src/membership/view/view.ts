import { hash } from 'node:crypto';
import { namesAnyStore } from '../../protocol/cluster-token.js';
import type { LogEntry } from '../../protocol/membership-log.js';
import { PARTITIONS } from '../../ring/partition.js';
import { AddressBook, type Move } from './address-book.js';
import { Layout } from './layout.js';
import { isMet, quorumOf, type Placement } from './quorum.js';

export interface ActiveLayout {
  readonly layout: Layout;
  readonly settled: boolean;
  /** The store ids that have drained for it. They are forgotten once it is settled. */
  readonly drained: ReadonlySet<string>;
}

/** The lowest level at which this version runs. A view that was stored at a lower one is raised when it is loaded. */
export const LOWEST_LEVEL = 2;

const NOBODY: ReadonlySet<string> = new Set();
const digestOf = (text: string): number => parseInt(hash('sha256', text, 'hex').slice(0, 12), 16);
const sorted = (ids: Iterable<string>): string => [...ids].sort().join();

/**
 * What a node knows of the cluster. The log says who should be in; the active layouts say where the data is. Views are
 * immutable and merge by union, so any order of swaps ends in the same view. A change of nothing returns `this`.
 */
export class View {
  static readonly EMPTY: View = new this(Layout.EMPTY, [], NOBODY);

  readonly layouts: readonly ActiveLayout[];
  /** A digest of what two nodes must agree on to work together: the active layouts, the lost ids and the level. */
  readonly fence: number;
  readonly digest: number;
  /** The layout above all others, if there is one. */
  readonly top: ActiveLayout | undefined;
  /** It is no part of the fence, since no quorum depends on where a store serves. */
  readonly addresses: AddressBook;
  readonly #placements: (Placement | undefined)[] = [];
  readonly #distinctPlacements = new Map<string, Placement>();
  #knownStores: ReadonlySet<string> | undefined;

  constructor(
    readonly log: Layout,
    layouts: readonly ActiveLayout[],
    readonly lost: ReadonlySet<string>,
    /** Every store that the view names supports the features of this level. It merges by maximum. */
    readonly level: number = LOWEST_LEVEL,
    moves: readonly Move[] = [],
  ) {
    this.layouts = prune(layouts).sort((a, b) => (a.layout.id < b.layout.id ? -1 : 1));
    this.top = this.layouts.find((a) => this.layouts.every((b) => a === b || b.layout.isBelow(a.layout)));
    this.fence = digestOf(`${this.layouts.map(({ layout }) => layout.id).join()}/${sorted(lost)}/${level}`);
    const marks = this.layouts.map(({ settled, drained }) => (settled ? 'settled' : sorted(drained)));
    this.addresses = new AddressBook(
      log,
      this.layouts.map(({ layout }) => layout),
      moves,
    );
    const movesPart = this.addresses.moves.map(({ storeId, address, number }) => `/${storeId} ${address} ${number}`);
    this.digest = digestOf(`${this.fence}/${log.id}/${marks.join('/')}${movesPart.join('')}`);
  }

  /**
   * Makes a cluster of one. It forgets other nodes, so that on meeting them neither side's layout is below the other's.
   */
  static founded(founder: LogEntry, lost: ReadonlySet<string>, level: number): View {
    const layout = Layout.of([founder]);
    return new View(layout, [{ layout, settled: true, drained: NOBODY }], lost, level);
  }

  /** A view is settled when it has one active layout, which equals the log. */
  get settled(): boolean {
    return this.layouts.length === 1 && this.top!.layout.id === this.log.id;
  }

  merge(other: View): View {
    if (other.digest === this.digest) return this;
    const log = this.log.with(other.log.entries.values());
    const level = Math.max(this.level, other.level);
    const layouts = [...this.layouts, ...other.layouts];
    return this.#become(log, layouts, union(this.lost, other.lost), level, other.addresses.moves);
  }

  withMoves(moves: readonly Move[]): View {
    return this.#become(this.log, this.layouts, this.lost, this.level, moves);
  }

  withLevel(level: number): View {
    return this.#become(this.log, this.layouts, this.lost, Math.max(this.level, level));
  }

  withEntries(entries: Iterable<LogEntry>, lost: Iterable<string> = []): View {
    return this.#become(this.log.with(entries), this.layouts, union(this.lost, lost));
  }

  /** Whether the log differs from every layout and could be one. With no layout there is nothing to drain from. */
  get canPropose(): boolean {
    const { log, layouts } = this;
    return log.members.length > 0 && layouts.length > 0 && !layouts.some(({ layout }) => layout.id === log.id);
  }

  propose(): View {
    return this.canPropose ? this.#mark({ layout: this.log, settled: false, drained: NOBODY }) : this;
  }

  markDrained(layout: Layout, storeId: string): View {
    return this.#mark({ layout, settled: false, drained: new Set([storeId]) });
  }

  /**
   * Settles each layout for which, in every partition of every active layout below it, a quorum has drained. Partitions
   * that stay where they are count too, since their drain marks bring news of layouts that other nodes have settled.
   */
  settle(): View {
    // Most layouts are overtaken before anyone drains for them, and working out a ring for each would be wasted.
    const begun = this.layouts.filter(({ settled, drained }) => !settled && drained.size + this.lost.size > 0);
    const ready = begun.find((active) => this.undrained(active).next().done);
    return ready ? this.#mark({ ...ready, settled: true }).settle() : this;
  }

  /** Yields, for each quorum that keeps a layout from settling, the replicas yet to drain and how many of them must. */
  *undrained({ layout, drained }: ActiveLayout): Generator<{ replicas: LogEntry[]; needed: number }> {
    for (const { layout: older } of this.layouts) {
      if (!older.isBelow(layout) || older.members.every(({ storeId }) => drained.has(storeId))) continue;
      for (const set of older.replicaSets) {
        const quorum = quorumOf(set, this.lost);
        if (isMet(quorum, ({ storeId }) => drained.has(storeId))) continue;
        const replicas = quorum.replicas.filter(({ storeId }) => !drained.has(storeId));
        yield { replicas, needed: quorum.needed - (quorum.replicas.length - replicas.length) };
      }
    }
  }

  /** The id of every store that the view mentions, be it in, out or lost. */
  get knownStores(): ReadonlySet<string> {
    return (this.#knownStores ??= new Set(
      [this.log, ...this.layouts.map(({ layout }) => layout)]
        .flatMap(({ entries }) => [...entries.values()].map(({ storeId }) => storeId))
        .concat(...this.lost),
    ));
  }

  /** Whether a client's token is one of this cluster. A node that founds another may have given up a store of the old one. */
  isNamedBy(token: string): boolean {
    return namesAnyStore(token, (storeId) => this.knownStores.has(storeId) && !this.lost.has(storeId));
  }

  /** Whether a store is a replica in some active layout, and not lost. */
  names(storeId: string): boolean {
    return !this.lost.has(storeId) && this.layouts.some(({ layout }) => layout.names(storeId));
  }

  /**
   * The entries of the log's members, and of the stores that an active layout names and that are not lost. One may
   * repeat.
   */
  namedEntries(): LogEntry[] {
    const named = this.layouts.flatMap(({ layout }) => layout.members.filter(({ storeId }) => !this.lost.has(storeId)));
    return [...this.log.members, ...named];
  }

  /** The access points of the named entries. */
  participants(): string[] {
    return [...new Set(this.namedEntries().map(({ node }) => node))];
  }

  placement(partition: number): Placement {
    if (this.#placements.length === 0) this.#placements.length = PARTITIONS;
    return (this.#placements[partition] ??= this.#place(partition));
  }

  /** Whether a store is one of the partition's replicas in some active layout. */
  places(partition: number, storeId: string): boolean {
    return this.placement(partition).quorums.some(({ replicas }) => replicas.some((one) => one.storeId === storeId));
  }

  /** Partitions with the same replicas share a placement, which keeps it in the processor's cache. */
  #place(partition: number): Placement {
    const name = this.layouts.map(({ layout }) => layout.ring.replicas(partition).join()).join('/');
    let placement = this.#distinctPlacements.get(name);
    if (!placement) {
      const quorums = this.layouts.map(({ layout }) => quorumOf(layout.replicas(partition), this.lost));
      const nodes = [...new Set(quorums.flatMap(({ replicas }) => replicas.map(({ node }) => node)))].sort();
      this.#distinctPlacements.set(name, (placement = { quorums, nodes }));
    }
    return placement;
  }

  #mark(mark: ActiveLayout): View {
    return this.#become(this.log, [...this.layouts, mark], this.lost);
  }

  #become(
    log: Layout,
    layouts: readonly ActiveLayout[],
    lost: ReadonlySet<string>,
    level = this.level,
    moves: readonly Move[] = [],
  ): View {
    const view = new View(log, layouts, lost, level, [...this.addresses.moves, ...moves]);
    return view.digest === this.digest ? this : view;
  }
}

/** Unites the marks of equal layouts, then keeps the highest settled layouts and those above them. */
function prune(layouts: readonly ActiveLayout[]): ActiveLayout[] {
  const byId = new Map<string, ActiveLayout>();
  for (const active of layouts) {
    const twin = byId.get(active.layout.id) ?? active;
    const settled = twin.settled || active.settled;
    byId.set(active.layout.id, { ...twin, settled, drained: settled ? NOBODY : union(twin.drained, active.drained) });
  }
  const all = [...byId.values()];
  const settled = all.filter((active) => active.settled);
  const highest = settled.filter((a) => !settled.some((b) => a.layout.isBelow(b.layout)));
  return all.filter((active) => highest.some((base) => base === active || base.layout.isBelow(active.layout)));
}

function union(set: ReadonlySet<string>, more: Iterable<string>): ReadonlySet<string> {
  return set === more ? set : new Set([...set, ...more]);
}

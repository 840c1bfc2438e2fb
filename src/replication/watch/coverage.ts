import type { LocalNode } from '../../membership/state/local-node-state.js';
import { isMet, quorumOf, type Quorum } from '../../membership/view/quorum.js';
import type { View } from '../../membership/view/view.js';
import type { NodeName } from '../../protocol/node-name.js';
import type { Stamp } from '../../protocol/record.js';
import type { WatchedRange } from '../../protocol/watch.js';
import { partitionOf } from '../../ring/partition.js';
import type { HintLink, Subscriber } from './hint-link.js';
import { nameOfRange, type KeyName, type RangeName } from './ranges.js';

const quorumsOfAllKeys = new WeakMap<View, Quorum[]>();

export interface CoverageParts {
  readonly localNode: LocalNode;
  linkTo(node: NodeName): HintLink;
}

export interface CoverageListener {
  /** A link has come or gone. If it `wasSilent`, its replica has been waited for already. */
  coverageChanged(wasSilent: boolean): void;
  hinted(key: KeyName, stamp: Stamp): void;
}

/** The subscriptions of one range. Every write is on a quorum, so hints from a quorum of each partition miss none. */
export class Coverage implements Subscriber {
  readonly name: RangeName;
  readonly #partition: number | undefined;
  #links: HintLink[] = [];
  /** The store id behind each link that is up. */
  readonly #hearing = new Map<HintLink, string>();
  /** The links that have been up ever since the last `restart`. */
  #unbroken: HintLink[] = [];

  constructor(
    range: WatchedRange,
    private readonly parts: CoverageParts,
    private readonly listener: CoverageListener,
  ) {
    this.name = nameOfRange(range);
    this.#partition = range.isPrefix ? undefined : partitionOf(range.key);
  }

  /** Whether a write from now on would bring a hint. */
  get isWhole(): boolean {
    return this.#covers([...this.#hearing.keys()]);
  }

  /** Whether every write since the last `restart` has. */
  get isUnbroken(): boolean {
    return this.#covers(this.#unbroken);
  }

  /** Whether a link that works has yet to subscribe. It sends a thousand ranges at a time, and each call has a timeout. */
  get isPending(): boolean {
    return this.#links.some((link) => !this.#hearing.has(link) && link.problem === undefined);
  }

  get problems(): string[] {
    return this.#links.flatMap((link) => (this.#hearing.has(link) ? [] : (link.problem ?? [])));
  }

  restart(): void {
    this.#unbroken = [...this.#hearing.keys()];
  }

  /** Subscribes at the replicas of the present view. What they took under another view may have gone unheard. */
  place(): void {
    const { view } = this.parts.localNode;
    const nodes = this.#partition === undefined ? view.participants() : view.placement(this.#partition).nodes;
    this.#use(nodes.map((node) => this.parts.linkTo(node)));
    this.#unbroken = [];
    this.listener.coverageChanged(false);
  }

  close(): void {
    this.#use([]);
  }

  linked(link: HintLink, storeId: string): void {
    this.#hearing.set(link, storeId);
    this.listener.coverageChanged(false);
  }

  unlinked(link: HintLink, wasSilent: boolean): void {
    if (!this.#hearing.delete(link)) return;
    this.#unbroken = this.#unbroken.filter((other) => other !== link);
    this.listener.coverageChanged(wasSilent);
  }

  hinted(key: KeyName, stamp: Stamp): void {
    this.listener.hinted(key, stamp);
  }

  #use(links: HintLink[]): void {
    for (const link of this.#links) {
      if (links.includes(link)) continue;
      link.remove(this);
      this.#hearing.delete(link);
    }
    for (const link of links) if (!this.#links.includes(link)) link.add(this);
    this.#links = links;
  }

  #covers(links: HintLink[]): boolean {
    const { view } = this.parts.localNode;
    const storeIds = new Set(links.map((link) => this.#hearing.get(link)));
    const quorums = this.#partition === undefined ? allQuorums(view) : view.placement(this.#partition).quorums;
    return links.length > 0 && quorums.every((quorum) => isMet(quorum, ({ storeId }) => storeIds.has(storeId)));
  }
}

function allQuorums(view: View): Quorum[] {
  let quorums = quorumsOfAllKeys.get(view);
  quorums ??= view.layouts.flatMap(({ layout }) => layout.replicaSets.map((set) => quorumOf(set, view.lost)));
  quorumsOfAllKeys.set(view, quorums);
  return quorums;
}

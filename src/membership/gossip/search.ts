import type { LogEntry } from '../../protocol/membership-log.js';
import { whoeverIsAt } from '../../protocol/node-name.js';
import { pick, sample, type Random } from '../../runtime/random.js';
import type { Worker } from '../../runtime/scheduler.js';
import type { Liveness } from '../state/liveness.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { Gossip } from './gossip.js';

/** While members are missing, one round asks up to this many seeds. */
const SEEDS_AT_ONCE = 8;

export interface SearchParts {
  seeds: () => Promise<string[]>;
  localNode: LocalNode<'isMember' | 'coordinates' | 'isSound' | 'diskProblem'>;
  liveness: Liveness;
  gossip: Gossip;
  random: Random;
}

/** Swaps views with nodes that the probes do not reach. */
export class Search implements Worker {
  readonly name = 'search';
  readonly intervalMs = 5000;

  constructor(private readonly parts: SearchParts) {}

  async run(): Promise<void> {
    const { localNode, gossip } = this.parts;
    const addresses = localNode.coordinates ? this.#unknownAmong(await this.parts.seeds()) : this.#informant();
    await Promise.all(addresses.map((address) => gossip.swap(whoeverIsAt(address)).catch(() => {})));
  }

  /** Without multicast, this is how clusters that formed apart find each other, and members that have all moved. */
  #unknownAmong(seeds: string[]): string[] {
    const { localNode, liveness, random } = this.parts;
    const { view, isMember, address } = localNode;
    const { addresses } = view;
    const missesSome = liveness.down().length > 0;
    // Nobody probes a node that has left, so it counts as up. A missing member may have moved to its address.
    const isThere = ({ node }: LogEntry): boolean =>
      liveness.isUp(node) && (!missesSome || view.participants().includes(node));
    const isKnown = (seed: string): boolean => seed === address || addresses.entriesAt(seed).some(isThere);
    // A leaver has to look too: once no layout names it, no member calls to tell it of a move.
    const count = missesSome && addresses.moves.length > 0 ? SEEDS_AT_ONCE : Number(isMember || missesSome);
    return sample(
      random,
      seeds.filter((seed) => !isKnown(seed)),
      count,
    );
  }

  /** The member whose data this node seems to lack may have moved away. Nobody would then call here to say so. */
  #informant(): string[] {
    const { self, view, isSound, diskProblem } = this.parts.localNode;
    const others = isSound && diskProblem ? view.log.members.filter(({ node }) => node !== self) : [];
    const member = pick(this.parts.random, others);
    return member ? [view.addresses.addressOfEntry(member)] : [];
  }
}

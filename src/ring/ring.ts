// Consistent hashing. A keyspace (keyspace.ts) says which part of a key is hashed, and the hash picks one of 4,096
// partitions (partition.ts). Each member puts tokens on the ring. A partition belongs to the node of the next token,
// and its replicas are that node and the next two distinct ones, in other zones where there are any. Nodes and clients
// compute the same ring from the list of members. zone-warnings.ts says where the zones fall short.
import { hash } from 'node:crypto';
import { PARTITIONS } from './partition.js';

export const REPLICAS = 3;
export const DEFAULT_TOKENS = 128;

export interface RingMember {
  readonly node: string;
  readonly tokens: number;
  /** A member without a zone is a zone of its own. */
  readonly zone?: string | null;
}

/** Equal lists of members give equal rings. */
export function isSameRing(a: readonly RingMember[], b: readonly RingMember[]): boolean {
  const describe = ({ node, tokens, zone }: RingMember): string => `${node} ${tokens} ${zone ?? ''}`;
  return a.map(describe).join() === b.map(describe).join();
}

interface Token {
  /** The position is the first 48 bits of a SHA-256, which a double holds exactly. Names break ties. */
  readonly position: number;
  readonly node: string;
}

const PARTITION_WIDTH = 2 ** 48 / PARTITIONS;
/** A join builds several rings that differ by one node, and hashing is most of the cost. */
const tokenCache = new Map<string, Token[]>();
const CACHED_MEMBERS = 1024;

function tokensOf({ node, tokens }: RingMember): Token[] {
  const name = `${node} ${tokens}`;
  let known = tokenCache.get(name);
  if (!known) {
    known = Array.from({ length: tokens }, (_, i) => ({
      position: parseInt(hash('sha256', i === 0 ? node : `${node}#${i}`, 'hex').slice(0, 12), 16),
      node,
    }));
    if (tokenCache.size >= CACHED_MEMBERS) tokenCache.clear();
    tokenCache.set(name, known);
  }
  return known;
}

/** The members' tokens in one sorted array. Immutable. */
export class Ring {
  readonly zoneCount: number;
  readonly #tokens: Token[];
  /** For each partition, this has the first token at or after its end. */
  readonly #owners = new Uint32Array(PARTITIONS);
  /** The key is the token that owns the partition. */
  readonly #replicas = new Map<number, readonly string[]>();
  readonly #partitions = new Map<string, readonly number[]>();
  readonly #zones: ReadonlyMap<string, string>;

  constructor(readonly members: readonly RingMember[]) {
    this.#zones = new Map(members.flatMap(({ node, zone }) => (zone ? [[node, zone]] : [])));
    this.zoneCount = this.countZones(members.map(({ node }) => node));
    this.#tokens = members.flatMap(tokensOf).sort((a, b) => a.position - b.position || (a.node < b.node ? -1 : 1));
    for (let partition = 0, at = 0; partition < PARTITIONS; partition++) {
      while (at < this.#tokens.length && this.#tokens[at]!.position < (partition + 1) * PARTITION_WIDTH) at++;
      this.#owners[partition] = at < this.#tokens.length ? at : 0;
    }
  }

  /** A node without a zone goes by its own name, which no zone can have. */
  zoneOf(node: string): string {
    return this.#zones.get(node) ?? node;
  }

  countZones(nodes: readonly string[]): number {
    return new Set(nodes.map((node) => this.zoneOf(node))).size;
  }

  /** The first three nodes of the walk, spread over the zones. Partitions of one token share one array. */
  replicas(partition: number): readonly string[] {
    const owner = this.#owners[partition]!;
    let replicas = this.#replicas.get(owner);
    if (!replicas) this.#replicas.set(owner, (replicas = this.#first(owner)));
    return replicas;
  }

  /** The partitions of which the node is a replica, ascending. */
  partitionsOf(node: string): readonly number[] {
    let partitions = this.#partitions.get(node);
    if (!partitions) {
      partitions = [...this.#owners.keys()].filter((partition) => this.replicas(partition).includes(node));
      this.#partitions.set(node, partitions);
    }
    return partitions;
  }

  /** Returns each distinct set of replicas once. */
  replicaSets(): (readonly string[])[] {
    const sets = new Map<string, readonly string[]>();
    for (const owner of new Set(this.#owners)) {
      const nodes = this.#first(owner).sort();
      sets.set(nodes.join(), nodes);
    }
    return [...sets.values()];
  }

  /** Every member once, in ring order from the partition's owner. */
  *walk(partition: number): Generator<string> {
    const seen = new Set<string>();
    for (let at = this.#owners[partition]!; seen.size < this.members.length; at++) {
      const { node } = this.#tokens[at % this.#tokens.length]!;
      if (!seen.has(node)) yield node;
      seen.add(node);
    }
  }

  /**
   * Orders candidates for further copies, given the nodes that hold one. The next is always the first candidate whose
   * zone has the fewest copies. Without zones that leaves the order as it is.
   */
  *spread(candidates: Iterable<string>, holders: readonly string[] = []): Generator<string, undefined> {
    const copies = new Map<string, number>();
    const countCopy = (node: string): number => {
      const before = copies.get(this.zoneOf(node)) ?? 0;
      copies.set(this.zoneOf(node), before + 1);
      return before;
    };
    holders.forEach(countCopy);
    const passedOver: { node: string; before: number }[] = [];
    for (const node of candidates) {
      const before = countCopy(node);
      if (before === 0) yield node;
      else passedOver.push({ node, before });
    }
    for (const { node } of passedOver.sort((a, b) => a.before - b.before)) yield node;
  }

  /** The other nodes on either side of a member's first token. */
  neighbours(node: string): { previous: string; next: string } | undefined {
    const member = this.members.find((candidate) => candidate.node === node);
    if (!member || this.members.length < 2) return undefined;
    const { position } = tokensOf(member)[0]!;
    const others = this.#tokens.filter((token) => token.node !== node);
    const after = others.findIndex((token) => token.position >= position);
    return { previous: others.at(Math.max(after, 0) - 1)!.node, next: others[Math.max(after, 0)]!.node };
  }

  /**
   * Takes a node from each zone as the walk reaches it. With fewer zones than replicas, the first nodes that were
   * passed over make up the number, so that a partition whose three nodes already span both zones stays where it is.
   */
  #first(from: number): string[] {
    const wanted = Math.min(REPLICAS, this.members.length);
    const wantedZones = Math.min(wanted, this.zoneCount);
    const [nodes, zones, passedOver]: [string[], string[], string[]] = [[], [], []];
    for (let at = from; nodes.length + passedOver.length < wanted; at++) {
      const { node } = this.#tokens[at % this.#tokens.length]!;
      const zone = this.zoneOf(node);
      if (!zones.includes(zone)) {
        zones.push(zone);
        nodes.push(node);
      } else if (passedOver.length < wanted - wantedZones && !nodes.includes(node) && !passedOver.includes(node)) {
        passedOver.push(node);
      }
    }
    return nodes.concat(passedOver);
  }
}

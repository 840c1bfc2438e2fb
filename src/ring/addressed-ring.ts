import { isSameRing, Ring, type RingMember } from './ring.js';

/** A member as reports show it. `node` is its address, and `name` places it on the ring if the two differ. */
type ReportedMember = RingMember & { readonly name?: string };

export function ringMembersOf(members: readonly ReportedMember[]): RingMember[] {
  return members.map(({ node, name = node, tokens, zone }) => ({ node: name, tokens, zone }));
}

/** The ring as a client uses it: members are placed by their names, and found at their addresses. */
export class AddressedRing {
  readonly #ring: Ring;
  readonly #addresses: Map<string, string>;
  readonly #memberAddresses: Set<string>;
  readonly #replicas = new Map<readonly string[], readonly string[]>();

  constructor(private readonly members: readonly ReportedMember[]) {
    this.#ring = new Ring(ringMembersOf(members));
    this.#addresses = new Map(members.map(({ node, name = node }) => [name, node]));
    this.#memberAddresses = new Set(this.#addresses.values());
  }

  has(address: string): boolean {
    return this.#memberAddresses.has(address);
  }

  isOf(members: readonly ReportedMember[]): boolean {
    return isSameRing(this.members, members) && isSameRing(this.#ring.members, ringMembersOf(members));
  }

  replicas(partition: number): readonly string[] {
    const names = this.#ring.replicas(partition);
    let replicas = this.#replicas.get(names);
    if (!replicas) this.#replicas.set(names, (replicas = names.map((name) => this.#addresses.get(name)!)));
    return replicas;
  }

  *walk(partition: number): Generator<string> {
    for (const name of this.#ring.walk(partition)) yield this.#addresses.get(name)!;
  }
}

import type { NodeName } from '../../protocol/node-name.js';
import { PARTITIONS } from '../../ring/partition.js';
import { quorumOf, type Quorum } from './quorum.js';
import type { View } from './view.js';

export interface Availability {
  /** Every partition that has its quorums keeps them if any so many further nodes fail. It is 0 if some have none. */
  spare: number;
  /** The share of the partitions that lack a quorum. */
  lostShare: number;
}

/** By node, the partitions on which it does not vote. */
export type Abstentions = ReadonlyMap<NodeName, ReadonlySet<number>>;

/** How the quorums of a view stand without these nodes. */
export function availabilityOf(view: View, absent: ReadonlySet<NodeName>, abstentions: Abstentions): Availability {
  if (view.layouts.length === 0) return { spare: 0, lostShare: 1 };
  const leastSpare = (quorums: readonly Quorum[], partition = -1): number => {
    const votes = (node: NodeName): boolean => !absent.has(node) && !abstentions.get(node)?.has(partition);
    const spareOf = ({ replicas, needed }: Quorum): number =>
      replicas.filter(({ node }) => votes(node)).length - needed;
    return quorums.reduce((least, quorum) => Math.min(least, spareOf(quorum)), Infinity);
  };
  let spare = leastSpare(
    view.layouts.flatMap(({ layout }) => layout.replicaSets.map((set) => quorumOf(set, view.lost))),
  );
  if (spare >= 0 && abstentions.size === 0) return { spare, lostShare: 0 };
  let lost = 0;
  for (let partition = 0; partition < PARTITIONS; partition++) {
    const own = leastSpare(view.placement(partition).quorums, partition);
    spare = Math.min(spare, own);
    if (own < 0) lost++;
  }
  return { spare: Math.max(spare, 0), lostShare: lost / PARTITIONS };
}

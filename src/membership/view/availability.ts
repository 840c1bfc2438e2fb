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

/** How the quorums of a view stand without these nodes. */
export function availabilityOf(view: View, absent: ReadonlySet<NodeName>): Availability {
  if (view.layouts.length === 0) return { spare: 0, lostShare: 1 };
  const spareOf = ({ replicas, needed }: Quorum): number =>
    replicas.filter(({ node }) => !absent.has(node)).length - needed;
  const quorums = view.layouts.flatMap(({ layout }) => layout.replicaSets.map((set) => quorumOf(set, view.lost)));
  const spare = quorums.reduce((least, quorum) => Math.min(least, spareOf(quorum)), Infinity);
  if (spare >= 0) return { spare, lostShare: 0 };
  let lost = 0;
  for (let partition = 0; partition < PARTITIONS; partition++) {
    if (view.placement(partition).quorums.some((quorum) => spareOf(quorum) < 0)) lost++;
  }
  return { spare: 0, lostShare: lost / PARTITIONS };
}

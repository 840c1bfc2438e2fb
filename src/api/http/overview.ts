import type { AccessPoint } from '../../protocol/access-point.js';
import type { ListedBackup } from '../../protocol/backup-reports.js';
import type { MovementReport, NodeReport } from '../../protocol/reports.js';
import { PARTITIONS } from '../../ring/partition.js';
import { ringMembersOf } from '../../ring/addressed-ring.js';
import { isSameRing, Ring, type RingMember } from '../../ring/ring.js';
import type { ClusterControl } from '../operations/operations.js';

const BACKUPS_SHOWN = 100;

interface Placement {
  /** The fractions of all partitions of which a member is the owner, and any replica. */
  shares: { node: AccessPoint; owns: number; holds: number }[];
  /** For each partition, its owner's place in `shares`. Empty without members. */
  owners: number[];
}

/** Returns the function that gathers what the status page shows. Placement is computed once per set of members. */
export function overviewOf(): (
  cluster: ClusterControl,
) => Placement & { report: NodeReport; movement: MovementReport } {
  let known: { members: RingMember[]; placement: Placement } | undefined;
  return (cluster) => {
    const report = cluster.report();
    const members = ringMembersOf(report.members);
    if (!known || !isSameRing(known.members, members)) known = { members, placement: placementOf(members) };
    const shares = known.placement.shares.map((share, place) => ({ ...share, node: report.members[place]!.node }));
    return { report, movement: cluster.movement(), ...known.placement, shares };
  };
}

/** The backups that most need a look come first, and then the newest. */
export function backupsOverviewOf(all: readonly ListedBackup[]): { total: number; shown: ListedBackup[] } {
  const urgency = ({ copies, degree }: ListedBackup): number =>
    copies === 0 ? 2 : Number((copies ?? degree) < degree);
  const sorted = all.toSorted((a, b) => urgency(b) - urgency(a) || (b.madeAt ?? 0) - (a.madeAt ?? 0));
  return { total: all.length, shown: sorted.slice(0, BACKUPS_SHOWN) };
}

function placementOf(members: readonly RingMember[]): Placement {
  const ring = new Ring(members);
  const placeOf = new Map(members.map(({ node }, place) => [node, place]));
  const shares = members.map(({ node }) => ({ node, owns: 0, holds: 0 }));
  const owners: number[] = [];
  for (let partition = 0; partition < PARTITIONS; partition++) {
    ring.replicas(partition).forEach((node, rank) => {
      const place = placeOf.get(node)!;
      shares[place]!.holds += 1 / PARTITIONS;
      if (rank > 0) return;
      shares[place]!.owns += 1 / PARTITIONS;
      owners.push(place);
    });
  }
  return { shares, owners };
}

import { join } from 'node:path';
import type { Membership } from '../membership/membership.js';
import type { Replication } from '../replication/replication.js';
import type { Scheduler } from '../runtime/scheduler.js';
import type { Calls } from '../transport/method.js';
import { TableCheck } from '../users/table-check.js';
import { TableFile } from '../users/table-file.js';
import { TableGossip } from '../users/table-gossip.js';
import { Users } from '../users/users.js';
import type { Environment } from './environment.js';

interface UserServiceParts extends Environment {
  folder: string;
  accessLeaseMs: number | undefined;
  membership: Membership;
  replication: Pick<Replication, 'decommission'>;
  calls: Calls;
  scheduler: Scheduler;
}

/** Loads the user table, and ties it to the network and to joining, merging and leaving. */
export async function startUsers(
  parts: UserServiceParts,
): Promise<{ file: TableFile; gossip: TableGossip; check: TableCheck; users: Users }> {
  const { folder, membership, replication, calls, scheduler, clock, random, network, disk, logger } = parts;
  const { localNode, liveness, levels } = membership;
  const file = await TableFile.open(disk, join(folder, 'users'));
  const gossip = new TableGossip({ localNode, liveness, file, calls, clock, random });

  const isGuarded = (): boolean => parts.certificate !== undefined || file.table.users.length > 0;
  const check = new TableCheck({ localNode, liveness, gossip, isGuarded, leaseMs: parts.accessLeaseMs, clock });

  const wake = scheduler.add(gossip);
  scheduler.add(check);
  // Where a split heals, the other side may have users that this one lacks.
  liveness.changes.listen(({ up }) => up && wake());
  membership.join.preparations.push((members) => gossip.fetchFrom(members));
  membership.gossip.preparations.push((from) => gossip.fetchBeforeMerge(from));
  membership.mergeGuard.holdings.push(() => file.table.users.length > 0);
  membership.affiliation.forgettings.push(() => gossip.forget());
  replication.decommission.handOvers.push(() => gossip.handOver());
  network.enforce?.({
    admitsStrangers: () => file.table.users.length > 0,
    isRevoked: (keyHash) => file.table.isRevoked(keyHash),
    onChange: (listener) => file.changes.listen(listener),
  });
  return { file, gossip, check, users: new Users({ localNode, levels, file, gossip, random, logger }) };
}

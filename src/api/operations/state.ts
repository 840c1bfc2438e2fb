import type { NodeReport } from '../../protocol/reports.js';
import { counted } from '../../runtime/text.js';
import type { ClusterControl } from './operations.js';

export type BackupStateSource = () => Promise<unknown>;

/** A node's state as every door gives it. */
export async function stateOf(
  cluster: Pick<ClusterControl, 'report'>,
  backupState: BackupStateSource | undefined,
): Promise<NodeReport & { backup: unknown }> {
  const backup = await backupState?.();
  return { ...withBackupTrouble(cluster.report()), backup };
}

/** The node's own report leaves this out of its `problem`, because a node goes on serving when a backup is lost. */
function withBackupTrouble(report: NodeReport): NodeReport {
  const { belowDegree = 0, unrestorable = 0 } = report.backups ?? {};
  const lost =
    unrestorable > 0
      ? `${counted(unrestorable, 'backup')} cannot be restored, as some chunks have no copy within reach; "backups" ` +
        'shows which. Start the nodes that are down, or back up again.'
      : null;
  const thin =
    belowDegree > unrestorable
      ? `Copies are missing of ${counted(belowDegree - unrestorable, 'backup')}; "backups" shows which. If that lasts, ` +
        'start or evict the nodes that are down, join another, or raise a limit with reclaim.'
      : null;
  const warnings = [...(report.warnings ?? []), report.problem && lost, thin].filter((text) => text !== null);
  return { ...report, problem: report.problem ?? lost, warnings };
}

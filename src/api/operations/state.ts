import type { NodeReport } from '../../protocol/reports.js';
import type { ClusterControl } from './operations.js';

export type BackupStateSource = () => Promise<unknown>;

/** A node's state as every port gives it. */
export async function stateOf(
  cluster: Pick<ClusterControl, 'report'>,
  backupState: BackupStateSource | undefined,
): Promise<NodeReport & { backup: unknown }> {
  const backup = await backupState?.();
  return { ...withFindings(cluster.report()), backup };
}

/** A script that looks only at `problem` and `warnings` must not take a cluster in trouble for sound. */
function withFindings(report: NodeReport): NodeReport {
  const findings = report.health.findings.filter(({ condition }) => condition !== 'outside');
  const problem = report.problem ?? findings.find(({ status }) => status === 'failing')?.message ?? null;
  const others = findings.map(({ message }) => message).filter((message) => message !== problem);
  return { ...report, problem, warnings: [...report.warnings, ...others] };
}

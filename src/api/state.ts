import type { NodeReport } from '../protocol/reports.js';
import type { ClusterControl } from './operations.js';

/** With `summary` it may leave out the lists that grow with the data. */
export type BackupState = (options: { summary: boolean }) => Promise<unknown>;

/** A node's state as every door gives it. */
export async function stateOf(
  cluster: Pick<ClusterControl, 'report'>,
  backupState: BackupState | undefined,
  summary = false,
): Promise<NodeReport & { backup: unknown }> {
  const backup = await backupState?.({ summary });
  return { ...cluster.report(), backup };
}

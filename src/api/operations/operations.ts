import type { BackupOperations } from '../../backup/operations.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import type { ChangeReport, MovementReport, NodeReport, RingReport } from '../../protocol/reports.js';
import type { KeyValues } from '../../replication/key-values.js';
import type { TlsFacts } from '../../transport/network.js';
import type { UserControl } from '../../users/users.js';
import type { WatchControl } from './watching.js';
import type { ObjectOperations, ObjectStorage } from './checked-objects.js';

/** Why a node cannot serve. */
export interface Obstacle {
  code: 'NOT_MEMBER' | 'UNAVAILABLE';
  /** Anybody may be told this. */
  reason: string;
  /** A better reason, which may name a backup or a folder. */
  detail?: string | undefined;
}

/** Membership changes return once they are recorded and announced. Callers who wait for the data poll `movement`. */
export interface ClusterControl {
  /** Takes up to about three seconds to find the cluster; longer if an earlier leave has yet to finish. */
  join(options: { force: boolean }): Promise<ChangeReport>;
  leave(tls?: TlsFacts): Promise<ChangeReport>;
  evict(node: AccessPoint, options: { force: boolean }, tls?: TlsFacts): Promise<ChangeReport>;
  movement(): MovementReport;
  ring(): RingReport;
  report(): NodeReport;
  /** Asks no other node, and costs next to nothing. */
  obstacle(): Obstacle | undefined;
}

/** All that a node can do, for anybody. No port sees these. */
export interface NodeOperations {
  /** The default keyspace. While the node is outside, every method fails with NOT_MEMBER, `redirectFor` too. */
  readonly keys: KeyValues;
  readonly watches: WatchControl;
  readonly cluster: ClusterControl;
  readonly backups: BackupOperations;
  readonly users: UserControl;
  readonly objects: ObjectStorage;
}

/** What every port is a thin layer over: the node's operations, bound by one caller's role and prefixes. */
export interface Operations extends Omit<NodeOperations, 'objects'> {
  readonly objects: ObjectOperations;
  /** Throws what a read or a write of these keys would, so that a request of several steps is refused before the first. */
  permit(role: 'read' | 'write', keys: readonly Buffer[]): void;
  /** Throws unless the node can serve. Anybody may ask, but only a caller who may read the state is told the details. */
  checkHealth(): void;
}

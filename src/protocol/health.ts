// A node's verdict on the cluster. Scripts and alert rules rely on these names: add, never rename.

/** From the best to the worst. */
export const HEALTH_STATUSES = ['healthy', 'degraded', 'failing'] as const;
export type HealthStatus = (typeof HEALTH_STATUSES)[number];

export const CONDITIONS = [
  'outside',
  'node_problem',
  'no_quorum',
  'members_down',
  'rebuilding',
  'disk_full',
  'damage',
  'backups_unrestorable',
  'backups_below_degree',
  'clocks_disagree',
  'certificate_expired',
  'certificate_expiring',
] as const;
export type Condition = (typeof CONDITIONS)[number];

export interface Finding {
  condition: Condition;
  status: Exclude<HealthStatus, 'healthy'>;
  /** The cause and the next step. */
  message: string;
}

export interface HealthReport {
  /** That of the worst finding. */
  status: HealthStatus;
  /** A few words to follow the status, such as "can lose 1 more node". */
  summary: string;
  /** The worst comes first. */
  findings: Finding[];
  /** Whether clients should come to this node. */
  serving: boolean;
  /** Every key stays readable and writable if any so many further nodes fail. */
  failuresTolerated: number;
  /** The share of the keys, from 0 to 1, for which this node reaches no quorum. */
  unavailableShare: number;
  /** The same for writes, which also need room on the disks. */
  unwritableShare: number;
  /** The members' wall clocks are at least this far apart. */
  clockSpreadMs: number;
  /** When this node's certificate ends, in milliseconds since 1970. Null without TLS. */
  certificateExpiresAt: number | null;
}

import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { CONDITIONS, HEALTH_STATUSES } from '../../protocol/health.js';
import type { NodeReport } from '../../protocol/reports.js';
import type { Admission } from '../connection/admission.js';

export interface BackupFigures {
  used: number;
  capacity: number | null;
}

/** The requests at one port since the start. */
export interface RequestTotals {
  api: string;
  count: number;
  errors: number;
  /** For each rising bound in seconds, how many requests took no longer. */
  buckets: [seconds: number, count: number][];
}

/** The buckets span everything from a cached read to a large upload. */
const BUCKET_SECONDS = [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60];

/** A node that is in no cluster has no such figure, and must not drag down that of a cluster beside it. */
const ofCluster =
  (figure: 'failuresTolerated' | 'unavailableShare' | 'unwritableShare') =>
  ({ health }: NodeReport): number | null =>
    health.findings.some(({ condition }) => condition === 'outside') ? null : health[figure];

/** Each gauge has a name, a meaning and a way to read it. A figure that is null is left out. */
const GAUGES: [string, string, (report: NodeReport, backup: BackupFigures) => number | boolean | null][] = [
  ['health_status', '0 healthy, 1 degraded, 2 failing.', ({ health }) => HEALTH_STATUSES.indexOf(health.status)],
  ['serving', '1 while /healthz passes.', ({ health }) => health.serving],
  ['failures_tolerated', 'Further nodes that may fail.', ofCluster('failuresTolerated')],
  ['keys_unavailable_ratio', 'Share of the keys without a quorum.', ofCluster('unavailableShare')],
  ['keys_unwritable_ratio', 'Share of the keys that cannot be written.', ofCluster('unwritableShare')],
  ['clock_spread_seconds', "How far the members' clocks are apart.", ({ health }) => health.clockSpreadMs / 1000],
  [
    'certificate_expiry_timestamp_seconds',
    "When this node's certificate, or its authority, ends.",
    ({ health: { certificateExpiresAt: ms } }) => ms && ms / 1000,
  ],
  ['member', '1 if this node is in the cluster, joining or leaving.', ({ phase }) => phase !== 'outside'],
  ['members', 'Members by the log.', ({ members }) => members.length],
  ['members_up', 'Members that this node takes to be up.', ({ members }) => members.filter(({ up }) => up).length],
  ['settled', '1 if no join or leave is moving data.', ({ settled }) => settled],
  ['keys', 'Keys held by this node.', ({ keys }) => keys],
  ['tombstones', 'Tombstones held by this node.', ({ tombstones }) => tombstones],
  ['upload_records', 'Unfinished S3 uploads and their parts held by this node.', (report) => report.uploadRecords],
  [
    'transaction_records',
    'Intents and decisions of unfinished transactions held by this node.',
    ({ work }) => work.find(({ name }) => name === 'transactions')?.total ?? null,
  ],
  ['internal_records', 'Promises and other bookkeeping held by this node.', (report) => report.internalRecords],
  ['stray_records', 'Records that this node has yet to hand over to their replicas.', ({ strays }) => strays],
  [
    'repair_backlog_partitions',
    'Partitions that the last repair could not bring to every replica.',
    (report) => report.repairBacklog,
  ],
  ['damaged_partitions', 'Partitions and value files with damage that is not yet repaired.', ({ damaged }) => damaged],
  ['horizon_age_seconds', 'Time since the horizon last moved.', ({ horizonAgeMs: ms }) => ms && ms / 1000],
  ['disk_free_bytes', 'Free space on the disk of the data folder.', ({ disk }) => disk.free],
  ['disk_size_bytes', 'Size of the disk of the data folder.', ({ disk }) => disk.total],
  ['disk_full', '1 while the node refuses writes for lack of room.', ({ disk }) => disk.full],
  ['users', 'Users of the cluster.', ({ access }) => access.users],
  ['revoked_certificates', 'Certificates that were revoked.', ({ access }) => access.revokedCertificates],
  ['backup_used_bytes', 'Chunks held by this node.', (_, { used }) => used],
  ['backup_limit_bytes', "This node's limit for chunks.", (_, { capacity }) => capacity],
  [
    'backup_chunks_below_degree',
    "The cluster's chunks with too few copies within reach.",
    ({ backups }) => backups?.chunksBelowDegree ?? null,
  ],
  ['backups_below_degree', 'Backups that have such a chunk.', ({ backups }) => backups?.belowDegree ?? null],
  ['backups_unrestorable', 'Backups that have a chunk with no copy.', ({ backups }) => backups?.unrestorable ?? null],
];

/** The node's figures in the text format of Prometheus. Requests are counted at all of its ports, by the label `door`. */
export class Metrics {
  readonly contentType = Registry.PROMETHEUS_CONTENT_TYPE;
  readonly #lasting = new Registry();
  readonly #durations: Histogram<'door' | 'operation'>;
  readonly #errors: Counter<'door' | 'operation' | 'code'>;

  constructor(
    private readonly backupFigures: () => BackupFigures,
    admission: Pick<Admission, 'observe'>,
  ) {
    const registers = [this.#lasting];
    this.#durations = new Histogram({
      name: 'ringstore_request_duration_seconds',
      help: 'Time from the admission of a request to its answer.',
      labelNames: ['door', 'operation'],
      buckets: BUCKET_SECONDS,
      registers,
    });
    this.#errors = new Counter({
      name: 'ringstore_request_errors_total',
      help: 'Requests that failed. A key that is not there is no failure.',
      labelNames: ['door', 'operation', 'code'],
      registers,
    });
    admission.observe((api, operation, durationMs, code) => {
      this.#durations.observe({ door: api, operation }, durationMs / 1000);
      if (code && code !== 'NOT_FOUND') this.#errors.inc({ door: api, operation, code });
    });
  }

  async requestTotals(): Promise<RequestTotals[]> {
    const apis = new Map<string, RequestTotals>();
    const totalsOf = (api: string): RequestTotals => {
      if (!apis.has(api)) apis.set(api, { api, count: 0, errors: 0, buckets: BUCKET_SECONDS.map((le) => [le, 0]) });
      return apis.get(api)!;
    };
    const [durations, errors] = await Promise.all([this.#durations.get(), this.#errors.get()]);
    for (const { labels, value } of durations.values) {
      const { door: api, le } = labels as { door: string; le?: number | '+Inf' };
      if (le === '+Inf') totalsOf(api).count += value;
      else if (le !== undefined) totalsOf(api).buckets[BUCKET_SECONDS.indexOf(le)]![1] += value;
    }
    for (const { labels, value } of errors.values) totalsOf(String(labels.door)).errors += value;
    return [...apis.values()];
  }

  /** Everything but the requests is read from one report, so the figures of a scrape fit together. */
  scrape(report: NodeReport): Promise<string> {
    const backup = this.backupFigures();
    const present = new Registry();
    const registers = [present];
    for (const [name, help, read] of GAUGES) {
      const figure = read(report, backup);
      if (figure !== null) new Gauge({ name: `ringstore_${name}`, help, registers }).set(Number(figure));
    }
    const conditions = new Gauge({
      name: 'ringstore_health_condition',
      help: '1 while the verdict has a finding of this kind.',
      labelNames: ['condition'],
      registers,
    });
    for (const condition of CONDITIONS) conditions.set({ condition }, 0);
    for (const { condition } of report.health.findings) conditions.set({ condition }, 1);
    new Gauge({ name: 'process_resident_memory_bytes', help: 'Resident memory.', registers }).set(
      process.memoryUsage.rss(),
    );
    const { user, system } = process.cpuUsage();
    new Counter({ name: 'process_cpu_seconds_total', help: 'User and system time.', registers }).inc(
      (user + system) / 1e6,
    );
    new Counter({ name: 'ringstore_failed_logins_total', help: 'Wrong user names or secrets.', registers }).inc(
      report.access.failedLogins,
    );
    const traffic = new Counter({
      name: 'ringstore_peer_bytes_total',
      help: 'Bytes exchanged with other nodes.',
      labelNames: ['direction'],
      registers,
    });
    for (const [direction, bytes] of Object.entries(report.traffic)) traffic.inc({ direction }, bytes);
    return Registry.merge([present, this.#lasting]).metrics();
  }
}

import { backupReportOf, type BackupState } from '../../protocol/backup-reports.js';
import type { AccessReport, LevelReport, MemberReport, NodeReport } from '../../protocol/reports.js';
import { ERROR_CODES } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';
import type { WorkerStatus } from '../../runtime/scheduler.js';
import { table } from '../table.js';
import { backupRows } from './backup-state.js';
import { formatBytes } from './progress.js';
import type { Context } from './context.js';

/** Longer lists are summed up unless --verbose is given. */
const LISTED = 12;
const LABEL_WIDTH = 12;
/** Of --check. A node that does not answer gives the same code as a failing cluster. */
const EXIT_CODES = { healthy: 0, degraded: ERROR_CODES.CONFLICT.exit, failing: ERROR_CODES.UNAVAILABLE.exit };

/** What a LAN backup peer reports in place of a node's state. */
interface PeerReport {
  node: string;
  peer: { id: number; version: string };
}

type Row = readonly [label: string, ...lines: string[]];

export async function state(context: Context): Promise<void> {
  const { verbose = false, json, check } = context.options;
  const report = await context.node.json<(NodeReport | PeerReport) & { backup?: BackupState }>({ verb: 'STATE' });
  const { backup } = report;
  if (json) context.print('', { ...report, backup: backup && backupReportOf(backup) });
  else if ('peer' in report) printRows(context, [...peerRows(report), ...(backup ? backupRows(backup, verbose) : [])]);
  else if (check) printRows(context, healthRows(report));
  else
    printRows(context, [
      ...healthRows(report),
      ...nodeRows(report, verbose),
      ...(backup ? backupRows(backup, verbose) : []),
    ]);
  if (check && 'health' in report) process.exitCode = EXIT_CODES[report.health.status];
}

function printRows(context: Context, rows: Row[]): void {
  const text = rows.flatMap(([label, ...lines]) =>
    lines.map((line, at) => (at === 0 ? label : '').padEnd(LABEL_WIDTH) + line),
  );
  context.print(text.join('\n'), undefined);
}

function healthRows({ health, warnings }: NodeReport): Row[] {
  const { status, summary, findings } = health;
  const advice = warnings.filter((warning) => !findings.some(({ message }) => message === warning));
  return [
    ['health', `${status}: ${summary}`],
    ...findings.map(({ status, message }): Row => [status === 'failing' ? 'problem' : 'warning', message]),
    ...advice.map((warning): Row => ['warning', warning]),
  ];
}

function peerRows({ node, peer }: PeerReport): Row[] {
  return [['peer', `${node}, id ${peer.id}, protocol version ${peer.version}`]];
}

function nodeRows(report: NodeReport, verbose: boolean): Row[] {
  const { neighbours, disk, members } = report;
  const unless = (absent: boolean, line: string): string[] => (absent ? [] : [line]);
  const troubles = [
    ...unless(!report.owed, `${report.owed} partitions still to receive`),
    ...unless(report.strays === 0, `${report.strays} records to hand over`),
    ...unless(report.damaged === 0, `${report.damaged} damaged partitions or files`),
    ...unless(report.repairBacklog === 0, `${report.repairBacklog} partitions to repair`),
  ];
  const working = report.work.filter(({ running, problem }) => verbose || running || problem);
  // The level matters only while it waits for an upgrade.
  const showsLevel = verbose || report.level.waitingFor.length > 0;
  const events = verbose ? report.events : [];
  return [
    [
      'node',
      `${report.node}, ${report.phase}`,
      ...unless(!verbose, `counter ${report.counter}, store id ${report.storeId}`),
    ],
    [
      'cluster',
      `${report.cluster}${members.length === 0 ? ', not joined yet' : report.settled ? ', settled' : ', moving data'}`,
    ],
    ['level', ...unless(members.length === 0 || !showsLevel, describeLevel(report.level, verbose))],
    ['access', ...describeAccess(report.access)],
    ['waiting for', ...unless(report.waitingFor.length === 0, summed(report.waitingFor, verbose).join(', '))],
    ['zones', ...summed(zoneLines(members), verbose)],
    ['members', ...(members.length === 0 ? [] : memberLines(members, verbose))],
    ['leaving', ...summed(report.leaving, verbose)],
    ['neighbours', ...unless(!neighbours, `${neighbours?.previous} before, ${neighbours?.next} after`)],
    [
      'holds',
      [counted(report.keys, 'key'), ...unless(!verbose, counted(report.tombstones, 'tombstone')), ...troubles].join(
        ', ',
      ),
    ],
    [
      'disk',
      `${formatBytes(disk.free)} free of ${formatBytes(disk.total)}${disk.full ? ', too full to take writes' : ''}`,
    ],
    ['work', ...(working.length === 0 ? ['idle'] : working.map(describeWork))],
    ['events', ...events.map(({ at, node, event }) => `${new Date(at).toISOString()}  ${node} ${event}`)],
  ];
}

function describeLevel({ current, waitingFor }: LevelReport, verbose: boolean): string {
  if (waitingFor.length === 0) return String(current);
  return `${current}, until ringstore is upgraded on ${summed(waitingFor, verbose).join(', ')}`;
}

function zoneLines(members: MemberReport[]): string[] {
  const zones = [...new Set(members.flatMap(({ zone }) => zone ?? []))].sort();
  const rows = zones.map((name) => {
    const inZone = members.filter(({ zone }) => zone === name);
    return [name, `${inZone.filter(({ up }) => up).length} of ${inZone.length} up`];
  });
  return table(rows);
}

function describeAccess({ users, revokedCertificates, failedLogins }: AccessReport): string[] {
  if (users + revokedCertificates + failedLogins === 0) return [];
  const revoked = counted(revokedCertificates, 'revoked certificate');
  return [`${counted(users, 'user')}, ${revoked}, ${counted(failedLogins, 'failed login')} at this node`];
}

function memberLines(members: MemberReport[], verbose: boolean): string[] {
  const shown = verbose || members.length <= LISTED ? members : members.filter(({ up, joining }) => !up || joining);
  const rows = shown.map(({ node, name, up, counter, joining, zone, version }) => [
    node,
    up ? 'up  ' : 'down',
    [
      joining && 'joining',
      zone && `zone ${zone}`,
      `version ${version ?? 'unknown'}`,
      name && `entry ${name}`,
      verbose && `counter ${counter}`,
    ]
      .filter(Boolean)
      .join('  '),
  ]);
  const hint = shown === members ? '' : ' (--verbose lists all)';
  return [
    `${members.length}, of which ${members.filter(({ up }) => up).length} up${hint}`,
    ...summed(table(rows), verbose),
  ];
}

function describeWork({ name, running, done, total, problem }: WorkerStatus): string {
  const activity = running ? (total > 0 ? `${done} of ${total}` : 'running') : 'idle';
  return `${name}: ${activity}${problem ? `, held up: ${problem}` : ''}`;
}

function summed(items: string[], verbose: boolean): string[] {
  return verbose || items.length <= LISTED ? items : [...items.slice(0, LISTED), `and ${items.length - LISTED} more`];
}

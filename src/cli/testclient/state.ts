import { backupReportOf, type BackupState } from '../../protocol/backup-reports.js';
import type { AccessReport, LevelReport, MemberReport, NodeReport } from '../../protocol/reports.js';
import { counted } from '../../runtime/text.js';
import type { WorkerStatus } from '../../runtime/scheduler.js';
import { table } from '../table.js';
import { backupRows } from './backup-state.js';
import { formatBytes } from './progress.js';
import type { Context } from './context.js';

/** Longer lists are summed up unless --verbose is given. */
const LISTED = 12;
const LABEL_WIDTH = 12;

/** What a LAN backup peer reports in place of a node's state. */
interface PeerReport {
  node: string;
  peer: { id: number; version: string };
}

type Row = readonly [label: string, ...lines: string[]];

export async function state(context: Context): Promise<void> {
  const verbose = context.options.verbose ?? false;
  const report = await context.node.json<(NodeReport | PeerReport) & { backup?: BackupState }>({ verb: 'STATE' });
  const rows = 'peer' in report ? peerRows(report) : nodeRows(report, verbose);
  const { backup } = report;
  if (backup) rows.push(...backupRows(backup, verbose));
  const text = rows.flatMap(([label, ...lines]) =>
    lines.map((line, at) => (at === 0 ? label : '').padEnd(LABEL_WIDTH) + line),
  );
  context.print(text.join('\n'), { ...report, backup: backup && context.options.json && backupReportOf(backup) });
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
    ...unless(report.damaged === 0, `${report.damaged} damaged partitions`),
    ...unless(report.repairBacklog === 0, `${report.repairBacklog} partitions to repair`),
  ];
  const working = report.work.filter(({ running, problem }) => verbose || running || problem);
  const events = verbose ? report.events : [];
  return [
    [
      'node',
      `${report.node}, ${report.phase}, counter ${report.counter}`,
      ...unless(!verbose, `store id ${report.storeId}`),
    ],
    ['problem', ...unless(!report.problem, report.problem!)],
    ...report.warnings.map((warning): Row => ['warning', warning]),
    [
      'cluster',
      `${report.cluster}${members.length === 0 ? ', not joined yet' : report.settled ? ', settled' : ', moving data'}`,
    ],
    ['level', ...(members.length > 0 ? [describeLevel(report.level, verbose)] : [])],
    ['access', ...describeAccess(report.access)],
    ['waiting for', ...unless(report.waitingFor.length === 0, summed(report.waitingFor, verbose).join(', '))],
    ['neighbours', ...unless(!neighbours, `${neighbours?.previous} before, ${neighbours?.next} after`)],
    ['zones', ...summed(zoneLines(members), verbose)],
    ['members', ...(members.length === 0 ? [] : memberLines(members, verbose))],
    ['leaving', ...summed(report.leaving, verbose)],
    ['holds', [`${report.keys} keys`, `${report.tombstones} tombstones`, ...troubles].join(', ')],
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
    `counter ${counter}${joining ? ', joining' : ''}${zone ? `  zone ${zone}` : ''}  version ${version ?? 'unknown'}${name ? `  entry ${name}` : ''}`,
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

import { NodeControl, type ChangeOptions } from '../../client/node-control.js';
import { formatAccessPoint, parseAddress } from '../../protocol/access-point.js';
import type { ChangeReport, MovementReport } from '../../protocol/reports.js';
import { LONGEST_TIMEOUT_MS } from '../../runtime/clock.js';
import { codeOf, ERROR_CODES, StoreError } from '../../runtime/errors.js';
import type { Context } from './context.js';

/** A move that has made no progress for this long says whom it waits for. */
const EXPLAIN_AFTER_MS = 3000;

/** How a change reads: when it is done, when it is only announced, and when there was nothing to do. */
type Wording = readonly [done: string, begun: string, needless: string];

export function join(context: Context): Promise<void> {
  const wording = ['has joined', 'is joining', 'is already a member'] as const;
  return change(context, context.node.node, wording, (node, options) => node.join(options));
}

export function leave(context: Context): Promise<void> {
  const wording = ['has left', 'is leaving', 'is already outside'] as const;
  return change(context, context.node.node, wording, (node, options) => node.leave(options));
}

export function evict(context: Context, operand: string): Promise<void> {
  const member = formatAccessPoint(parseAddress(operand));
  const wording = ['has been evicted', 'is being evicted', 'is already outside'] as const;
  return change(context, member, wording, (node, options) => node.evict(member, options));
}

async function change(
  context: Context,
  subject: string,
  [done, begun, needless]: Wording,
  start: (node: NodeControl, options: ChangeOptions & { force?: boolean }) => Promise<ChangeReport>,
): Promise<void> {
  const { wait, force, timeout } = context.options;
  const bar = context.progress('moving data', 0, 'nodes');
  let noticed = false;
  let latest = { waiting: '', since: 0, told: false };
  const showNotice = ({ notice }: ChangeReport): void => {
    if (notice && !noticed) context.tell(notice);
    noticed = true;
  };
  const onProgress = (movement: MovementReport, report: ChangeReport): void => {
    showNotice(report);
    bar.update(movement.done, movement.total);
    const waiting = describeWait(movement);
    if (waiting !== latest.waiting) latest = { waiting, since: performance.now(), told: false };
    if (!waiting || latest.told || performance.now() - latest.since < (movement.blocked ? 0 : EXPLAIN_AFTER_MS)) return;
    latest.told = true;
    context.tell(waiting);
  };
  const signal = timeout === undefined ? undefined : AbortSignal.timeout(Math.min(timeout, LONGEST_TIMEOUT_MS));
  const report = await start(new NodeControl(context.node), { wait, force, onProgress, signal }).catch(
    (error: unknown) => {
      if (codeOf(error) !== 'ABORT_ERR') throw error;
      throw new StoreError(
        'UNAVAILABLE',
        `${subject} ${begun}, and goes on after this timeout; \`state\` shows how far. ${latest.waiting}`.trim(),
      );
    },
  );
  showNotice(report);
  if (report.warning) context.tell(`Warning: ${report.warning}`);
  // A script that replaces disks in turn must stop here.
  if (report.incomplete) process.exitCode = ERROR_CODES.NO_ROOM.exit;
  context.print(`${subject} ${report.changed ? (wait ? done : begun) : needless}.`, { node: subject, ...report });
}

function describeWait({ finished, blocked, waitingFor, owed, copying }: MovementReport): string {
  if (finished) return '';
  if (blocked) return blocked;
  if (copying) return 'Waiting for backups to regain their copies.';
  if (waitingFor.length > 0) return `Waiting for ${waitingFor.join(', ')} to hand over data.`;
  return owed ? `Waiting for the data of ${owed} partitions.` : '';
}

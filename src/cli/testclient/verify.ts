import { verifyBackups, type Verification } from '../../client/backups/verify.js';
import { ERROR_CODES } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';
import { oneLine } from './backup-state.js';
import type { Context } from './context.js';

export async function verify(context: Context, name?: string): Promise<void> {
  const bar = context.progress('verifying', 0);
  const found = await verifyBackups(context.node, name, {
    consistency: context.options.consistency,
    onProgress: (done, total) => bar.update(done, total),
  });
  context.print(found.map(describe).join('\n'), found);
  if (found.length === 0) context.tell('There is no backup to verify.');
  const lost = found.filter(({ restorable }) => !restorable);
  if (lost.length === 0) return;
  const mayReturn = lost.some(({ unreachable }) => unreachable.length > 0);
  const advice = mayReturn ? 'Start the holders that do not answer, or back up again.' : 'Back up again.';
  context.tell(`${counted(lost.length, 'backup')} cannot be restored. ${advice}`);
  process.exitCode = ERROR_CODES.DAMAGED.exit;
}

function describe({ name, degree, copies, restorable, lostChunks, damaged, unreachable }: Verification): string {
  const verdict = restorable ? (copies < degree ? 'degraded' : 'ok') : 'lost';
  const notes = [
    lostChunks && `no good copy of chunks ${lostChunks}`,
    damaged.length > 0 && `damaged on ${damaged.join(', ')}`,
    unreachable.length > 0 && `no answer from ${unreachable.join(', ')}`,
  ].filter(Boolean);
  const note = notes.length > 0 ? `  (${notes.join('; ')})` : '';
  return `${verdict.padEnd(8)}  ${copies} of ${degree} copies  ${oneLine(name)}${note}`;
}

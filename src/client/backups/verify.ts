import { runCountOf, runAt } from '../../protocol/backup-chunks.js';
import { describeChunks, type BackupSummary, type RunCheck } from '../../protocol/backup-reports.js';
import type { Consistency } from '../../protocol/reports.js';
import { codeOf } from '../../runtime/errors.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import type { Requests } from '../connection/requests.js';
import type { Abortable } from '../options.js';
import type { Opened } from './download.js';
import { find, listBackups } from './restore.js';
import { keepSession, type OnProgress } from './session.js';

const RUNS_AT_ONCE = 8;

export interface VerifyOptions extends Abortable {
  consistency?: Consistency | undefined;
  onProgress?: OnProgress | undefined;
}

/** What the holders found when they read a backup's copies back from their disks. */
export interface Verification extends BackupSummary {
  restorable: boolean;
  /** The lowest number of good copies that any chunk has. */
  copies: number;
  /** Text such as `0-15, 48` for the chunks that cannot be restored, or null if all can. */
  lostChunks: string | null;
  /** These holders have a damaged copy, or lack one that they should have. They fetch a good one if there is any. */
  damaged: string[];
  /** These holders did not answer. */
  unreachable: string[];
}

/** Verifies the backup that `name` stands for, as in a restore, or else every backup. No chunk travels to the client. */
export async function verifyBackups(
  requests: Requests,
  name: string | undefined,
  { consistency, onProgress }: VerifyOptions,
): Promise<Verification[]> {
  const open = (exact: string): Promise<Opened> =>
    requests.json({ verb: 'RESTORE', options: { consistency }, body: Buffer.from(exact), patient: true });
  const list = (): Promise<BackupSummary[]> => listBackups(requests, consistency);
  let [done, total] = [0, 0];
  const onChecked = (bytes: number): void => onProgress?.((done += bytes), Math.max(done, total));
  const verify = async (opened: Opened): Promise<Verification> => {
    const found = await verifyOpened(requests, opened, onChecked);
    if (found.copies >= found.degree) return found;
    // A backup that was replaced meanwhile has lost its copies for a good reason.
    const present = await open(found.name);
    if (present.backup.id !== found.id) return verifyOpened(requests, present, onChecked);
    await keepSession(requests, present.session)();
    return found;
  };

  if (name !== undefined) {
    const names = async (): Promise<string[]> => (await list()).map((one) => one.name);
    const opened = await find(name, open, names);
    total = opened.backup.size;
    return [await verify(opened)];
  }
  const listed = await list();
  total = listed.reduce((sum, { size }) => sum + size, 0);
  const found: Verification[] = [];
  for (const backup of listed) {
    try {
      found.push(await verify(await open(backup.name)));
    } catch (error) {
      const wasDeleted = codeOf(error) === 'NOT_FOUND' && !(await list()).some((one) => one.name === backup.name);
      if (!wasDeleted) throw error;
    }
  }
  return found;
}

async function verifyOpened(
  requests: Requests,
  { session, backup }: Opened,
  onChecked: (bytes: number) => void,
): Promise<Verification> {
  const [damaged, unreachable] = [new Set<string>(), new Set<string>()];
  const lost: number[] = [];
  let copies = Infinity;
  const end = keepSession(requests, session);
  await forEachConcurrent(Array(runCountOf(backup)).keys(), RUNS_AT_ONCE, async (index) => {
    const check = await requests.json<RunCheck>({ verb: 'RESTORE-CHECK', operands: [session, index], patient: true });
    copies = Math.min(copies, check.copies);
    if (!check.restorable) lost.push(index);
    for (const node of check.damaged) damaged.add(node);
    for (const node of check.unreachable) unreachable.add(node);
    onChecked(runAt(backup, index).size);
  }).finally(end);
  return {
    ...backup,
    restorable: lost.length === 0,
    copies,
    lostChunks: describeChunks(lost.sort((a, b) => a - b).map((index) => runAt(backup, index))) || null,
    damaged: [...damaged].sort(),
    unreachable: [...unreachable].sort(),
  };
}

import { hash } from 'node:crypto';
import { runAt, runCountOf, type FileDescription } from '../../protocol/backup-chunks.js';
import type { BackupOutcome } from '../../protocol/backup-reports.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import type { BackupSource } from './backup-source.js';
import { keepSession, type OnProgress } from './session.js';
import type { Requests } from '../connection/requests.js';

/** A run is a megabyte. More runs would only wait in the node, long enough to be promoted to its old heap. */
export const RUNS_SENT_AT_ONCE = 6;
const BEGINNINGS = 4;

/** The file is not the one whose upload is being resumed. */
class Differs extends Error {}

export async function uploadFile(
  requests: Requests,
  source: BackupSource,
  { name, size, mode, mtimeMs, uid, gid, degree }: FileDescription,
  { enhanced, force, onProgress }: { enhanced?: boolean; force?: boolean; onProgress?: OnProgress },
): Promise<BackupOutcome> {
  let fresh = false;
  for (let beginning = 0; beginning < BEGINNINGS; beginning++) {
    const { session, resumed } = await requests.json<{ session: string; resumed: boolean }>({
      verb: 'BACKUP',
      options: { size, mode, mtime: mtimeMs, uid, gid, degree, fresh, force, enhanced },
      body: Buffer.from(name),
      patient: true,
    });
    const end = keepSession(requests, session, onProgress);
    try {
      await sendRuns(requests, session, source, resumed, onProgress);
      await source.confirm();
      const finish = { verb: 'BACKUP-FINISH', operands: [session], changes: true, patient: true };
      const outcome = await requests.json<BackupOutcome | null>(finish);
      if (outcome) return outcome;
      fresh = true;
    } catch (error) {
      // A session that has ended, as when this machine slept, is resumed.
      fresh = error instanceof Differs;
      if (!fresh && codeOf(error) !== 'NOT_FOUND') throw error;
    } finally {
      await end();
    }
  }
  throw new StoreError(
    'UNAVAILABLE',
    `The backup was called off ${BEGINNINGS} times. Is someone else backing up or deleting the same name? Run it again.`,
  );
}

async function sendRuns(
  requests: Requests,
  session: string,
  source: BackupSource,
  resumed: boolean,
  onProgress: OnProgress | undefined,
): Promise<void> {
  const spare: Buffer[] = [];
  let done = 0;
  await forEachConcurrent(Array(runCountOf(source)).keys(), RUNS_SENT_AT_ONCE, async (index) => {
    const buffer = spare.pop() ?? Buffer.allocUnsafe(runAt(source, 0).size + 1);
    const body = await source.read(runAt(source, index), buffer);
    const call = { operands: [session, index, hash('sha256', body, 'hex')], patient: true };
    const answer = resumed ? await requests.json<string>({ ...call, verb: 'BACKUP-OFFER' }) : 'wanted';
    if (answer === 'differs') throw new Differs();
    if (answer === 'wanted') await requests.call({ ...call, verb: 'BACKUP-PUT', body });
    spare.push(buffer);
    onProgress?.((done += body.length), source.size);
  });
}

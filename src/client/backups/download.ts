import { runAt, runCountOf, CHUNK_BYTES } from '../../protocol/backup-chunks.js';
import type { BackupSummary } from '../../protocol/backup-reports.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import type { Requests } from '../connection/requests.js';
import { keepSession, type OnProgress } from './session.js';

/** A LAN peer gets each answer up to 400 ms late, and needs this many to stay busy. */
const RUNS_ASKED_AT_ONCE = 16;

/** A restore that the node has opened. */
export interface Opened {
  session: string;
  backup: BackupSummary;
  /** How many runs the node would like to be asked for at once. */
  window?: number;
}

/** Stands for a run that no holder has. */
export interface LostRun {
  length: number;
  cause: unknown;
}

interface DownloadOptions {
  onProgress?: OnProgress;
  /** The caller has no use for the bytes from here to this offset. Runs among them are not fetched, and come as zeros. */
  skipsTo?: () => number;
}

/** Yields the backup's bytes in order, and throws at the first run that is lost. */
export async function* downloadBackup(
  requests: Requests,
  opened: Opened,
  options: DownloadOptions,
): AsyncGenerator<Buffer> {
  for await (const run of downloadRuns(requests, opened, options)) {
    if ('cause' in run) throw run.cause;
    yield run;
  }
}

/** Yields the backup's runs in order. The session ends when the caller has read them all or leaves the loop. */
export async function* downloadRuns(
  requests: Requests,
  { session, backup, window: wanted = RUNS_ASKED_AT_ONCE }: Opened,
  { onProgress, skipsTo }: DownloadOptions,
): AsyncGenerator<Buffer | LostRun> {
  const end = keepSession(requests, session);
  const count = runCountOf(backup);
  const widest = wanted >= 1 && wanted < RUNS_ASKED_AT_ONCE ? wanted : RUNS_ASKED_AT_ONCE;
  // The runs from `index` on. A Map's discarded tables would keep finished runs alive until a full collection.
  const asked: Promise<Buffer>[] = [];
  let zeros: Buffer | undefined;
  // Reading ahead is wasted on a caller that skips, so it starts small again after each skip.
  let window = skipsTo ? 1 : widest;
  try {
    for (let index = 0; index < count; index++) {
      const { first, size } = runAt(backup, index);
      const done = first * CHUNK_BYTES + size;
      if (skipsTo && done <= skipsTo()) {
        // Waiting for a run that was asked for in vain keeps the number of requests bounded.
        await asked.shift()?.catch(() => {});
        window = 1;
        yield (zeros ??= Buffer.alloc(size)).subarray(0, size);
      } else {
        for (let next = index + asked.length; next < Math.min(count, index + window); next++) {
          const run = requests.call({ verb: 'RESTORE-GET', operands: [session, next], patient: true });
          run.catch(() => {});
          asked.push(run);
        }
        window = Math.min(window + 1, widest);
        const bytes = await asked.shift()!.catch((cause: unknown): LostRun => {
          if (codeOf(cause) !== 'DAMAGED') throw cause;
          return { length: size, cause };
        });
        if (bytes.length !== size) {
          throw new StoreError(
            'DAMAGED',
            `${requests.node} sent chunks of the wrong size. Restore through another node.`,
          );
        }
        yield bytes;
      }
      onProgress?.(done, backup.size);
    }
  } catch (cause) {
    if (codeOf(cause) !== 'NOT_FOUND') throw cause;
    throw new StoreError('UNAVAILABLE', 'The restore stood still too long, or the node restarted. Run it again.', {
      cause,
    });
  } finally {
    await end();
  }
}

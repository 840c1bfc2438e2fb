import { Readable } from 'node:stream';
import type { BackupOperations, Download, Upload } from '../../backup/operations.js';
import {
  checkCapacity,
  checkDescription,
  checkName,
  MOST_MOUNTS,
  NAME_BYTES,
  RUN_BYTES,
  runAt,
  STREAM_KINDS,
  type Extent,
  type FileDescription,
  type StreamEnd,
} from '../../protocol/backup-chunks.js';
import { wholeNumber } from '../../protocol/request.js';
import type { Clock } from '../../runtime/clock.js';
import { rethrowWithoutConsistencyAdvice, StoreError } from '../../runtime/errors.js';
import type { Random } from '../../runtime/random.js';
import type { Progress } from '../../runtime/scheduler.js';
import { decodeName } from '../../runtime/text.js';
import { whole } from '../operations/bodies.js';
import { BackupSessions, sessionCounts } from './backup-sessions.js';
import { doneReply, jsonReply, streamReply, type Commands, type NativeRequest } from './command.js';

interface Uploading {
  upload: Upload;
  file: FileDescription;
  progress: Progress;
}

/** The backup verbs. Names travel as bodies, because a long path does not fit a request line once it is encoded. */
export function backupCommands(
  backups: BackupOperations,
  clock: Clock,
  random: Random,
  counts = sessionCounts(),
): Commands {
  const uploads = new BackupSessions<Uploading>(clock, random, counts.uploads, ({ upload }) => upload.close());
  const downloads = new BackupSessions<Download>(clock, random, counts.downloads);
  let reclaiming = noProgress();

  return {
    BACKUP: {
      options: ['size', 'kind', 'mode', 'mtime', 'uid', 'gid', 'degree', 'fresh', 'force', 'enhanced'],
      bodyBytes: NAME_BYTES,
      async run(request) {
        const file = await descriptionIn(request);
        const upload = await backups
          .backup(file, {
            fresh: request.flag('fresh'),
            force: request.flag('force'),
            enhanced: request.flag('enhanced'),
          })
          .catch(rethrowWithoutConsistencyAdvice);
        const session = uploads.add({ upload, file, progress: noProgress() });
        return jsonReply({ session, id: upload.id, resumed: upload.resumed, mounts: upload.mounts });
      },
    },
    'BACKUP-OFFER': {
      operands: ['session', 'run', 'hash'],
      async run(request) {
        const { upload, file } = uploads.get(sessionIn(request));
        return jsonReply(
          await upload.offer(runIn(request, file), hashIn(request)).catch(rethrowWithoutConsistencyAdvice),
        );
      },
    },
    'BACKUP-PUT': {
      operands: ['session', 'run', 'hash'],
      bodyBytes: RUN_BYTES,
      async run(request) {
        const { upload, file } = uploads.get(sessionIn(request));
        const index = indexIn(request);
        const expected = file.kind ? request.length : runAt(file, index).size;
        if (request.length !== expected) throw new StoreError('MALFORMED', `Run ${index} has ${expected} bytes.`);
        await upload.put(index, hashIn(request), await whole(request.body)).catch(rethrowWithoutConsistencyAdvice);
        return doneReply;
      },
    },
    'BACKUP-FINISH': {
      operands: ['session'],
      options: ['size', 'missed', 'files', 'mounts', 'force'],
      async run(request) {
        const { upload, progress } = uploads.get(sessionIn(request));
        return jsonReply(
          (await upload.finish(progress, endIn(request)).catch(rethrowWithoutConsistencyAdvice)) ?? null,
        );
      },
    },
    RESTORE: {
      options: ['consistency', 'enhanced'],
      bodyBytes: NAME_BYTES,
      async run(request) {
        const options = { consistency: request.consistency(), enhanced: request.flag('enhanced') };
        const download = await backups.restore(await nameIn(request), options);
        return jsonReply({ session: downloads.add(download), backup: download.backup, window: download.window });
      },
    },
    'RESTORE-GET': {
      operands: ['session', 'run'],
      async run(request) {
        const download = downloads.get(sessionIn(request));
        const bytes = await download.read(runIn(request, download.backup));
        // The run goes out as a stream, because a whole reply would be copied into a batch first.
        return streamReply(bytes.length, Readable.from([bytes]));
      },
    },
    'RESTORE-CHECK': {
      operands: ['session', 'run'],
      async run(request) {
        const download = downloads.get(sessionIn(request));
        if (download.check) return jsonReply(await download.check(runIn(request, download.backup)));
        throw new StoreError(
          'NOT_ALLOWED',
          'LAN peers cannot check their copies on request. Restore the file instead.',
        );
      },
    },
    'SESSION-PROGRESS': {
      operands: ['session'],
      run(request) {
        const session = sessionIn(request);
        return jsonReply(downloads.touch(session) ? noProgress() : uploads.get(session).progress);
      },
    },
    'SESSION-END': {
      operands: ['session'],
      run(request) {
        for (const sessions of [uploads, downloads]) sessions.end(sessionIn(request));
        return doneReply;
      },
    },
    'BACKUP-DELETE': {
      options: ['enhanced'],
      bodyBytes: NAME_BYTES,
      async run(request) {
        await backups
          .delete(await nameIn(request), { enhanced: request.flag('enhanced') })
          .catch(rethrowWithoutConsistencyAdvice);
        return doneReply;
      },
    },
    BACKUPS: {
      options: ['consistency'],
      run: async (request) => jsonReply(await backups.list({ consistency: request.consistency() })),
    },
    RECLAIM: {
      operands: ['bytes'],
      options: ['force', 'enhanced'],
      async run(request) {
        const capacity = wholeNumber(request.operand(0).toString());
        checkCapacity(capacity);
        const options = { force: request.flag('force'), enhanced: request.flag('enhanced') };
        return jsonReply(
          await backups
            .reclaim(capacity, { ...options, progress: (reclaiming = noProgress()) })
            .catch(rethrowWithoutConsistencyAdvice),
        );
      },
    },
    'RECLAIM-PROGRESS': { run: () => jsonReply(reclaiming) },
  };
}

function noProgress(): Progress {
  return { done: 0, total: 0 };
}

async function nameIn(request: NativeRequest): Promise<string> {
  const name = decodeName(await whole(request.body), "The backup's name", 'Convert it first.');
  checkName(name);
  return name;
}

async function descriptionIn(request: NativeRequest): Promise<FileDescription> {
  const [size = NaN, mode = NaN, degree = NaN] = ['size', 'mode', 'degree'].map((option) => request.number(option));
  const mtimeMs = Number(request.option('mtime')?.toString() || NaN);
  const [uid, gid] = [request.number('uid'), request.number('gid')];
  const file = { name: await nameIn(request), size, mode, mtimeMs, uid, gid, degree, ...streamIn(request) };
  checkDescription(file);
  return file;
}

function streamIn(request: NativeRequest): Extent | undefined {
  const typed = request.option('kind')?.toString();
  if (typed === undefined) return undefined;
  const kind = STREAM_KINDS.find((known) => known === typed);
  if (kind && !request.option('size')) return { kind, size: 0 };
  throw new StoreError('MALFORMED', 'kind is stream or folder, and their size= goes with BACKUP-FINISH.');
}

function endIn(request: NativeRequest): StreamEnd | undefined {
  const size = request.number('size');
  if (size === undefined) return undefined;
  const mounts = request.option('mounts')?.toString().split(',');
  if (mounts && (mounts.length > MOST_MOUNTS || !mounts.every((one) => /^[0-9a-f]{16}$/.test(one)))) {
    throw new StoreError('MALFORMED', `mounts= takes up to ${MOST_MOUNTS} tags of 16 hex digits, with commas between.`);
  }
  return {
    size,
    missed: request.number('missed') ?? 0,
    files: request.number('files'),
    mounts,
    force: request.flag('force'),
  };
}

function sessionIn(request: NativeRequest): string {
  return request.operand(0).toString();
}

function indexIn(request: NativeRequest): number {
  return wholeNumber(request.operand(1).toString());
}

/** Returns the index of a run that the file has. */
function runIn(request: NativeRequest, file: Extent): number {
  const index = indexIn(request);
  runAt(file, index);
  return index;
}

function hashIn(request: NativeRequest): Buffer {
  const digits = request.operand(2).toString();
  if (/^[0-9a-f]{64}$/i.test(digits)) return Buffer.from(digits, 'hex');
  throw new StoreError('MALFORMED', "A run's hash is the SHA-256 of its bytes, as 64 hex digits.");
}

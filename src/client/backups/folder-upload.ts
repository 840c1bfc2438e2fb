import type { BigIntStats } from 'node:fs';
import type { BackupOutcome } from '../../protocol/backup-reports.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { counted } from '../../runtime/text.js';
import type { Requests } from '../connection/requests.js';
import { attributesOf } from './backup-source.js';
import { FolderSource, type FolderOptions } from './folders/folder-source.js';
import { MountPoints } from './folders/mount-points.js';
import type { OnProgress } from './session.js';
import { beginStream, uploadStream } from './stream-upload.js';

interface Folder {
  path: string;
  stats: BigIntStats;
  name: string;
  degree: number;
}

/** Backs a folder up as one tar stream, which is made as it is sent. */
export async function uploadFolder(
  requests: Requests,
  { path, stats, name, degree }: Folder,
  { force = false, onProgress, ...options }: FolderOptions & { force?: boolean; onProgress?: OnProgress },
): Promise<BackupOutcome> {
  const source = new FolderSource(path, stats, options);
  const total = onProgress ? await source.measure() : 0;
  const lack = (): string => `${counted(source.missed, 'file')} could not be read whole`;
  const begun = await beginStream(requests, { name, degree, kind: 'folder', size: 0, ...attributesOf(stats) });
  const mounts = new MountPoints(path, force ? [] : begun.mounts);
  const outcome = await uploadStream(requests, source.pieces(mounts, begun.id), begun, {
    onSent: (done) => onProgress?.(done, Math.max(done, total)),
    ending: () => ({ missed: source.missed, files: source.files, mounts: mounts.tags, force }),
  }).catch((cause: unknown) => {
    if (codeOf(cause) !== 'CONFLICT') throw cause;
    const advice = 'Mend or exclude what is named, or use --force to replace it all the same.';
    throw new StoreError('LOCAL_FILE', `${lack()}, so the complete backup of this name stays as it was. ${advice}`, {
      cause,
    });
  });
  if (source.missed === 0) return outcome;
  const warning = [`The backup is kept, but it is incomplete: ${lack()}.`, outcome.warning ?? []].flat().join(' ');
  return { ...outcome, missed: source.missed, warning };
}

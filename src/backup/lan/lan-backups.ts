// The LAN backup peer, which node/lan-peer.ts wires together. owner/ backs up and restores this peer's own files, and
// holder/ keeps chunks for other peers. Both send and hear multicast messages through wire/, and keep their metadata in
// db/.
//
// In a backup, `LanUpload` copies the client's file into the outbox folder, and `BackupSender` sends a PUTCHUNK for
// each chunk. Other peers' `PutchunkHandler` stores it and answers STORED, which `OwnFiles` counts. In a restore,
// `Fetcher` asks for each chunk, and a holder's `GetchunkHandler` or `TcpRestoreServer` sends it.
import { CHUNK_BYTES, runAt, type FileDescription, type Run } from '../../protocol/backup-chunks.js';
import { describeChunks, type BackupState, type BackupSummary } from '../../protocol/backup-reports.js';
import type { LanVersion } from '../../protocol/lan-message.js';
import type { AccessPoint } from '../../protocol/access-point.js';
import { StoreError } from '../../runtime/errors.js';
import type { Random } from '../../runtime/random.js';
import type { BackupOperations } from '../operations.js';
import type { Fetcher } from './owner/fetcher.js';
import type { HeldChunks } from './holder/held-chunks.js';
import type { BackupSender } from './owner/backup-sender.js';
import type { OwnFile, OwnFiles } from './owner/own-files.js';
import type { LanReclaim } from './holder/reclaim.js';
import { LanUpload } from './owner/upload.js';

interface Parts {
  files: OwnFiles;
  backupSender: BackupSender;
  fetcher: Fetcher;
  heldChunks: HeldChunks;
  reclaim: LanReclaim;
}

/** Implements the backup commands on a LAN peer. Only the peer that made a backup knows of it. */
export function lanBackups(
  version: LanVersion,
  home: AccessPoint,
  { files, backupSender, fetcher, heldChunks, reclaim }: Parts,
  random: Random,
): BackupOperations {
  const summaryOf = ({ id, name, size, mode, mtimeMs, uid, gid, degree }: OwnFile): BackupSummary => {
    return { id, name, size, mode, mtimeMs, uid, gid, degree, home };
  };
  /** Returns the finished backup of a name, or else the one that is being sent. */
  const find = (name: string): OwnFile => {
    const named = files.named(name);
    const file = named.find(({ whole }) => whole) ?? named[0];
    if (file) return file;
    throw new StoreError('NOT_FOUND', `This peer has no backup named ${JSON.stringify(name)}. Run backups for a list.`);
  };
  const checkForm = (operation: string, enhanced = false): void => {
    if (!enhanced || version === '2.0') return;
    const advice = `Use ${operation}, or start the peer as version 2.0.`;
    throw new StoreError('NOT_ALLOWED', `${operation}ENH needs a peer of version 2.0, and this one is 1.0. ${advice}`);
  };

  return {
    async backup(description, { enhanced, fresh } = {}) {
      checkForm('BACKUP', enhanced);
      if (description.kind) {
        throw new StoreError('NOT_ALLOWED', 'A LAN peer backs up files only. Save a folder or a pipe to one first.');
      }
      const earlier = fresh ? undefined : files.named(description.name).findLast((file) => alike(file, description));
      const file = earlier ?? { ...description, id: random.bytes(32).toString('hex'), whole: false, sending: false };
      return Promise.resolve(new LanUpload(file, files, backupSender));
    },
    async restore(name, { enhanced } = {}) {
      checkForm('RESTORE', enhanced);
      const file = find(name);
      if (!file.whole) {
        throw new StoreError(
          'UNAVAILABLE',
          'That backup is still being sent. Watch it with state, and try again then.',
        );
      }
      const read = async (index: number): Promise<Buffer> => readRun(file, runAt(file, index), files, fetcher);
      return Promise.resolve({ backup: summaryOf(file), read });
    },
    async delete(name, { enhanced } = {}) {
      checkForm('DELETE', enhanced);
      await Promise.all(files.named(find(name).name).map((file) => backupSender.delete(file)));
    },
    list() {
      const names = new Set(files.all().map(({ name }) => name));
      return Promise.resolve([...names].sort().map((name) => summaryOf(find(name))));
    },
    async reclaim(capacity, { enhanced, force = false, progress = { done: 0, total: 0 } } = {}) {
      checkForm('RECLAIM', enhanced);
      return reclaim.setLimit(capacity, force, progress);
    },
    state: (): Promise<BackupState> => Promise.resolve({ ...heldChunks.state(), files: files.state() }),
  };
}

function alike(a: FileDescription, b: FileDescription): boolean {
  return (['size', 'mtimeMs', 'mode', 'uid', 'gid', 'degree'] as const).every((field) => a[field] === b[field]);
}

async function readRun(file: OwnFile, run: Run, files: OwnFiles, fetcher: Fetcher): Promise<Buffer> {
  const chunks = files.chunksOf(file, run);
  if (!chunks.every((chunk) => chunk !== undefined)) {
    if (!files.has(file)) throw new StoreError('NOT_FOUND', 'The backup was deleted or replaced. Restore it again.');
    throw new StoreError('DAMAGED', "The peer's record of this backup is damaged. Back the file up again.");
  }
  const sizeOf = (i: number): number => Math.min(CHUNK_BYTES, run.size - i * CHUNK_BYTES);
  const fetched = await Promise.all(chunks.map((chunk, i) => fetcher.fetch(chunk, sizeOf(i))));
  if (fetched.every((body) => typeof body !== 'string')) return Buffer.concat(fetched);

  const failure = fetched.includes('missing') ? 'missing' : 'damaged';
  const failed = chunks.filter((_, i) => fetched[i] === failure);
  const numbers = describeChunks(failed.map(({ no }) => ({ first: no, count: 1, size: CHUNK_BYTES })));
  const holders = [...new Set(failed.flatMap((chunk) => chunk.holders))].sort((a, b) => a - b);
  const known = holders.length > 0 ? `known holders: ${holders.join(', ')}` : 'no holder is known';
  const [code, problem] =
    failure === 'missing'
      ? (['UNAVAILABLE', 'No peer sent'] as const)
      : (['DAMAGED', 'Only damaged copies came of'] as const);
  throw new StoreError(code, `${problem} chunks ${numbers} (${known}). Start the peers that are off, and try again.`);
}

import { stat } from 'node:fs/promises';
import { checkCapacity, checkDegree, checkDescription, checkName } from '../../protocol/backup-chunks.js';
import type { BackupOutcome, BackupSummary, ListedBackup, ReclaimOutcome } from '../../protocol/backup-reports.js';
import { abortable } from '../../runtime/abort.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { checkOptions } from '../arguments.js';
import { withSignal, type Requests } from '../connection/requests.js';
import type { Abortable } from '../options.js';
import { checkPath } from '../output/local-files.js';
import { BackupSource } from './backup-source.js';
import { uploadFile } from './file-upload.js';
import type { OnWarning } from './folders/entry.js';
import { byNameOrPath, nameOf } from './names.js';
import { checkStrings, listBackups, Restore, type FolderEntry, type RestoreOptions } from './restore.js';
import { poll, type OnProgress } from './session.js';
import { beginStream, uploadStream, type StreamSource } from './stream-upload.js';
import { verifyBackups, type Verification, type VerifyOptions } from './verify.js';

export interface BackupOptions extends Abortable {
  /** The default is `<host name>:<absolute path>`. */
  name?: string | undefined;
  /** Patterns for what to leave out of a folder. */
  exclude?: readonly string[] | undefined;
  /** Replaces the present backup even if the new one is incomplete, much smaller, or lacks a mounted disk. */
  force?: boolean | undefined;
  onProgress?: OnProgress | undefined;
  /** Is told of each file in a folder that is skipped, or cannot be read whole. */
  onWarning?: OnWarning | undefined;
}

export interface ReclaimOptions extends Abortable {
  /** The node drops even the last copy of a chunk. */
  force?: boolean | undefined;
  onProgress?: OnProgress | undefined;
}

export interface BackupStream {
  backup: BackupSummary;
  /** Throws if the restore cannot finish. Read it to its end, or leave the loop early. */
  pieces: AsyncIterable<Buffer>;
}

/** A pipe has no mode of its own, and what comes through one is often private. */
const STREAM_MODE = 0o600;
const RESTORE_OPTIONS = ['consistency', 'force', 'only', 'onProgress', 'onWarning', 'signal'];

/**
 * The backup operations, through one node. That node is the home of the backups made here, and the one that reclaims.
 */
export class Backups {
  constructor(
    private readonly requests: Requests,
    /** Asks for the `…ENH` forms of the LAN protocol. */
    private readonly enhanced = false,
  ) {}

  /**
   * Backs up a file or a folder. Run again, it resumes a file's backup that was cut short, and sends nothing of a file
   * that has not changed. A folder is sent whole each time.
   */
  async backup(path: string, degree: number, options: BackupOptions = {}): Promise<BackupOutcome> {
    const requests = this.#admit(options, 'backup', ['name', 'exclude', 'force', 'onProgress', 'onWarning', 'signal']);
    checkDegree(degree);
    checkPath(path);
    checkStrings(options.exclude, 'exclude');
    const name = options.name ?? nameOf(path);
    checkName(name);
    const stats = await stat(path, { bigint: true }).catch(() => undefined);
    if (stats?.isDirectory()) {
      return (await import('./folder-upload.js')).uploadFolder(requests, { path, stats, name, degree }, options);
    }
    const source = await BackupSource.open(path);
    try {
      if (options.exclude?.length) {
        throw new StoreError('MALFORMED', `${JSON.stringify(path)} is not a folder. Leave out --exclude.`);
      }
      const file = { name, size: source.size, ...source.attributes, degree };
      checkDescription(file);
      const { force, onProgress } = options;
      return await uploadFile(requests, source, file, { enhanced: this.enhanced, force, onProgress });
    } finally {
      await source.close();
    }
  }

  /** Backs up bytes of unknown size. If `source` throws, the name's previous backup stays. */
  async backupStream(
    source: StreamSource,
    degree: number,
    options: { name: string } & Pick<BackupOptions, 'force' | 'onProgress' | 'signal'>,
  ): Promise<BackupOutcome> {
    const requests = this.#admit(options, 'backupStream', ['name', 'force', 'onProgress', 'signal']);
    const { name, force = false, onProgress, signal } = options;
    const stream = { name, degree, kind: 'stream', size: 0, mode: STREAM_MODE, mtimeMs: Date.now() } as const;
    checkDescription(stream);
    return uploadStream(requests, signal ? abortable(signal, source) : source, beginStream(requests, stream), {
      onSent: (done) => onProgress?.(done, 0),
      ending: () => ({ missed: 0, force }),
    }).catch((error: unknown) => {
      if (codeOf(error) === 'LOCAL_FILE') signal?.throwIfAborted();
      throw error;
    });
  }

  /** Writes the file or folder whole or not at all. `warning` says so if a mode or a time cannot be set there. */
  async restore(
    name: string,
    path: string,
    options: RestoreOptions = {},
  ): Promise<BackupSummary & { warning?: string }> {
    const requests = this.#admit(options, 'restore', RESTORE_OPTIONS);
    const restore = await Restore.open(requests, name, options, this.enhanced);
    const warning = await restore.saveTo(path);
    return warning ? { ...restore.backup, warning } : restore.backup;
  }

  /** `name` may also be the path that was backed up, or an ending that fits one name only. A folder comes as tar. */
  async restoreStream(name: string, options: RestoreOptions = {}): Promise<BackupStream> {
    const requests = this.#admit(options, 'restoreStream', RESTORE_OPTIONS);
    const restore = await Restore.open(requests, name, options, this.enhanced);
    return { backup: restore.backup, pieces: restore.pieces() };
  }

  /** Yields what a folder's backup contains, each folder before its contents. */
  async *contents(name: string, options: RestoreOptions = {}): AsyncGenerator<FolderEntry> {
    const requests = this.#admit(options, 'contents', RESTORE_OPTIONS);
    yield* (await Restore.open(requests, name, options, this.enhanced)).contents();
  }

  /** `name` may also be the path that was backed up. Resolves to whether there was such a backup. */
  async delete(name: string, options: Abortable = {}): Promise<boolean> {
    const requests = this.#admit(options, 'delete', ['signal']);
    const call = { verb: 'BACKUP-DELETE', options: { enhanced: this.enhanced }, changes: true, patient: true };
    return (await byNameOrPath(name, (exact) => requests.call({ ...call, body: Buffer.from(exact) }))) !== undefined;
  }

  /** Lists the cluster's backups, sorted by name. */
  async list(options: Pick<RestoreOptions, 'consistency' | 'signal'> = {}): Promise<ListedBackup[]> {
    return listBackups(this.#admit(options, 'list', ['consistency', 'signal']), options.consistency);
  }

  /** Has the holders check every copy of a backup, or of all. One that cannot be restored is reported, not thrown. */
  async verify(name?: string, options: VerifyOptions = {}): Promise<Verification[]> {
    return verifyBackups(this.#admit(options, 'verify', ['consistency', 'onProgress', 'signal']), name, options);
  }

  /** Sets the node's lasting limit for chunks, and resolves when it is met. */
  async reclaim(bytes: number, given: ReclaimOptions = {}): Promise<ReclaimOutcome> {
    const requests = this.#admit(given, 'reclaim', ['force', 'onProgress', 'signal']);
    const { force, onProgress } = given;
    checkCapacity(bytes);
    const stop = onProgress && poll(requests, { verb: 'RECLAIM-PROGRESS' }, onProgress);
    const options = { force, enhanced: this.enhanced };
    return requests
      .json<ReclaimOutcome>({ verb: 'RECLAIM', operands: [bytes], options, changes: true, patient: true })
      .finally(stop);
  }

  #admit(options: Abortable, method: string, known: readonly string[]): Requests {
    checkOptions(options, method, known);
    return withSignal(this.requests, options?.signal);
  }
}

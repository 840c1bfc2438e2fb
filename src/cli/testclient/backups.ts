import { mkdir, rmdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { Backups } from '../../client/backups/backups.js';
import { Restore } from '../../client/backups/restore.js';
import type { OnProgress } from '../../client/backups/session.js';
import { localFileError } from '../../client/output/local-files.js';
import { checkDegree, checkName } from '../../protocol/backup-chunks.js';
import type { BackupOutcome, BackupSummary } from '../../protocol/backup-reports.js';
import { wholeNumber } from '../../protocol/request.js';
import { codeOf, ERROR_CODES, StoreError } from '../../runtime/errors.js';
import { tuneMemory } from '../../runtime/memory.js';
import { describeBackup } from './backup-state.js';
import { withOutputOf } from './command-output.js';
import { listingOf } from './folder-listing.js';
import { isStandardOutput, standardInput, toStandardOutput } from '../standard-streams.js';
import type { Context } from './context.js';

const RESTORED = 'restored';

export async function backup(context: Context, path: string, degree: string, command: string[]): Promise<void> {
  const { name, exclude, force } = context.options;
  const show = progressOf(context, 'backing up');
  // Showing progress costs a folder a walk of its own.
  const onProgress = process.stderr.isTTY ? show : undefined;
  const options = { name, exclude, force, onProgress, onWarning: warnerOf(context) };
  let outcome: BackupOutcome;
  if (command.length > 0) outcome = await backUpCommand(context, path, command, wholeNumber(degree), show);
  else if (path === '-') outcome = await backUpInput(context, wholeNumber(degree), show);
  else outcome = await backupsOf(context).backup(path, wholeNumber(degree), options);
  if (outcome.warning) context.tell(`Warning: ${outcome.warning}`);
  if (outcome.missed) process.exitCode = ERROR_CODES.LOCAL_FILE.exit;
  context.print(outcome.id, outcome);
}

async function backUpInput(context: Context, degree: number, show: OnProgress): Promise<BackupOutcome> {
  const { name, exclude, force } = context.options;
  if (name === undefined) throw new StoreError('MALFORMED', 'Standard input has no name. Give one with --name NAME.');
  if (exclude) throw new StoreError('MALFORMED', 'Standard input is not a folder. Leave out --exclude.');
  let size = 0;
  const onProgress: OnProgress = (done, total) => show((size = done), total);
  // A producer that is still running would otherwise keep a command alive that has failed.
  const outcome = await backupsOf(context)
    .backupStream(standardInput(), degree, { name, force, onProgress })
    .finally(() => process.stdin.destroy());
  if (size === 0) context.tell('Warning: Standard input was empty, and so is the backup.');
  return outcome;
}

async function backUpCommand(
  context: Context,
  name: string,
  command: string[],
  degree: number,
  show: OnProgress,
): Promise<BackupOutcome> {
  const { exclude, force } = context.options;
  if (name === '-' || context.options.name !== undefined || exclude) {
    throw new StoreError(
      'MALFORMED',
      'A command takes no -, --name or --exclude. Write: backup <name> <degree> -- command',
    );
  }
  checkName(name);
  checkDegree(degree);
  let size = 0;
  const onProgress: OnProgress = (done, total) => show((size = done), total);
  const options = { name, force, onProgress };
  const outcome = await withOutputOf(command, (output) => backupsOf(context).backupStream(output, degree, options));
  if (size === 0) context.tell('Warning: The command wrote nothing to standard output, so the backup is empty.');
  return outcome;
}

export async function restore(context: Context, name: string): Promise<void> {
  const { output, json } = context.options;
  const streaming = output !== undefined && (await isStandardOutput(output));
  if (streaming && json)
    throw new StoreError('MALFORMED', `--json does not go with -o ${output}. Leave one of them out.`);
  const opened = await open(context, name, progressOf(context, 'restoring'));
  if (streaming) return toStandardOutput(opened.pieces());
  const path = output ?? join(RESTORED, fileNameOf(opened.backup));
  const save = (): Promise<string | undefined> => opened.saveTo(path, { onSignals: true });
  const warning = await (output === undefined ? inRestoredFolder(path, save) : save());
  if (warning) context.tell(`Warning: ${warning}`);
  context.print(path, { path, ...opened.backup, warning });
}

export async function deleteBackup(context: Context, name: string): Promise<void> {
  if (context.options.consistency)
    throw new StoreError('MALFORMED', 'Deleting a backup takes a quorum. Leave out --consistency.');
  if (await backupsOf(context).delete(name)) return context.print('', { name, deleted: true });
  throw new StoreError(
    'NOT_FOUND',
    `There is no backup named ${JSON.stringify(name)}; "backups" lists them. To delete a key of that name, use --key.`,
  );
}

export async function backups(context: Context, name?: string): Promise<void> {
  if (name !== undefined) return toStandardOutput(listingOf((await open(context, name)).contents(), context.options));
  if (context.options.only) throw new StoreError('MALFORMED', "--only needs the name of a folder's backup.");
  const all = await backupsOf(context).list({ consistency: context.options.consistency });
  context.print(all.map((one) => describeBackup(one, context.options.verbose)).join('\n'), all);
}

export async function reclaim(context: Context, kB: string): Promise<void> {
  if (!/^\d{1,12}(\.\d{1,3})?$/.test(kB)) {
    throw new StoreError(
      'MALFORMED',
      `${JSON.stringify(kB)} is not a limit. Write a number of kB, 0 or more, such as 5000.`,
    );
  }
  const options = { force: context.options.force, onProgress: progressOf(context, 'moving chunks') };
  const outcome = await backupsOf(context).reclaim(Math.round(Number(kB) * 1000), options);
  if (outcome.warning) context.tell(`Warning: ${outcome.warning}`);
  context.print(`${outcome.used / 1000} kB used of ${outcome.capacity / 1000} kB`, outcome);
}

function backupsOf({ node, enhanced }: Context): Backups {
  return new Backups(node, enhanced);
}

function open(context: Context, name: string, onProgress?: OnProgress): Promise<Restore> {
  const { consistency, only, force } = context.options;
  const options = { consistency, only, force, onProgress, onWarning: warnerOf(context) };
  return Restore.open(context.node, name, options, context.enhanced);
}

function warnerOf(context: Context): (message: string) => void {
  return (message) => context.tell(`Warning: ${message}`);
}

function progressOf(context: Context, label: string): OnProgress {
  tuneMemory();
  const bar = context.progress(label, 0);
  return (done, total) => bar.update(done, total);
}

/** Anyone may have chosen the name, so only its last part counts, and only if that names a file. */
function fileNameOf({ name, id }: BackupSummary): string {
  const last = basename(name).replaceAll('\0', '');
  return /^\.{0,2}$/.test(last) ? id : last;
}

async function inRestoredFolder<T>(path: string, save: () => Promise<T>): Promise<T> {
  // With `recursive`, Node reports a read-only disk as a missing folder.
  const made = await mkdir(RESTORED).then(
    () => true,
    (error: unknown) => {
      // If a file is in the folder's place, the write that follows reports it.
      if (codeOf(error) !== 'EEXIST') throw localFileError(error, path, 'written');
    },
  );
  try {
    return await save();
  } catch (error) {
    if (made) await rmdir(RESTORED).catch(() => {});
    throw error;
  }
}

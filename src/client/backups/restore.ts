import type { BackupSummary, ListedBackup } from '../../protocol/backup-reports.js';
import type { Consistency } from '../../protocol/reports.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import type { Requests } from '../connection/requests.js';
import type { Abortable } from '../options.js';
import { writeOutput } from '../output/output-file.js';
import { downloadBackup, downloadRuns, type Opened } from './download.js';
import { shown, textOf, type Entry, type OnWarning } from './folders/entry.js';
import type { Selection } from './folders/selection.js';
import { byNameOrPath, onlyNameEndingIn, realPathOf } from './names.js';
import type { OnProgress } from './session.js';

const FAULTS = { torn: 'is damaged: it changed or failed while it was backed up', 'left out': 'was left out' };

export interface RestoreOptions extends Abortable {
  /** With `one`, a backup is found in whatever is left of the records. */
  consistency?: Consistency | undefined;
  /** Takes only these files and sub-folders of a folder's backup. */
  only?: readonly string[] | undefined;
  /** Writes what is left of a folder that has lost chunks. The restore still rejects. */
  force?: boolean | undefined;
  onProgress?: OnProgress | undefined;
  /** Is told if a folder's backup is incomplete, and of all that was in lost chunks. */
  onWarning?: OnWarning | undefined;
}

/** One line of a folder's listing. A byte of a name that is not UTF-8 is given as one of U+DC80 to U+DCFF. */
export interface FolderEntry {
  path: string;
  type: 'file' | 'folder' | 'link';
  size: number;
  mode: number;
  mtimeMs: number;
  /** A link has a target. */
  target?: string;
  /** The file is a further name of the one at this path. */
  hardLinkTo?: string;
}

export function listBackups(requests: Requests, consistency: Consistency | undefined): Promise<ListedBackup[]> {
  return requests.json({ verb: 'BACKUPS', options: { consistency }, patient: true });
}

/** A backup that is open for reading, once, in one of three ways. The code for tar is loaded only for a folder. */
export class Restore {
  readonly backup: BackupSummary;

  private constructor(
    private readonly requests: Requests,
    private readonly opened: Opened,
    private readonly options: RestoreOptions,
    private readonly openByName: (name: string) => Promise<Opened>,
  ) {
    this.backup = opened.backup;
  }

  /** `name` may also be the path that was backed up, or an ending that fits one name only. */
  static async open(requests: Requests, name: string, options: RestoreOptions, enhanced: boolean): Promise<Restore> {
    const { consistency, only, onWarning } = options;
    checkStrings(only, 'only');
    const open = (exact: string): Promise<Opened> =>
      requests.json({ verb: 'RESTORE', options: { consistency, enhanced }, body: Buffer.from(exact), patient: true });
    const names = async (): Promise<string[]> => (await listBackups(requests, consistency)).map((one) => one.name);
    const restore = new Restore(requests, await find(name, open, names), options, open);
    if (only?.length) restore.#mustBeFolder('Leave out --only.');
    const { missed } = restore.backup;
    if (missed) onWarning?.(`This backup is incomplete: ${missed} of the folder's files could not be read whole.`);
    return restore;
  }

  /** Yields the bytes, which for a folder are a tar stream. It throws after them if a file among them is not whole. */
  async *pieces(): AsyncGenerator<Buffer> {
    if (this.options.only?.length) {
      const selection = await this.#select();
      yield* (await import('./folders/tar-writer.js')).packTar(this.#wanted(selection));
      return this.#checkWhole(selection, 'The stream has the rest, and may have wrong bytes for these.');
    }
    yield* downloadBackup(this.requests, this.opened, this.options);
    if (this.backup.missed) this.#checkWhole(await this.#select(), '"backups <name>" names them.');
  }

  /**
   * Writes the file or folder whole or not at all, but for the files that an incomplete backup lacks, and with `force`
   * those that are lost: then it writes the rest, and rejects. Resolves to a warning if owners, modes or times cannot be set there.
   */
  async saveTo(path: string, { onSignals = false } = {}): Promise<string | undefined> {
    if (this.backup.kind !== 'folder') return writeOutput(path, this.pieces(), { attributes: this.backup, onSignals });
    const selection = await this.#select();
    const { writeFolder } = await import('./folders/output-folder.js');
    const [{ losses }, { force }] = [selection, this.options];
    const warning = await writeFolder(path, this.#wanted(selection), { onSignals, losses, force });
    this.#checkWhole(selection, `${JSON.stringify(path)} has the rest.${warning ? ` ${warning}` : ''}`);
    return warning;
  }

  async *contents(): AsyncGenerator<FolderEntry> {
    this.#mustBeFolder('"backups" without a name shows its size.');
    const selection = await this.#select();
    for await (const entry of selection.pick(this.#entries(this.opened))) {
      const { path, type, size, mode, target, fault } = entry;
      if (fault) this.options.onWarning?.(`${shown(fault.path)} ${FAULTS[fault.kind]}.`);
      if (path === '') continue;
      const common = { path: textOf(path), size, mode, mtimeMs: Number(entry.mtimeNs / 1000n) / 1000 };
      if (type === 'hard link') yield { ...common, type: 'file', hardLinkTo: textOf(target!) };
      else yield { ...common, type, ...(target && { target: textOf(target) }) };
    }
    selection.losses.check('The listing has the rest.');
  }

  async #select(): Promise<Selection> {
    const { Selection } = await import('./folders/selection.js');
    const name = this.backup.keptFor ?? this.backup.name;
    return new Selection(this.options.only ?? [], name.slice(name.indexOf(':') + 1), this.options.onWarning);
  }

  #wanted(selection: Selection): AsyncIterable<Entry> {
    return selection.pickWhole(this.#entries(this.opened), () => this.#entries());
  }

  /** Without a session, it opens the backup once more. */
  async *#entries(session?: Opened): AsyncGenerator<Entry> {
    const opened = session ?? (await this.openByName(this.backup.name));
    if (opened.backup.id !== this.backup.id) {
      throw new StoreError('UNAVAILABLE', 'The backup was replaced during the restore. Run it again.');
    }
    const { readTar } = await import('./folders/tar-reader.js');
    const { onProgress } = this.options;
    yield* readTar((skipsTo) => downloadRuns(this.requests, opened, { onProgress, skipsTo }), this.backup);
  }

  #checkWhole(selection: Selection, outcome: string): void {
    const lacking = selection.lacking(this.backup.missed ?? 0);
    selection.losses.check(lacking ? `The backup also could not read ${lacking} whole. ${outcome}` : outcome);
    if (!lacking) return;
    throw new StoreError(
      'DAMAGED',
      `The restore is incomplete: the backup could not read ${lacking} whole. ${outcome}`,
    );
  }

  #mustBeFolder(advice: string): void {
    if (this.backup.kind === 'folder') return;
    throw new StoreError('MALFORMED', `${JSON.stringify(this.backup.name)} is not the backup of a folder. ${advice}`);
  }
}

export async function find(
  typed: string,
  open: (name: string) => Promise<Opened>,
  names: () => Promise<string[]>,
): Promise<Opened> {
  let failure: unknown;
  const opened = await byNameOrPath(typed, open, [typed, realPathOf(typed)]).catch((error: unknown) => {
    // A user who may not have that name may still have one that ends so.
    if (codeOf((failure = error)) !== 'NOT_ALLOWED') throw error;
  });
  if (opened) return opened;
  const name = onlyNameEndingIn(typed, await names());
  if (name !== undefined) return open(name);
  const message = `No backup's name is or ends in ${JSON.stringify(typed)}. "backups" lists them.`;
  throw failure instanceof StoreError ? failure : new StoreError('NOT_FOUND', message);
}

export function checkStrings(list: unknown, option: string): void {
  if (list === undefined || (Array.isArray(list) && list.every((one) => typeof one === 'string' && one !== ''))) return;
  throw new StoreError('MALFORMED', `The option "${option}" takes a list of strings, none of them empty.`);
}

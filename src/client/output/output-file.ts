// Delivers a value or a backup to a path: whole or not at all, wherever the place allows that.
import { constants, type Stats } from 'node:fs';
import { open, rename, rm, stat, type FileHandle } from 'node:fs/promises';
import { codeOf, StoreError } from '../../runtime/errors.js';
import { destinationOf, type Destination } from './destination.js';
import { isUnsupported, spool, writeDurably, writeToDescriptor, type Pieces } from './file-writes.js';
import { checkPath, faultOf, localFileError } from './local-files.js';
import { removingAfter, syncFolder, unfinishedName } from './unfinished.js';

export interface OutputOptions {
  /** These apply to an ordinary file. A file that is replaced keeps its owner, and without these its mode. */
  attributes?: { mode: number; mtimeMs: number } & Partial<Owner>;
  /** Only the file's owner may read it, whatever the mode of the one that it replaces. */
  isPrivate?: boolean;
  /** Removes the unfinished file after Ctrl-C too. Only commands set this: a library must leave signals alone. */
  onSignals?: boolean;
}

type Owner = Pick<Stats, 'uid' | 'gid'>;
type FileDestination = Extract<Destination, { kind: 'file' }>;

const PERMISSIONS = 0o777;
const [SET_USER, SET_GROUP] = [0o4000, 0o2000];
const PRIVATE = 0o600;
const COPY_BYTES = 1024 * 1024;
/** These codes say that the folder takes no new file, though a file in it may be writable. */
const FOLDER_REFUSALS = ['EACCES', 'EPERM', 'EROFS', 'ENOENT'];
/** A rename fails like this over a mounted file, over another user's file in a sticky folder, and on some shares. */
const RENAME_REFUSALS = ['EBUSY', 'EXDEV', 'EPERM', 'EACCES', 'EEXIST'];

/** Resolves to a warning if the bytes are there and the attributes are not. */
export async function writeOutput(
  path: string,
  pieces: Pieces,
  options: OutputOptions = {},
): Promise<string | undefined> {
  checkPath(path);
  try {
    const destination = await destinationOf(path);
    if (destination.kind === 'file') return await new OutputFile(path, destination, options).write(pieces);
    if (destination.kind === 'descriptor') await writeToDescriptor(destination.descriptor, pieces);
    else await writeToStream(path, pieces);
    return undefined;
  } catch (error) {
    throw localFileError(error, path, 'written');
  }
}

async function writeToStream(path: string, pieces: Pieces): Promise<void> {
  // Appending keeps what another process has written to its file. A disk would refuse it, and starts at its beginning.
  const isFile = (await stat(path)).isFile();
  await using(await open(path, isFile ? 'a' : constants.O_WRONLY), (file) => writeDurably(file, pieces));
}

/** Gathers all bytes elsewhere first, so that a download that fails leaves the old file as it was. */
class OutputFile {
  readonly #unfinished: Buffer;
  readonly #mode: number | undefined;
  /** A file that is to have a certain mode is private until it is whole. Any other is made as the umask says. */
  readonly #firstMode: number | undefined;
  readonly #unset = new Set<string>();

  constructor(
    private readonly shownPath: string,
    private readonly destination: FileDestination,
    private readonly options: OutputOptions,
  ) {
    this.#unfinished = Buffer.concat([destination.folder, Buffer.from(`/${unfinishedName()}`)]);
    const mode = options.isPrivate ? PRIVATE : (options.attributes ?? destination.existing)?.mode;
    this.#mode = mode === undefined ? undefined : mode & PERMISSIONS;
    this.#firstMode = mode === undefined ? undefined : PRIVATE;
  }

  async write(pieces: Pieces): Promise<string | undefined> {
    await removingAfter(this.#unfinished, this.options.onSignals ?? false, () => this.#replace(pieces));
    if (this.#unset.size === 0) return undefined;
    const unset = [...this.#unset].join(' and ');
    return `${JSON.stringify(this.shownPath)} has all its bytes, but its ${unset} cannot be set there.`;
  }

  async #replace(pieces: Pieces): Promise<void> {
    const { path, folder, existing } = this.destination;
    const beside = await open(this.#unfinished, 'wx', this.#firstMode).catch((error: unknown) => {
      if (!existing || !FOLDER_REFUSALS.includes(codeOf(error) ?? '')) throw error;
    });
    if (!beside) return this.#overwrite(() => spool(pieces));
    await using(beside, (file) => this.#fill(file, pieces));
    try {
      await rename(this.#unfinished, path);
    } catch (error) {
      if (!isUnsupported(error) && !RENAME_REFUSALS.includes(codeOf(error) ?? '')) throw error;
      await this.#overwrite(() => open(this.#unfinished));
    }
    await syncFolder(folder);
  }

  /** Copies into the file itself. It is opened first, so that one that is not writable costs no download. */
  async #overwrite(gather: () => Promise<FileHandle>): Promise<void> {
    const { path, existing } = this.destination;
    const file = await open(path, existing ? constants.O_WRONLY : 'w', this.#firstMode);
    let begun = false;
    try {
      await using(file, async () =>
        using(await gather(), async (whole) => {
          await file.truncate();
          begun = true;
          if (this.#firstMode) await file.chmod(this.#firstMode).catch(() => {});
          await this.#fill(file, whole.createReadStream({ start: 0, highWaterMark: COPY_BYTES, autoClose: false }));
        }),
      );
    } catch (cause) {
      if (!existing) await rm(path).catch(() => {});
      if (!existing || !begun) throw cause;
      const message = `${JSON.stringify(this.shownPath)} had to be overwritten in place, and is incomplete`;
      throw new StoreError('LOCAL_FILE', `${message}: ${faultOf(cause)}.`, { cause });
    }
  }

  /** USB sticks and network shares refuse modes and times with all sorts of errors, which must not fail the write. */
  async #fill(file: FileHandle, pieces: Pieces): Promise<void> {
    await writeDurably(file, pieces);
    const { attributes, isPrivate } = this.options;
    const { uid, gid = -1 } = this.destination.existing ?? attributes ?? {};
    // Only root may give a file away. Without this, one that root writes would be lost to its user.
    if (uid !== undefined) {
      await file.chown(uid, gid).catch(() => {
        if (attributes && process.geteuid?.() === 0) this.#unset.add('owner');
        return file.chown(-1, gid).catch(() => {});
      });
    }
    if (this.#mode !== undefined) await file.chmod(this.#mode | (await this.#setIdBits(file))).catch(() => {});
    if (!attributes && !isPrivate) return;
    // Some file systems take a mode without an error, and ignore it. Windows has no modes to compare.
    const { mode } = await file.stat();
    if ((mode & PERMISSIONS) !== this.#mode && process.platform !== 'win32') this.#unset.add('mode');
    if (!attributes) return;
    // Node takes a negative number to mean the present, so a time before 1970 has to be passed as text.
    // Adding half a microsecond keeps rounding from losing a whole one.
    const seconds = String((attributes.mtimeMs + 0.0005) / 1000);
    await file.utimes(new Date(), seconds).catch(() => this.#unset.add('modification time'));
  }

  /** A set-id bit is restored only if it stands for the same user or group as before. */
  async #setIdBits(file: FileHandle): Promise<number> {
    const { attributes } = this.options;
    if (!attributes) return 0;
    const { uid, gid } = await file.stat();
    return attributes.mode & ((uid === attributes.uid ? SET_USER : 0) | (gid === attributes.gid ? SET_GROUP : 0));
  }
}

async function using(file: FileHandle, work: (file: FileHandle) => Promise<void>): Promise<void> {
  try {
    await work(file);
  } finally {
    await file.close();
  }
}

import fs from 'node:fs';
import { promisify } from 'node:util';
import { codeOf } from '../../../runtime/errors.js';
import { AttributeWriter } from './attributes.js';
import { bytesOf, shown, type BytePath, type Entry } from './entry.js';
import { LostContent, Losses } from './losses.js';
import { refusal } from './tar-reader.js';

const OWNER_BITS = 0o700;
/** A larger piece is worth the trip to another thread. */
const SYNCHRONOUS_BYTES = 256 * 1024;
/** A file system says so if it has no hard links, or no more for this file. */
const LINK_REFUSALS = ['EPERM', 'EMLINK', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS'];
const writeAsync = promisify(fs.write);

interface OpenFolder {
  path: BytePath;
  /** A folder has none if the stream only names what is in it. */
  entry?: Entry;
}

/**
 * Writes entries into a new, private folder. Nothing lands outside it, because no link is ever followed: every folder on
 * an entry's path is known to be a real one, and files and links are made only under names that are not taken.
 */
export class TreeWriter {
  readonly attributes = new AttributeWriter();
  /** The folder that was backed up. The caller sets its attributes. */
  top: Entry | undefined;
  /** The folders that lead to the latest entry. Each gets its time when it is left, since writing in it changes that. */
  readonly #open: OpenFolder[] = [];
  /** These folders would lock their owner out, who may yet have to move or remove them. The deepest comes first. */
  readonly #locked = new Map<BytePath, Entry>();
  /** The latest entry, if that was a file. */
  #file: BytePath | undefined;

  constructor(
    private root: BytePath,
    private readonly losses = new Losses(),
  ) {}

  async add(entry: Entry): Promise<void> {
    const { path, type, fault } = entry;
    // Under its own name, a torn file would pass for a good one.
    if (fault?.kind === 'torn' && fault.path === this.#file) fs.rmSync(this.#locate(fault.path));
    this.#file = type === 'file' ? path : undefined;
    if (path === '') return void (this.top ??= fault ? undefined : entry);
    try {
      this.#enter(type === 'folder' ? path : path.slice(0, Math.max(0, path.lastIndexOf('/'))));
      if (type === 'folder') this.#open.at(-1)!.entry = entry;
      else if (type === 'file') await this.#writeFile(entry);
      else if (type === 'hard link') await this.#link(entry);
      else {
        fs.symlinkSync(bytesOf(entry.target!), this.#locate(path));
        this.attributes.setOnLink(this.#locate(path), entry);
      }
    } catch (error) {
      if (error instanceof LostContent) return this.#drop(path);
      if (codeOf(error) !== 'EEXIST') throw error;
      throw refusal(`holds ${shown(path)} under a name that is taken, if only in another letter case`);
    }
  }

  /** Call this after the last entry. */
  end(): void {
    this.#enter('');
  }

  /** Sets the attributes that had to wait until the tree was in its place. */
  movedTo(root: BytePath): void {
    this.root = root;
    for (const [path, entry] of this.#locked) this.attributes.setOnFolder(this.#locate(path), entry);
  }

  #drop(path: BytePath): void {
    fs.rmSync(this.#locate(path));
    this.#file = undefined;
    this.losses.add(shown(path));
  }

  #enter(folder: BytePath): void {
    for (let last; (last = this.#open.at(-1)) && !`${folder}/`.startsWith(`${last.path}/`); this.#open.pop()) {
      if (last.entry && this.#locksOut(last.entry)) this.#locked.set(last.path, last.entry);
      else if (last.entry) this.attributes.setOnFolder(this.#locate(last.path), last.entry);
    }
    const names = folder === '' ? [] : folder.split('/');
    while (this.#open.length < names.length) {
      const path = names.slice(0, this.#open.length + 1).join('/');
      try {
        fs.mkdirSync(this.#locate(path), OWNER_BITS);
      } catch (error) {
        if (codeOf(error) !== 'EEXIST' || !fs.lstatSync(this.#locate(path)).isDirectory()) throw error;
      }
      this.#open.push({ path });
    }
  }

  /**
   * No mode locks root out, except on a share that does not let it set owners either. Root must not wait, for once the tree
   * is in place, its owners can put links into it.
   */
  #locksOut({ mode }: Entry): boolean {
    return (mode & OWNER_BITS) !== OWNER_BITS && (process.geteuid?.() !== 0 || this.attributes.unset.has('owners'));
  }

  async #writeFile(entry: Entry): Promise<void> {
    const file = fs.openSync(this.#locate(entry.path), 'wx', 0o600);
    try {
      const extents = (entry.extents ?? [{ start: 0, end: Infinity }]).values();
      let [at, end] = [0, 0];
      for await (const piece of entry.content ?? []) {
        for (let done = 0; done < piece.length;) {
          if (at === end) ({ start: at, end } = extents.next().value!);
          const length = Math.min(piece.length - done, end - at);
          const count =
            length <= SYNCHRONOUS_BYTES
              ? fs.writeSync(file, piece, done, length, at)
              : (await writeAsync(file, piece, done, length, at)).bytesWritten;
          done += count;
          at += count;
        }
      }
      if (entry.extents) fs.ftruncateSync(file, entry.size);
      this.attributes.set(file, entry);
    } finally {
      fs.closeSync(file);
    }
  }

  async #link(entry: Entry): Promise<void> {
    const names = entry.target!.split('/');
    // The system follows links on the way to the file, which could lead outside.
    const isInside = names.every((_, at) => {
      const stats = fs.lstatSync(this.#locate(names.slice(0, at + 1).join('/')), { throwIfNoEntry: false });
      return at < names.length - 1 ? stats?.isDirectory() : stats?.isFile();
    });
    if (!isInside && this.losses.areRunsLost) return this.losses.add(shown(entry.path));
    if (!isInside) throw refusal(`has a hard link to ${shown(entry.target!)}, but no such file`);
    const file = this.#locate(entry.target!);
    try {
      fs.linkSync(file, this.#locate(entry.path));
    } catch (error) {
      if (!LINK_REFUSALS.includes(codeOf(error) ?? '')) throw error;
      await this.#writeFile({ ...entry, content: fs.createReadStream(file) });
    }
  }

  #locate(path: BytePath): Buffer {
    return bytesOf(`${this.root}/${path}`);
  }
}

import { dirname } from 'node:path/posix';
import { StoreError } from '../../../runtime/errors.js';
import { escaped, shown, textOf, type BytePath, type Entry, type Fault, type OnWarning } from './entry.js';
import { Losses } from './losses.js';
import { refusal } from './tar-reader.js';

const FAULTS_NAMED = 5;

/** An accent typed on one system and the same accent in a file name from another may be different code points. */
const comparable = (text: string): string => escaped(text).normalize();

/**
 * Picks the entries at or under the paths in `only`, and the folders that lead to them, or all if there are no paths. A
 * path is spelled as a listing shows it, or begins with `root`, where the folder was.
 */
export class Selection {
  readonly losses: Losses;
  readonly #wanted: { typed: string; prefix: string; found?: Entry['type'] }[];
  /** The first few faults among the picked entries, as a message names them. */
  readonly #named: string[] = [];
  readonly #faults = { picked: 0, all: 0 };

  constructor(only: readonly string[], root: string, onWarning?: OnWarning) {
    this.losses = new Losses(onWarning);
    this.#wanted = only.map((typed) => {
      const inside = root.startsWith('/') && `${typed}/`.startsWith(`${root}/`) ? typed.slice(root.length) : typed;
      const names = inside.split('/').filter((name) => name !== '' && name !== '.');
      return { typed, prefix: comparable(names.map((name) => `${name}/`).join('')) };
    });
  }

  /** Throws at the end if a path was not in the folder. */
  async *pick(entries: AsyncIterable<Entry>): AsyncGenerator<Entry> {
    for await (const entry of entries) {
      const { fault, gap } = entry;
      if (gap) {
        this.losses.areRunsLost = true;
        if (this.#reachesInto(gap)) this.losses.addBetween(gap.previous, gap.next);
        continue;
      }
      // What was left out may have been a folder above a wanted path.
      const isPicked = fault ? this.#takes(fault.path, 'folder') : this.#takes(entry.path, entry.type);
      if (fault) this.#count(fault, isPicked);
      if (isPicked) yield entry;
    }
    const missing = this.#wanted.filter(({ found }) => !found).map(({ typed }) => `"${escaped(typed)}"`);
    if (missing.length === 0) return;
    if (this.losses.areRunsLost) {
      for (const path of missing) this.losses.add(`${path}, if it was there`);
      if (missing.length === this.#wanted.length) this.losses.check('Nothing was restored.');
      return;
    }
    const advice = this.#named.length > 0 ? `It lacks ${this.#named.join(', ')}.` : '"backups <name>" lists its paths.';
    throw new StoreError('NOT_FOUND', `The backup has no ${missing.join(' and no ')}. ${advice}`);
  }

  /**
   * Like `pick`, but a hard link whose file is not picked takes that file's place. The stream has passed the file by
   * then, so it is read once more, from `again`.
   */
  async *pickWhole(entries: AsyncIterable<Entry>, again: () => AsyncIterable<Entry>): AsyncGenerator<Entry> {
    const orphans = new Map<BytePath, Entry[]>();
    const parents = new Map<BytePath, Entry | undefined>();
    for await (const entry of this.pick(entries)) {
      if (entry.type !== 'hard link' || this.#covers(entry.target!)) yield entry;
      else {
        if (!orphans.has(entry.target!)) orphans.set(entry.target!, []);
        orphans.get(entry.target!)!.push(entry);
        parents.set(dirname(entry.path), undefined);
      }
    }
    if (orphans.size === 0) return;
    for await (const entry of again()) {
      if (entry.type === 'folder' && parents.has(entry.path)) parents.set(entry.path, entry);
      const [first, ...others] = (entry.type === 'file' && orphans.get(entry.path)) || [];
      if (!first) continue;
      yield { ...entry, path: first.path };
      for (const link of others) yield { ...link, target: first.path };
      orphans.delete(entry.path);
    }
    for (const [target, links] of orphans) {
      if (!this.losses.areRunsLost) throw refusal(`has a hard link to ${shown(target)}, but no such file`);
      for (const { path } of links) this.losses.add(shown(path));
    }
    // Writing into these folders has changed their times.
    for (const folder of parents.values()) if (folder) yield folder;
  }

  /** After picking, says what was wanted and is not whole. The backup has `missed` such files in all. */
  lacking(missed: number): string | undefined {
    // Format 1 does not name what it left out, and that may have been in any folder.
    const hasFolder = this.#wanted.length === 0 || this.#wanted.some(({ found }) => found === 'folder');
    const count = this.#faults.picked + (hasFolder ? Math.max(0, missed - this.#faults.all) : 0);
    if (count === 0) return undefined;
    if (this.#named.length === 0) return `${count} of the folder's files`;
    return this.#named.join(', ') + (count > this.#named.length ? ` and ${count - this.#named.length} more` : '');
  }

  #count({ path }: Fault, isPicked: boolean): void {
    this.#faults.all++;
    if (isPicked && this.#faults.picked++ < FAULTS_NAMED) this.#named.push(shown(path));
  }

  /** A folder's entries follow one another, so a gap that has only some of them borders on another. */
  #reachesInto({ previous, next = '' }: NonNullable<Entry['gap']>): boolean {
    const [before, after] = [prefixOf(previous), prefixOf(next)];
    return (
      this.#wanted.length === 0 ||
      this.#wanted.some(
        ({ prefix, found }) =>
          (found === 'folder' && before.startsWith(prefix)) || (after !== prefix && after.startsWith(prefix)),
      )
    );
  }

  #covers(path: BytePath): boolean {
    return this.#wanted.length === 0 || this.#wanted.some(({ prefix }) => prefixOf(path).startsWith(prefix));
  }

  #takes(path: BytePath, type: Entry['type']): boolean {
    if (this.#wanted.length === 0) return true;
    const own = prefixOf(path);
    const covering = this.#wanted.filter(({ prefix }) => own.startsWith(prefix));
    for (const one of covering) one.found ??= own === one.prefix ? type : 'folder';
    return covering.length > 0 || (type === 'folder' && this.#wanted.some(({ prefix }) => prefix.startsWith(own)));
  }
}

const prefixOf = (path: BytePath): string => path && `${comparable(textOf(path))}/`;

import { z } from 'zod';
import type { AccessPoint } from '../../protocol/access-point.js';
import { isIn, type LogEntry } from '../../protocol/membership-log.js';
import { Emitter } from '../../runtime/emitter.js';
import { StoreError } from '../../runtime/errors.js';
import { invariant } from '../../runtime/invariant.js';
import type { DataFolder } from '../../storage/data-folder.js';
import type { LogFile } from './log-file.js';
import { checkSize, fromPlainView, toPlainView, viewShape } from '../view/view-format.js';
import { LOWEST_LEVEL, View } from '../view/view.js';

const NOTE = 'view';
const LATEST_ENTRIES = 32;
const noteShape = z.object({ view: viewShape, leftAt: z.number(), needsRefill: z.boolean().optional() });

/**
 * Holds this node's view. A new one is on disk before anyone sees it, so the node never acts on a view that a crash
 * could undo.
 */
export class ViewStore {
  /** Announces the view that was replaced. */
  readonly changes = new Emitter<View>();
  #view = View.EMPTY;
  #leftAt = -1;
  #needsRefill = false;
  #latest: LogEntry[] = [];
  /** The view with every change asked for so far, on disk or not. */
  #wanted = View.EMPTY;
  #hasFailed = false;
  #saving = Promise.resolve();
  #nextSave: Promise<void> | undefined;

  constructor(
    private readonly folder: DataFolder,
    private readonly logFile: LogFile,
  ) {}

  async load(): Promise<void> {
    const log = await this.logFile.read();
    const stored = this.folder.loadNote(NOTE, (json) => {
      const note = noteShape.parse(json);
      return { ...note, view: fromPlainView(note.view) };
    });
    if (stored) this.#view = stored.view;
    this.#leftAt = stored?.leftAt ?? -1;
    this.#needsRefill = stored?.needsRefill ?? false;
    this.#wanted = this.#view;
    this.#latest = [...this.#view.log.entries.values()].sort((a, b) => a.counter - b.counter).slice(-LATEST_ENTRIES);
    // The file can be ahead of a data folder that was lost or rolled back.
    await this.update((view) => view.withEntries(log.entries.values()).withLevel(LOWEST_LEVEL));
    await this.logFile.write(this.#view.log).catch((error: unknown) => {
      if (!log.names(this.folder.storeId)) throw error;
    });
  }

  get view(): View {
    return this.#view;
  }

  /** The counter with which this node last left of its own accord. Any other odd counter is an eviction. */
  get leftAt(): number {
    return this.#leftAt;
  }

  /** The node has joined, and has yet to make sure that it holds its share. It is saved with the view. */
  get needsRefill(): boolean {
    return this.#needsRefill;
  }

  /** The node has heard of a change that is not on its disk, and so not in `view`. */
  get isBehind(): boolean {
    return this.#hasFailed || this.#wanted !== this.#view;
  }

  /** The entries that changed last. */
  get latest(): LogEntry[] {
    return this.#latest;
  }

  /** Resolves once the change is on disk and in `view`. Changes that arrive together share one write. */
  async update(change: (view: View) => View): Promise<void> {
    const wanted = change(this.#wanted).settle();
    if (wanted !== this.#wanted) assertAdvances(this.#wanted, wanted);
    await this.#adopt(wanted);
  }

  /** Enters this node into the log, and declares lost the stores that it replaces. */
  join(entry: LogEntry, address: AccessPoint, replaced: string[]): Promise<void> {
    this.#needsRefill = true;
    return this.update((view) => servingAt(address, entry, view.withEntries([entry], replaced)));
  }

  /** Begins a cluster of one. Only this and `replace` forget anything. */
  found(entry: LogEntry, address: AccessPoint, replaced: string[], level: number): Promise<void> {
    this.#needsRefill = false;
    const { lost, addresses } = this.#wanted;
    const founded = View.founded(entry, new Set([...lost, ...replaced]), level).withMoves(addresses.moves);
    return this.#adopt(servingAt(address, entry, founded));
  }

  /** Takes the view of another cluster in place of this one, unless the store has meanwhile joined. */
  async replace(view: View, storeId: string): Promise<void> {
    if (this.#wanted.log.names(storeId)) throw new StoreError('UNAVAILABLE', 'the node is joining another cluster');
    this.#leftAt = -1;
    this.#needsRefill = false;
    await this.#adopt(view);
  }

  /** Takes this node out of the log, and remembers that it went of its own accord. */
  async leave(entry: LogEntry): Promise<void> {
    const before = this.#leftAt;
    this.#leftAt = entry.counter;
    try {
      await this.update((view) => view.withEntries([entry]));
    } catch (error) {
      // A save that was asked for meanwhile still carries the entry.
      if (this.#wanted.log.entries.get(entry.node)?.counter !== entry.counter) this.#leftAt = before;
      throw error;
    }
  }

  /** Records that the node holds its share. If the save fails, the next start merely checks again. */
  noteRefilled(): Promise<void> {
    this.#needsRefill = false;
    return this.save();
  }

  /** Writes the view even if it is unchanged, as a store that has just been renewed needs. */
  save(): Promise<void> {
    if (!this.#nextSave) {
      this.#nextSave = this.#saving.then(() => this.#write());
      this.#saving = this.#nextSave.catch(() => {});
    }
    return this.#nextSave;
  }

  /** Writes the log file, if a change has gone on without it. */
  catchUpLogFile(): Promise<void> {
    if (this.logFile.holds(this.#view.log)) return Promise.resolve();
    const writing = this.#saving.then(() => this.logFile.write(this.#view.log));
    this.#saving = writing.catch(() => {});
    return writing;
  }

  /**
   * The data folder has the news of others, so the file may lack it. It must outlast that folder with this node's own steps,
   * with the fact that the node is not alone, and without a former cluster.
   */
  #needsLogFile({ log }: View): boolean {
    const before = this.#view.log;
    const isOwnStep = (entry: LogEntry): boolean =>
      entry.storeId === this.folder.storeId && (isIn(entry) || entry.counter === this.#leftAt);
    if (this.folder.damage || before.members.length <= 1 || (before.id !== log.id && !before.isBelow(log))) return true;
    return before.news(log.entries.values()).some(isOwnStep);
  }

  async #adopt(wanted: View): Promise<void> {
    checkSize(wanted);
    this.#wanted = wanted;
    if (wanted !== this.#view) await this.save();
  }

  async #write(): Promise<void> {
    this.#nextSave = undefined;
    const view = this.#wanted;
    try {
      // A damaged store votes on nothing, so it need not remember. It must still learn the view in order to join again.
      if (!this.folder.damage) {
        const note = JSON.stringify({ view: toPlainView(view), leftAt: this.#leftAt, needsRefill: this.#needsRefill });
        await this.folder.groupCommit.saveMeta(NOTE, Buffer.from(note));
      }
      await this.logFile.write(view.log).catch((error: unknown) => {
        if (this.#needsLogFile(view)) throw error;
      });
      this.#hasFailed = false;
    } catch (error) {
      this.#hasFailed = true;
      // An eviction that was reported as failed must not go out with some later change, when its node may be back.
      if (!this.#nextSave) this.#wanted = this.#view;
      throw error;
    }

    const previous = this.#view;
    if (view === previous) return;
    const news = previous.log.news(view.log.entries.values());
    const unchanged = this.#latest.filter((entry) => view.log.entries.get(entry.node)?.counter === entry.counter);
    this.#latest = [...unchanged.filter(({ node }) => !news.some((one) => one.node === node)), ...news].slice(
      -LATEST_ENTRIES,
    );
    this.#view = view;
    this.changes.announce(previous);
  }
}

/** A store that takes over the entry of a node that had moved is not at the address which the entry's name suggests. */
function servingAt(address: AccessPoint, entry: LogEntry, view: View): View {
  if (view.addresses.addressOfEntry(entry) === address) return view;
  return view.withMoves([{ storeId: entry.storeId, address, number: view.addresses.numberOf(entry.storeId) + 1 }]);
}

/** Quorums from before a change overlap with those after it only as long as a view never goes back. */
function assertAdvances(before: View, after: View): void {
  invariant(before.log.id === after.log.id || before.log.isBelow(after.log), 'no entry of the log goes back');
  invariant(
    [...before.lost].every((storeId) => after.lost.has(storeId)),
    'a lost store stays lost',
  );
  invariant(after.level >= before.level, 'the level of a cluster never falls');
  const settled = after.layouts.filter((active) => active.settled).map(({ layout }) => layout);
  for (const { layout } of before.layouts.filter((active) => active.settled)) {
    const isCovered = settled.some((one) => one.id === layout.id || layout.isBelow(one));
    invariant(isCovered, 'a settled layout is dropped only for a higher one that is settled');
  }
}

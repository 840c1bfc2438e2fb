import { join } from 'node:path';
import type { ValueFile } from '../../protocol/record.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { Emitter } from '../../runtime/emitter.js';
import { codeOf } from '../../runtime/errors.js';
import type { Worker } from '../../runtime/scheduler.js';
import { fileKey } from '../index/meta-keys.js';
import type { GroupCommit } from '../records/group-commit.js';
import type { Disk, FileWriter } from '../engine/disk.js';
import { FILE_HEADER, fileLength, placeOfSpan } from './value-format.js';
import { UNFINISHED, writeAtomically } from '../engine/atomic-write.js';

/** Syncing along the way overlaps disk and network, and keeps a huge backlog from stalling LevelDB's own syncs. */
const SYNC_EVERY_BYTES = 32 * 1024 * 1024;
const SWEPT_AT_ONCE = 256;
/** Any more are left to the sweep at the next start. */
const LEFTOVERS_REMEMBERED = 10_000;
const ID_LENGTH = 32;

/** Large values, a file each. A file stays while a record names it or someone holds it, and no longer. */
export class ValueFiles implements Worker {
  readonly name = 'sweep';
  /** The interval is long, because the worker is woken whenever it has work. */
  readonly intervalMs = 3_600_000;
  /** Announces that the disk has failed a removal or a sweep, which `run` then tries again. */
  readonly littered = new Emitter();
  readonly #leftovers = new Set<string>();
  #isSweepOwed = false;
  readonly #holds = new Map<string, number>();
  /** When the lease of each file ends. */
  readonly #leases = new Map<string, number>();
  readonly #removals = new Map<string, Promise<void>>();

  constructor(
    private readonly folder: string,
    private readonly disk: Disk,
    private readonly groupCommit: GroupCommit,
    private readonly clock: Clock,
  ) {
    // Files cannot be let go of while the database is closed, as it is when the disk has filled.
    groupCommit.attached.listen(() => {
      this.sweep().catch(() => {
        this.#isSweepOwed = true;
        this.littered.announce();
      });
    });
    groupCommit.committed.listen(({ releasedFiles }) => {
      for (const id of releasedFiles) this.#removeIfUnused(id);
    });
  }

  /** Keeps the file, present or to come, until the returned function is called. */
  hold(id: string): () => void {
    this.#holds.set(id, (this.#holds.get(id) ?? 0) + 1);
    return () => {
      const left = this.#holds.get(id)! - 1;
      if (left > 0) return void this.#holds.set(id, left);
      this.#holds.delete(id);
      this.#removeIfUnused(id);
    };
  }

  /** Keeps the file at least this long, for a reader on another node. */
  lease(id: string, ms: number): void {
    const { clock } = this;
    const earlier = this.#leases.get(id);
    this.#leases.set(id, Math.max(earlier ?? -Infinity, clock.now() + ms));
    if (earlier !== undefined) return;
    const release = this.hold(id);
    const wait = (): void => {
      const left = this.#leases.get(id)! - clock.now();
      if (left >= 1) return void clock.after(left, wait);
      this.#leases.delete(id);
      release();
    };
    wait();
  }

  /** For a file that a record names: writes its index row again, in case that was what the disk spoilt. */
  reindex(id: string): Promise<void> {
    return this.groupCommit.saveRow([fileKey(id), Buffer.alloc(0)]);
  }

  /** Whether a file that the caller holds is here at its full length. */
  async has(file: ValueFile): Promise<boolean> {
    await this.#removals.get(file.id);
    return (await this.disk.size(this.#path(file.id))) === fileLength(file);
  }

  /** Writes a file that the caller holds: durably, and whole or not at all. */
  async write(id: string, spans: AsyncIterable<Buffer>): Promise<void> {
    await this.#removals.get(id);
    try {
      await writeAtomically(this.disk, this.#path(id), (writer) => appendAll(writer, spans));
    } catch (error) {
      // Its own removal of the unfinished file may have failed as well.
      await this.#remove(id, id + UNFINISHED);
      throw error;
    }
  }

  /** One span as it is stored, not yet verified. Empty if the file is missing or unreadable. */
  async readSpan(file: ValueFile, span: number): Promise<Buffer> {
    const { offset, length } = placeOfSpan(file, span);
    try {
      return await this.disk.read(this.#path(file.id), offset, length);
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO') return Buffer.alloc(0);
      throw error;
    }
  }

  /** Removes what a crash left between writing a file and writing its record, or the other way round. */
  async sweep(): Promise<void> {
    for (const [index, name] of (await this.disk.list(this.folder)).entries()) {
      if (index % SWEPT_AT_ONCE === SWEPT_AT_ONCE - 1) await sleep(this.clock, 1);
      await this.#sweepFile(name);
    }
  }

  async run(): Promise<void> {
    if (this.#isSweepOwed) await this.sweep();
    this.#isSweepOwed = false;
    for (const name of [...this.#leftovers]) await this.#sweepFile(name);
    if (this.#leftovers.size > 0) throw new Error(`${this.#leftovers.size} unused value files could not be removed`);
  }

  async #sweepFile(name: string): Promise<void> {
    const id = name.slice(0, ID_LENGTH);
    if (!/^[0-9a-f]{32}$/.test(id) || this.#holds.has(id)) return;
    if (name === id) this.#removeIfUnused(id);
    else if (name === id + UNFINISHED) void this.#remove(id, name);
    await this.#removals.get(id);
  }

  #removeIfUnused(id: string): void {
    try {
      if (this.#holds.has(id)) return;
      if (this.groupCommit.store.index.database.get(fileKey(id))) this.#leftovers.delete(id);
      else void this.#remove(id, id);
    } catch {
      // A closed database is followed by a sweep when it opens. A look-up that failed is not.
      if (this.groupCommit.isOpen) this.#noteLeftover(id);
    }
  }

  /** Never rejects. */
  #remove(id: string, name: string): Promise<void> {
    const removal =
      this.#removals.get(id) ??
      this.disk
        .remove(join(this.folder, name))
        .then(
          () => void this.#leftovers.delete(name),
          () => this.#noteLeftover(name),
        )
        .finally(() => this.#removals.delete(id));
    this.#removals.set(id, removal);
    return removal;
  }

  #noteLeftover(name: string): void {
    if (this.#leftovers.has(name) || this.#leftovers.size >= LEFTOVERS_REMEMBERED) return;
    this.#leftovers.add(name);
    this.littered.announce();
  }

  #path(id: string): string {
    return join(this.folder, id);
  }
}

/** Takes in the next span while the last is being written. */
async function appendAll(writer: FileWriter, spans: AsyncIterable<Buffer>): Promise<void> {
  let parts: Buffer[] = [FILE_HEADER];
  let appending = Promise.resolve();
  let syncing = Promise.resolve();
  let unsynced = 0;
  try {
    for await (const span of spans) {
      await appending;
      if ((unsynced += span.length) > SYNC_EVERY_BYTES) {
        await syncing;
        (syncing = writer.sync()).catch(() => {});
        unsynced = 0;
      }
      (appending = writer.append([...parts, span])).catch(() => {});
      parts = [];
    }
  } finally {
    await Promise.allSettled([appending, syncing]);
  }
  await Promise.all([appending, syncing]);
}

// LevelDB passes over a write log that it fails to open or read, and then deletes it. Its `paranoid_checks` would refuse
// instead, but `level` cannot turn them on. So each log gets a second name until LevelDB is known to have read it.
import fs from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../../runtime/errors.js';
import type { Disk } from './disk.js';
import { writeAtomically } from './atomic-write.js';

/** A log is read in blocks of this size, and zeros at the end of one are skipped. */
const BLOCK_BYTES = 32 * 1024;

const numbersOf = (names: string[], pattern: RegExp): number[] =>
  names
    .filter((name) => pattern.test(name))
    .map((name) => parseInt(name, 10))
    .sort((a, b) => a - b);

/** The logs of one database, from before it is opened until it may be written to. */
export class KeptLogs {
  /** File numbers, ascending. */
  #kept: number[] = [];
  #madeHere = false;
  /** An earlier opening deleted one of them, and ended before it was known to be read. */
  #hasOrphan = false;
  /** The number of the newest log that was found, even if it was empty. */
  #highestFound = 0;

  private constructor(
    private readonly folder: string,
    private readonly disk: Disk,
  ) {}

  static async keep(folder: string, disk: Disk): Promise<KeptLogs> {
    const logs = new KeptLogs(folder, disk);
    await logs.#keep();
    return logs;
  }

  /** Goes by LevelDB's own account of the opening. If that could not be written, the logs count as unread. */
  wereRead(infoLog: string): boolean {
    const newest = this.#kept.at(-1);
    if (newest === undefined) return true;
    // The logs were kept before the lock was held. A later log shows that another process has gone on from them
    // meanwhile, and putting them back would undo its writes.
    const recovered = [...infoLog.matchAll(/Recovering log #(\d+)/g)];
    if (recovered.some(([, number]) => Number(number) > this.#highestFound)) return true;
    return (
      !this.#hasOrphan && new RegExp(`Recovering log #${newest}\\b`).test(infoLog) && !infoLog.includes('IO error')
    );
  }

  /**
   * Makes them the newest log, for the next opening to replay. Nothing has been written since, so replaying a batch a
   * second time changes nothing. The database must be open, so that no other process has it.
   */
  async putBack(): Promise<void> {
    const parts: Buffer[] = [];
    for (const number of this.#kept) {
      const padding = (BLOCK_BYTES - ((parts.at(-1)?.length ?? 0) % BLOCK_BYTES)) % BLOCK_BYTES;
      parts.push(Buffer.alloc(padding), await this.disk.read(this.#path(number, 'kept')));
    }
    const highest = numbersOf(await this.disk.list(this.folder), /^\d+\./).at(-1)!;
    await writeAtomically(this.disk, this.#path(highest + 1, 'log'), parts);
    await this.discard();
  }

  /** Must come before the first write, which a replay of these logs would undo. */
  async discard(): Promise<void> {
    for (const number of this.#kept) await this.disk.remove(this.#path(number, 'kept'));
    if (this.#kept.length > 0) await this.disk.syncFolder(this.folder);
    this.#kept = [];
  }

  /** For when another process has the database: leaves its folder as it was found. */
  async withdraw(): Promise<void> {
    if (this.#madeHere) await this.discard();
  }

  async #keep(): Promise<void> {
    const names = await this.disk.list(this.folder);
    this.#highestFound = numbersOf(names, /^\d+\.(log|kept)$/).at(-1) ?? 0;
    const logs: number[] = [];
    for (const number of numbersOf(names, /^\d+\.log$/)) {
      if (await this.disk.size(this.#path(number, 'log'))) logs.push(number);
    }
    this.#kept = numbersOf(names, /^\d+\.kept$/);
    if (logs.every((number) => this.#kept.includes(number))) {
      this.#hasOrphan = this.#kept.length > logs.length;
      return;
    }
    // A log that was not kept has either later writes or all that was put back, so whatever was kept before is void.
    await this.discard();
    for (const number of logs) await this.#link(this.#path(number, 'log'), this.#path(number, 'kept'));
    await this.disk.syncFolder(this.folder);
    this.#kept = logs;
    this.#madeHere = true;
  }

  async #link(log: string, kept: string): Promise<void> {
    try {
      await fs.link(log, kept);
    } catch (error) {
      // FAT and some shares have no hard links.
      if (codeOf(error) !== 'EEXIST') await writeAtomically(this.disk, kept, [await this.disk.read(log)]);
    }
  }

  #path(number: number, ending: 'log' | 'kept'): string {
    return join(this.folder, `${String(number).padStart(6, '0')}.${ending}`);
  }
}

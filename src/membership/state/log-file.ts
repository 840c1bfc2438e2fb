import { dirname } from 'node:path';
import { decodeLogFile, parseLog } from '../../protocol/membership-log.js';
import { messageOf, StoreError } from '../../runtime/errors.js';
import type { Disk } from '../../storage/engine/disk.js';
import { readIfPresent, writeAtomically } from '../../storage/engine/atomic-write.js';
import { Layout } from '../view/layout.js';

/**
 * Keeps the log as a text file outside the data folder, so that a node that has lost its data knows that it had some.
 */
export class LogFile {
  #written = Layout.EMPTY.text;

  constructor(
    private readonly path: string,
    private readonly disk: Disk,
  ) {}

  async read(): Promise<Layout> {
    await this.disk.makeFolder(dirname(this.path));
    const bytes = await readIfPresent(this.disk, this.path);
    if (!bytes) return Layout.EMPTY;
    this.#written = bytes.toString('latin1');
    try {
      return Layout.of(parseLog(decodeLogFile(bytes)));
    } catch (error) {
      const advice =
        'Correct that line and save it as UTF-8, or delete the file to have it written again from the data folder.';
      throw new StoreError('DAMAGED', `Cannot read the membership log ${this.path}, ${messageOf(error)}. ${advice}`);
    }
  }

  holds(log: Layout): boolean {
    return log.text === this.#written;
  }

  async write(log: Layout): Promise<void> {
    if (this.holds(log)) return;
    await writeAtomically(this.disk, this.path, [Buffer.from(log.text)]).catch((cause: unknown) => {
      // The data folder has the change by now, so the next start may act on it.
      const message = `Cannot write the membership log ${this.path}: ${messageOf(cause)}. Check that disk.`;
      throw new StoreError('OUTCOME_UNKNOWN', message, { cause });
    });
    this.#written = log.text;
  }
}

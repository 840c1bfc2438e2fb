import { dirname } from 'node:path';
import { codeOf } from '../../runtime/errors.js';
import type { Disk, FileWriter } from './disk.js';

export const UNFINISHED = '.tmp';

/** Makes a file durably, whole or not at all: write, sync, rename, sync the folder. One writer per path at a time. */
export async function writeAtomically(
  disk: Disk,
  path: string,
  content: readonly Buffer[] | ((file: FileWriter) => Promise<void>),
): Promise<void> {
  const unfinished = path + UNFINISHED;
  try {
    const file = await disk.create(unfinished);
    try {
      await (typeof content === 'function' ? content(file) : file.append(content));
      await file.sync();
    } finally {
      await file.close();
    }
    await disk.rename(unfinished, path);
  } catch (error) {
    // The first error says what went wrong. A file that stays is swept, or replaced by the next write.
    await disk.remove(unfinished).catch(() => {});
    throw error;
  }
  await disk.syncFolder(dirname(path));
}

export async function readIfPresent(disk: Disk, path: string): Promise<Buffer | undefined> {
  try {
    return await disk.read(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

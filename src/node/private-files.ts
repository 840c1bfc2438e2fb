import { chmod, stat } from 'node:fs/promises';
import { codeOf, messageOf } from '../runtime/errors.js';
import type { Logger } from '../runtime/logger.js';

const OF_OTHERS = 0o077;

/** No other user of the machine can read what this process creates from now on. That covers LevelDB's files too. */
export function createPrivately(): void {
  process.umask(OF_OTHERS);
}

/** Closes to other users what is there already. For a folder that shuts them out of all that it holds. */
export async function makePrivate(path: string, logger: Logger): Promise<void> {
  try {
    const { mode } = await stat(path);
    if (mode & OF_OTHERS) await chmod(path, mode & 0o7777 & ~OF_OTHERS);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return;
    // Only the owner may change a mode, and some file systems have none.
    logger.warn({ path, problem: messageOf(error) }, 'cannot close this to other users: make this user its owner');
  }
}

// A file or folder is written under a temporary name, and gets its own name only when it is whole.
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { ENDING_SIGNALS } from '../../runtime/hangup.js';

export function unfinishedName(): string {
  return `.ringstore-${process.pid}-${randomBytes(6).toString('hex')}.tmp`;
}

export function isUnfinished(name: string): boolean {
  return /^\.ringstore-\d+-[0-9a-f]{12}\.tmp$/.test(name);
}

/** Runs `work`, and then removes whatever is still at `path`. With `onSignals`, it does so after Ctrl-C too. */
export async function removingAfter(path: Buffer, onSignals: boolean, work: () => Promise<void>): Promise<void> {
  const interrupted = (signal: NodeJS.Signals): void => {
    cleanUp();
    process.kill(process.pid, signal);
  };
  const cleanUp = (): void => {
    for (const signal of ENDING_SIGNALS) process.off(signal, interrupted);
    try {
      rmSync(path, { force: true, recursive: true });
    } catch {
      // It could not be made either, and that error is the one to report.
    }
  };
  if (onSignals) for (const signal of ENDING_SIGNALS) process.on(signal, interrupted);
  await work().finally(cleanUp);
}

/** Makes a new name outlast a power cut or a pulled stick. Not every folder can be opened or synced. */
export async function syncFolder(folder: Buffer): Promise<void> {
  await open(folder)
    .then((handle) => handle.sync().finally(() => handle.close()))
    .catch(() => {});
}

import { rmSync } from 'node:fs';
import { open, realpath, rename, stat, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { codeOf, messageOf, StoreError } from '../runtime/errors.js';

const FAULTS: Record<string, string> = {
  ENOENT: 'there is no such file or folder. Check the path',
  ENOTDIR: 'part of the path is not a folder. Check the path',
  EISDIR: 'it is a folder. Name a file',
  EACCES: 'permission is denied. Check its owner and mode, and those of its folder',
  EPERM: 'permission is denied. Check its owner and mode, and those of its folder',
  EROFS: 'the disk is read-only. Choose another place',
  ENOSPC: 'the disk is full. Make room, or choose another place',
  EDQUOT: 'the disk quota is used up. Make room, or choose another place',
  ENAMETOOLONG: 'the name is too long. Choose a shorter one',
};
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** Pieces gather to this size, since each write is a trip to another thread. */
const WRITE_BYTES = 1024 * 1024;

/** A StoreError passes through unchanged. */
export function localFileError(cause: unknown, path: string, action: 'read' | 'written'): StoreError {
  if (cause instanceof StoreError) return cause;
  const fault = FAULTS[codeOf(cause) ?? ''] ?? messageOf(cause);
  return new StoreError('LOCAL_FILE', `${JSON.stringify(path)} cannot be ${action}: ${fault}.`, { cause });
}

/**
 * Writes a file whole or not at all. A link is followed, and a file that is replaced keeps its mode. A device or a pipe
 * cannot be replaced, so it is written as it is. `onSignals` also tidies up after Ctrl-C, which is for commands only.
 */
export async function writeWholeFile(
  path: string,
  content: AsyncIterable<Buffer> | ((file: FileHandle) => Promise<void>),
  { onSignals = false } = {},
): Promise<void> {
  const fill = typeof content === 'function' ? content : (file: FileHandle) => writePieces(file, content);
  try {
    const existing = await stat(path).catch(() => undefined);
    if (existing && !existing.isFile()) await using(await open(path, 'w'), fill);
    else await replace(existing ? await realpath(path) : path, existing?.mode, fill, onSignals);
  } catch (error) {
    throw localFileError(error, path, 'written');
  }
}

export async function writePieces(file: FileHandle, pieces: AsyncIterable<Buffer>): Promise<void> {
  let gathered: Buffer[] = [];
  let size = 0;
  for await (const piece of pieces) {
    gathered.push(piece);
    size += piece.length;
    if (size < WRITE_BYTES) continue;
    await file.writeFile(Buffer.concat(gathered));
    [gathered, size] = [[], 0];
  }
  await file.writeFile(Buffer.concat(gathered));
}

async function replace(
  path: string,
  mode: number | undefined,
  fill: (file: FileHandle) => Promise<void>,
  onSignals: boolean,
): Promise<void> {
  const unfinished = join(dirname(path), `.ringstore-${process.pid}-${Math.random().toString(36).slice(2)}.tmp`);
  const interrupted = (signal: NodeJS.Signals): void => {
    cleanUp();
    process.kill(process.pid, signal);
  };
  const cleanUp = (): void => {
    for (const signal of SIGNALS) process.off(signal, interrupted);
    try {
      rmSync(unfinished, { force: true });
    } catch {
      // It could not be made either, and that error is the one to report.
    }
  };
  if (onSignals) for (const signal of SIGNALS) process.on(signal, interrupted);
  try {
    await using(await open(unfinished, 'wx', mode), async (file) => {
      await fill(file);
      await file.sync();
    });
    await rename(unfinished, path);
  } finally {
    cleanUp();
  }
}

async function using(file: FileHandle, work: (file: FileHandle) => Promise<void>): Promise<void> {
  try {
    await work(file);
  } finally {
    await file.close();
  }
}

// The two ways in which segments use real files. Both are on the path of every request, so they avoid FileHandle's layers.
import fs from 'node:fs';
import { promisify } from 'node:util';
import { ColdReads } from './cold-reads.js';
import type { FileReader, LogWriter } from './disk.js';

const [open, write, truncate, datasync, close] = [
  promisify(fs.open),
  promisify(fs.write),
  promisify(fs.ftruncate),
  promisify(fs.fdatasync),
  promisify(fs.close),
];

/** With O_DSYNC a commit is one trip to the thread pool instead of two. Only on Linux is it as strong as a sync. */
const SYNCS_AS_IT_WRITES = process.platform === 'linux';
const FLAGS = fs.constants.O_WRONLY | fs.constants.O_CREAT | (SYNCS_AS_IT_WRITES ? fs.constants.O_DSYNC : 0);

export async function openLog(path: string, length: number): Promise<LogWriter> {
  const descriptor = await open(path, FLAGS);
  try {
    await truncate(descriptor, length);
    await datasync(descriptor);
  } catch (error) {
    await close(descriptor);
    throw error;
  }
  let closing: Promise<void> | undefined;
  return {
    async append(bytes) {
      // A filling disk cuts a write short without an error, and writing the rest brings the error out.
      for (let at = 0; at < bytes.length;) {
        at += (await write(descriptor, bytes, at, bytes.length - at, length + at)).bytesWritten;
      }
      if (!SYNCS_AS_IT_WRITES) await datasync(descriptor);
      length += bytes.length;
    },
    close: () => (closing ??= close(descriptor)),
  };
}

const coldReads = new ColdReads(() => performance.now());
/** Prefetched bytes land here, and nobody looks at them. */
const DISCARDED = Buffer.allocUnsafeSlow(1024 * 1024);
/** A longer read would be slow from the page cache too. */
const TIMED_BYTES = 64 * 1024;

export function openReader(path: string): FileReader {
  const descriptor = fs.openSync(path, 'r');
  /** The descriptor outlasts the prefetches, or one of them could read from the next file to get its number. */
  let users = 1;
  const release = (): void => void (--users === 0 && fs.closeSync(descriptor));
  const readInThread = (offset: number, length: number): Promise<void> =>
    new Promise((resolve) => {
      fs.read(descriptor, DISCARDED, 0, length, offset, () => resolve(release()));
      users++;
    });
  return {
    read(offset, length) {
      const bytes = Buffer.allocUnsafe(length);
      const filled = fs.readSync(descriptor, bytes, 0, length, offset);
      return filled === length ? bytes : bytes.subarray(0, filled);
    },
    prefetch(offset, length) {
      const taken = Math.min(length, DISCARDED.length);
      return coldReads.prefetch(
        () => fs.readSync(descriptor, DISCARDED, 0, Math.min(taken, TIMED_BYTES), offset),
        () => readInThread(offset, taken),
      );
    },
    close: release,
  };
}

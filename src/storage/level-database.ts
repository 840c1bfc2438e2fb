import fs from 'node:fs/promises';
import { join } from 'node:path';
import { Level, type Iterator } from 'level';
import { codeOf, messageOf } from '../runtime/errors.js';
import type { Cursor, Database } from './disk.js';

const MiB = 1024 * 1024;

const OPTIONS = {
  keyEncoding: 'buffer',
  valueEncoding: 'buffer',
  cacheSize: 8 * MiB,
  /** A flipped bit then spoils one record, which its checksum catches, rather than a whole block. */
  compression: false,
} as const;

/** Larger means fewer compactions, a longer log to replay at start, and more free space needed for a compaction. */
const WRITE_BUFFER_BYTES = 16 * MiB;
const CURSOR_BYTES = 256 * 1024;
/** A cursor that stops early seeks to the last live row. Without this one, that could be a million deleted rows away. */
const LAST_ROW = Buffer.of(0xff, 0xff, 0xff);

type Rows = Level<Buffer, Buffer>;

/** What `level` has on Node beyond the types that it shares with browsers. */
interface Compactable {
  compactRange(start: Buffer, end: Buffer): Promise<void>;
}

/** LevelDB reports the system's errors as text only. */
function withSystemCode(error: unknown): unknown {
  const inner = codeOf(error) === 'LEVEL_DATABASE_NOT_OPEN' ? ((error as Error).cause ?? error) : error;
  const message = messageOf(inner);
  if (/No space left|quota exceeded/i.test(message)) return Object.assign(new Error(message), { code: 'ENOSPC' });
  // A manifest that names a missing file is damage too, though LevelDB calls it an I/O error.
  if (/No such file/i.test(message)) return Object.assign(new Error(message), { code: 'LEVEL_CORRUPTION' });
  return inner;
}

export async function openLevelDatabase(path: string, diskBytes: number): Promise<Database> {
  const names = await fs.readdir(path);
  // Without this file LevelDB would begin a new database, and delete the tables of the old one.
  if (!names.includes('CURRENT') && names.some((name) => /\.(ldb|log)$/.test(name))) {
    throw Object.assign(new Error('its CURRENT file is missing'), { code: 'LEVEL_CORRUPTION' });
  }
  const writeBufferSize = Math.min(WRITE_BUFFER_BYTES, Math.floor(diskBytes / 64));
  const level = new Level<Buffer, Buffer>(path, { ...OPTIONS, writeBufferSize });
  await level.open().catch((error: unknown) => {
    throw withSystemCode(error);
  });
  const diary = await fs.readFile(join(path, 'LOG'), 'latin1').catch(() => '');
  let failure: unknown;
  let hasLastRow = false;

  return {
    lostWrites: /: dropping \d+ bytes|Ignoring error/.test(diary),
    get: (key) => level.getSync(key),
    async write(changes) {
      // LevelDB goes on after a failed append, and would then drop the later batches when it replays the torn log.
      if (failure) throw failure as Error;
      const batch = level.batch();
      if (!hasLastRow) batch.put(LAST_ROW, Buffer.alloc(0));
      hasLastRow = true;
      for (const [key, value] of changes) {
        if (value) batch.put(key, value);
        else batch.del(key);
      }
      try {
        await batch.write({ sync: true });
      } catch (error) {
        throw (failure = withSystemCode(error));
      }
    },
    cursor: (from, before) => openCursor(level, from, before),
    compact: (from, before) => (level as unknown as Compactable).compactRange(from, before),
    close: () => level.close(),
  };
}

function openCursor(level: Rows, from: Buffer, before: Buffer): Cursor {
  const iterator = iteratorWithoutSnapshot(level, { gte: from, lt: before, highWaterMarkBytes: CURSOR_BYTES });
  let ended = false;
  return {
    async next(count) {
      ended = true;
      const rows = await iterator.nextv(count);
      ended = rows.length === 0;
      return rows;
    },
    async close() {
      try {
        if (ended) return;
        // LevelDB steps over a block that it cannot read, and says so only at the end of the range.
        iterator.seek(before);
        await iterator.nextv(1);
      } finally {
        await iterator.close();
      }
    },
  };
}

/**
 * While a snapshot is open, a compaction keeps two versions of a key, and the LevelDB in `level` can later put the older
 * above the newer (https://github.com/google/leveldb/issues/320). An iterator needs none, as it pins the files that it
 * reads, but `level` keeps one for each. So it gets ours, which is released at once and never asked whether it is open.
 */
function iteratorWithoutSnapshot(level: Rows, options: object): Iterator<Rows, Buffer, Buffer> {
  const snapshot = Object.assign(level.snapshot(), { ref: (): void => {}, unref: (): void => {} });
  try {
    return level.iterator({ ...options, snapshot });
  } finally {
    void snapshot.close();
  }
}

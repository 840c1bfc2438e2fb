import fs from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Level, type Iterator } from 'level';
import { codeOf, messageOf } from '../../runtime/errors.js';
import type { Change, Cursor, Database, Disk } from './disk.js';
import { KeptLogs } from './kept-logs.js';
import { LARGEST_LEVEL_1_BYTES, writeBufferBytes } from './level-sizes.js';

const MiB = 1024 * 1024;

const OPTIONS = {
  keyEncoding: 'buffer',
  valueEncoding: 'buffer',
  cacheSize: 8 * MiB,
  /** LevelDB maps each table that it has open, so this bounds their share of the resident memory. It takes no lower number. */
  maxOpenFiles: 74,
  /** A flipped bit then spoils one record, which its checksum catches, rather than a whole block. */
  compression: false,
} as const;

const TABLE_BYTES = 2 * MiB;
/** The files that LevelDB makes when it opens, each rounded up to a block. */
const SMALL_FILES_BYTES = 32 * 1024;
const SHRINKING = { looks: 600, everyMs: 100 };
/** A large batch is put together a millisecond or so at a time, so that requests do not wait for all of it. */
const ROWS_PER_TURN = 1024;
const CURSOR_BYTES = 256 * 1024;
/** An iterator keeps native room for its largest page until a full garbage collection, and many ranges have few rows. */
const FIRST_PAGE_ROWS = 8;
/** Closing a cursor seeks to the last live row. Without this one, that could be a million deleted rows away. */
const LAST_ROW: Change = [Buffer.of(0xff, 0xff, 0xff), Buffer.alloc(0)];

type Rows = Level<Buffer, Buffer>;

/** What `level` has on Node beyond the types that it shares with browsers. */
interface Compactable {
  compactRange(start: Buffer, end: Buffer): Promise<void>;
  getProperty(name: string): string;
}

interface NativeBatch {
  _put(key: Buffer, value: Buffer): void;
  _del(key: Buffer): void;
  _clear(): void;
  _write(options: { sync: boolean }): Promise<void>;
  close(): Promise<void>;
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

/** `infoLog` is LevelDB's own account of the opening. Gives nothing if the logs were put back, to be read once more. */
async function openOnce(path: string, disk: Disk): Promise<{ level: Rows; infoLog: string } | undefined> {
  const names = await fs.readdir(path);
  const isNew = !names.includes('CURRENT');
  // LevelDB begins a new database, and deletes the tables of the old one, if that file is missing or it fails to look.
  if (isNew && names.some((name) => /\.(ldb|log|kept)$/.test(name))) {
    throw Object.assign(new Error('its CURRENT file is missing'), { code: 'LEVEL_CORRUPTION' });
  }
  const writeBufferSize = writeBufferBytes((await disk.space(path)).total);
  const logs = await KeptLogs.keep(path, disk);
  const level = new Level<Buffer, Buffer>(path, { ...OPTIONS, writeBufferSize, createIfMissing: isNew });
  try {
    await level.open();
    const infoLog = await fs.readFile(join(path, 'LOG'), 'latin1').catch(() => '');
    if (logs.wereRead(infoLog)) {
      await logs.discard();
      return { level, infoLog };
    }
    await logs.putBack();
  } catch (thrown) {
    const error = withSystemCode(thrown);
    await level.close();
    if (codeOf(error) === 'LEVEL_LOCKED') await logs.withdraw();
    throw error;
  }
  await level.close();
  return undefined;
}

/** Opening turns the logs into tables, which are a little larger, and writes the manifest anew. */
async function bytesToReopen(path: string, disk: Disk): Promise<number> {
  let bytes = 0;
  for (const name of await disk.list(path)) {
    if (/\.log$|^MANIFEST/.test(name)) bytes += (await disk.size(join(path, name))) ?? 0;
  }
  return bytes * 1.125 + SMALL_FILES_BYTES;
}

export async function openLevelDatabase(path: string, disk: Disk): Promise<Database> {
  const opened = (await openOnce(path, disk)) ?? (await openOnce(path, disk));
  if (!opened) throw Object.assign(new Error(`the write log in ${path} could not be read, twice`), { code: 'EIO' });
  const { level, infoLog } = opened;
  const writeSynced = batchWriter(level);
  let failure: unknown;
  let hasLastRow = false;

  return {
    lostWrites: /: dropping \d+ bytes|Ignoring error/.test(infoLog),
    get: (key) => level.getSync(key),
    async write(changes) {
      // LevelDB goes on after a failed append, and would then drop the later batches when it replays the torn log.
      if (failure) throw failure as Error;
      const rows = hasLastRow ? changes : [...changes, LAST_ROW];
      hasLastRow = true;
      try {
        await writeSynced(rows);
      } catch (error) {
        throw (failure = withSystemCode(error));
      }
    },
    cursor: (from, before) => openCursor(level, from, before),
    compact: (from, before) => compact(level as unknown as Compactable, from, before),
    bytesToReopen: () => bytesToReopen(path, disk),
    close: () => level.close(),
  };
}

/**
 * A chained batch is closed by `write`, and its native memory is freed only by a full garbage collection, hundreds of
 * megabytes later. An array batch costs a third of a put's processor time. So one chained batch is used again and again,
 * through the methods that `abstract-level` documents for its implementers.
 */
function batchWriter(level: Rows): (changes: Iterable<Change>) => Promise<void> {
  let idle: NativeBatch | undefined;
  return async (changes) => {
    // Making a batch throws if the database is closed, where using an old one would end the process.
    const batch = idle && level.status === 'open' ? idle : (level.batch() as unknown as NativeBatch);
    idle = undefined;
    try {
      let added = 0;
      for (const [key, value] of changes) {
        if (value) batch._put(key, value);
        else batch._del(key);
        if (++added % ROWS_PER_TURN > 0) continue;
        await nextTurn();
        if (level.status !== 'open') throw new Error('the database was closed during a write');
      }
      await batch._write({ sync: true });
    } finally {
      batch._clear();
      if (idle) await batch.close();
      else idle = batch;
    }
  };
}

/** Unlike LevelDB's own compactions, one that is asked for would rewrite a level 1 of any size, on a disk that is full. */
async function compact(level: Compactable, from: Buffer, before: Buffer): Promise<void> {
  const level1Bytes = (): number => Number(level.getProperty('leveldb.num-files-at-level1')) * TABLE_BYTES;
  for (let looks = 0; looks < SHRINKING.looks && level1Bytes() > LARGEST_LEVEL_1_BYTES; looks++) {
    await sleep(SHRINKING.everyMs, undefined, { ref: false });
  }
  await level.compactRange(from, before);
}

function openCursor(level: Rows, from: Buffer, before: Buffer): Cursor {
  const iterator = iteratorWithoutSnapshot(level, { gte: from, lt: before, highWaterMarkBytes: CURSOR_BYTES });
  /** It has given rows, and has not failed. In an empty database the seek below would fail an assertion and end the process. */
  let hasRows = false;
  let mostRows = FIRST_PAGE_ROWS;
  return {
    async next(count) {
      const hadRows = hasRows;
      hasRows = false;
      const rows = await iterator.nextv(Math.min(count, mostRows));
      if (rows.length === mostRows) mostRows = Infinity;
      hasRows = hadRows || rows.length > 0;
      return rows;
    },
    async close() {
      try {
        if (!hasRows) return;
        // LevelDB steps over a block that it cannot read, and says so only at the end of the range. Reading there also
        // frees the native copy of the last page, which would otherwise stay until a full garbage collection.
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

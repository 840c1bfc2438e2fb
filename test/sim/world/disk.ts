import { AMPLE_BYTES, File, Folder } from './drive.js';
import { systemError } from './process.js';
import { Table } from './table.js';

const CURSOR_BYTES = 256 * 1024;
/** LevelDB writes a new manifest and log when it opens. */
const OPENING_BYTES = 256;

const noSpace = () => systemError('ENOSPC', 'no space left on device');
const fits = (drive, bytes) => drive.capacity >= AMPLE_BYTES || drive.used + bytes <= drive.capacity;

function throwFault(drive, operation) {
  const fault = drive.faultIn(operation);
  if (fault) throw fault;
}

function attempt(drive, process, longestMs, operation, work) {
  return drive.perform(process, drive.random.float() * longestMs, () => {
    throwFault(drive, operation);
    return work();
  });
}

/** The `Disk` of one process. An operation takes effect when it completes, so a crash can come between any two. */
export function diskOf(drive, process) {
  const quick = (operation, work) => attempt(drive, process, drive.latencyMs, operation, work);
  const synced = (operation, work) => attempt(drive, process, drive.syncMs, operation, work);
  const existing = (path) => {
    const entry = drive.find(path);
    if (!entry) throw systemError('ENOENT', `no such file or folder: ${path}`);
    return entry;
  };

  function appendTo(file, whole) {
    const bytes = fits(drive, whole.length) ? whole : whole.subarray(0, Math.max(0, drive.capacity - drive.used));
    file.parts = [...file.parts, Buffer.from(bytes)];
    file.size += bytes.length;
    if (bytes.length < whole.length) throw noSpace();
  }

  function create(path) {
    if (!drive.hasInodes) throw noSpace();
    if (drive.readOnlyFolder && path.startsWith(drive.readOnlyFolder))
      throw systemError('EROFS', 'read-only file system');
    const place = drive.placeOf(path);
    const file = drive.find(path) ?? new File();
    if (file instanceof Folder) throw systemError('EISDIR', `${path} is a folder`);
    if (!drive.find(path)) drive.link([...place, file]);
    Object.assign(file, { parts: [], size: 0 });
    return {
      append: (parts) => quick('append', () => appendTo(file, Buffer.concat(parts))),
      sync: () => synced('sync', () => void (file.synced = file.parts)),
      close: async () => {},
    };
  }

  function openLog(path, length) {
    if (!drive.find(path)) drive.link([...drive.placeOf(path), new File()]);
    const file = drive.find(path);
    file.cut(length);
    return {
      async append(bytes) {
        // From here on a new process would read the bytes, although a power cut may still take them.
        await quick('append', () => appendTo(file, bytes));
        drive.log = file;
        await drive.perform(process, (0.05 + 0.95 * drive.random.float()) * drive.syncMs, () => {
          const fault = drive.faultIn('sync');
          // Linux marks the pages of a failed sync clean, so that no later sync writes them.
          if (fault) file.unwritten = [file.size - bytes.length, file.size];
          if (fault) throw fault;
          file.synced = file.parts;
          drive.commits++;
        });
        await process.perform(drive.random.float() * drive.completionMs, () => {});
      },
      close: async () => {},
    };
  }

  function openReader(path) {
    const file = existing(path);
    return {
      read(offset, length) {
        throwFault(drive, 'read');
        return Buffer.from(file.bytes.subarray(offset, offset + length));
      },
      // One record in four is not in the page cache.
      prefetch: (offset) => (offset % 4 === 0 ? process.perform(drive.syncMs, () => {}) : undefined),
      close() {},
    };
  }

  function rename(from, to) {
    const entry = existing(from);
    const replaced = drive.find(to);
    if (replaced?.entries?.size > 0 || replaced?.table) throw systemError('ENOTEMPTY', `${to} is not empty`);
    drive.link([...drive.placeOf(from), undefined], [...drive.placeOf(to), entry]);
  }

  function openDatabase(path) {
    const table = (drive.makeFolder(path).table ??= new Table());
    if (table.locked) throw systemError('LEVEL_LOCKED', `${path} is in use`);
    if (table.unopenable) throw systemError('LEVEL_CORRUPTION', `Corruption: ${path} has a bad manifest`);
    if (!fits(drive, OPENING_BYTES)) throw noSpace();
    return databaseOf(table, drive, process);
  }

  return {
    openDatabase: (path) => synced('openDatabase', () => openDatabase(path)),
    openLog: (path, length) => synced('create', () => openLog(path, length)),
    openReader,
    mostReaders: 2,
    create: (path) => quick('create', () => create(path)),
    read: (path, offset = 0, length = Infinity) =>
      quick('read', () => Buffer.from(existing(path).bytes.subarray(offset, offset + length))),
    size: (path) => quick('size', () => drive.find(path) && (drive.find(path).size ?? 0)),
    list: (folder) => quick('list', () => [...(drive.find(folder)?.entries.keys() ?? [])].sort()),
    makeFolder: (folder) => quick('makeFolder', () => void drive.makeFolder(folder)),
    syncFolder: (folder) => synced('syncFolder', () => drive.syncFolder(existing(folder))),
    rename: (from, to) => quick('rename', () => rename(from, to)),
    remove: (path) => quick('remove', () => void (drive.find(path) && drive.link([...drive.placeOf(path), undefined]))),
    space: (folder) =>
      quick(
        'space',
        () => existing(folder) && { free: Math.max(0, drive.capacity - drive.used), total: drive.capacity },
      ),
  };
}

function databaseOf(table, drive, process) {
  const inFlight = [];
  let open = true;
  let failure;
  const closedError = () => systemError('LEVEL_DATABASE_NOT_OPEN', 'Database is not open');

  /** A batch whose sync failed may be in the log all the same. It then shows at the next opening. */
  let inLogOnly;

  function commit(changes) {
    if (failure) return;
    if (!fits(drive, Table.costOf(changes))) failure = noSpace();
    else if (!(failure = drive.faultIn('write'))) table.apply(changes, drive.timeline.now);
    else if (drive.random.float() < 0.5) inLogOnly = changes;
  }

  // Batches reach the log in order, so those that outlast the process are the first few.
  const lock = {
    abandon() {
      while (inFlight.length > 0 && drive.random.float() < 0.5) commit(inFlight.shift());
      if (inLogOnly) table.apply(inLogOnly, drive.timeline.now);
      table.locked = false;
    },
  };
  table.locked = true;
  process.resources.add(lock);

  let idleAt = 0;
  function inTurn(work) {
    if (!open) return Promise.reject(closedError());
    const { now } = drive.timeline;
    idleAt = Math.max(idleAt, now) + (0.05 + 0.95 * drive.random.float()) * drive.syncMs;
    return drive.perform(process, idleAt - now, work);
  }

  return {
    get(key) {
      if (!open) throw closedError();
      throwFault(drive, 'get');
      const value = table.rows.get(key.toString('latin1'));
      return value && Buffer.from(value);
    },
    async write(changes) {
      if (open)
        inFlight.push([...changes].map(([key, value]) => [key.toString('latin1'), value && Buffer.from(value)]));
      await inTurn(() => {
        commit(inFlight.shift());
        if (failure) throw failure;
      });
      // LevelDB's thread has applied the batch, and has yet to tell the event loop.
      await process.perform(drive.random.float() * drive.completionMs, () => {});
    },
    cursor(from, before) {
      if (!open) throw closedError();
      const rows = table.range(from.toString('latin1'), before.toString('latin1'));
      let at = 0;
      const next = (count) => {
        if (!open) throw systemError('LEVEL_ITERATOR_NOT_OPEN', 'Iterator is not open');
        const page = [];
        for (let bytes = 0; at < rows.length && page.length < count && bytes <= CURSOR_BYTES; at++) {
          page.push([Buffer.from(rows[at][0], 'latin1'), Buffer.from(rows[at][1])]);
          bytes += rows[at][0].length + rows[at][1].length;
        }
        return page;
      };
      return {
        next: (count) => attempt(drive, process, drive.latencyMs, 'next', () => next(count)),
        close: async () => {},
      };
    },
    compact: () => inTurn(() => table.compact()),
    bytesToReopen: async () => OPENING_BYTES,
    async close() {
      if (!open) return;
      const closing = inTurn(() => process.resources.delete(lock) && lock.abandon());
      open = false;
      await closing;
    },
  };
}

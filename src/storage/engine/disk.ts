/** `undefined` as the value deletes the key. */
export type Change = readonly [key: Buffer, value: Buffer | undefined];
export type Row = [key: Buffer, value: Buffer];

/** Rows in key order, as they were when the cursor was made. */
export interface Cursor {
  /** The next rows: at most `count`, and no more than some hundred kB. Only an empty page is the end. */
  next(count: number): Promise<Row[]>;
  /** Fails with LEVEL_CORRUPTION if the rows given so far had a hole. */
  close(): Promise<void>;
}

/** An ordered store with atomic batches: LevelDB, or the simulator's. */
export interface Database {
  /** Opening it skipped a damaged part of its log. */
  readonly lostWrites?: boolean;
  /** Shows a batch once it is on disk, as new cursors do. That can be well before its `write` resolves. */
  get(key: Buffer): Buffer | undefined;
  /**
   * Resolves once the batch is synced. After one failure all writes fail until the database is opened again, and reads go
   * on. The batch that failed may then be there.
   */
  write(changes: Iterable<Change>): Promise<void>;
  /** From `from` up to, not including, `before`. */
  cursor(from: Buffer, before: Buffer): Cursor;
  /** Gives back the space of deleted rows in a range. */
  compact(from: Buffer, before: Buffer): Promise<void>;
  /** The free space that it takes to close it and open it again. */
  bytesToReopen(): Promise<number>;
  close(): Promise<void>;
}

export interface FileWriter {
  append(parts: readonly Buffer[]): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** A file that only grows, and whose every append is synced. It takes one append at a time. */
export interface LogWriter {
  append(bytes: Buffer): Promise<void>;
  close(): Promise<void>;
}

/** Reads without the thread pool, because the page cache answers sooner than a thread wakes. */
export interface FileReader {
  /** Gives fewer bytes at the end of the file. */
  read(offset: number, length: number): Buffer;
  /** If `read` would likely have to wait for the disk, this brings the bytes into the page cache. It never rejects. */
  prefetch(offset: number, length: number): Promise<void> | undefined;
  close(): void;
}

/**
 * Files and databases. Failures carry the system's `code`, such as ENOENT or ENOSPC. A file's bytes outlast a power cut
 * only after `sync`; its creation, renaming or removal only after `syncFolder`.
 */
export interface Disk {
  /**
   * Creates it if need be. Fails with code LEVEL_LOCKED if it is in use, and LEVEL_CORRUPTION if it is damaged. No failure
   * to read takes anything from it.
   */
  openDatabase(path: string): Promise<Database>;
  /** Makes the file if need be, cuts it to `length`, and syncs it. */
  openLog(path: string, length: number): Promise<LogWriter>;
  openReader(path: string): FileReader;
  /** How many readers may be open at once. */
  readonly mostReaders: number;
  /** Makes the file, or empties it. */
  create(path: string): Promise<FileWriter>;
  /** The whole file, or `length` bytes from `offset`: fewer at its end. */
  read(path: string, offset?: number, length?: number): Promise<Buffer>;
  /** `undefined` if there is no such file. */
  size(path: string): Promise<number | undefined>;
  /** The names in a folder, sorted. Empty if there is no such folder. */
  list(folder: string): Promise<string[]>;
  /** Makes the folder and its parents, durably. */
  makeFolder(folder: string): Promise<void>;
  syncFolder(folder: string): Promise<void>;
  /** Renames a file, replacing any at `to`, or a folder. */
  rename(from: string, to: string): Promise<void>;
  /** Removes a file, or a folder with all in it. It need not exist. */
  remove(path: string): Promise<void>;
  space(folder: string): Promise<{ free: number; total: number }>;
}

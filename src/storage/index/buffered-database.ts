import { invariant } from '../../runtime/invariant.js';
import type { Change, Cursor, Database, Row } from '../engine/disk.js';
import { hashOf } from './key-hash.js';
import { Memtable } from './memtable.js';

/**
 * The database with its newest rows held in memory. A row shows to look-ups and to new cursors the moment it is set.
 * LevelDB shows a batch at some time during its write, and the rows in memory cover those until the write is over.
 */
export class BufferedDatabase {
  #gathering = new Memtable();
  #flushing: Memtable | undefined;

  constructor(private readonly database: Database) {}

  /** Rows set since the last flush began. */
  get unflushed(): number {
    return this.#gathering.writes;
  }

  get(key: Buffer): Buffer | undefined {
    const hash = hashOf(key);
    let row = this.#gathering.get(key, hash);
    if (row === undefined) row = this.#flushing?.get(key, hash);
    return row === undefined ? this.database.get(key) : (row ?? undefined);
  }

  /** `undefined` as the value deletes the row. */
  set(key: Buffer, value: Buffer | undefined): void {
    this.#gathering.set(key, value);
  }

  /** The rows from `from` up to, not including, `before`, as they are now. */
  cursor(from: Buffer, before: Buffer): Cursor {
    let cursor = this.database.cursor(from, before);
    for (const memtable of [this.#flushing, this.#gathering]) {
      const changes = memtable?.range(from, before);
      if (changes) cursor = mergedCursor(cursor, changes);
    }
    return cursor;
  }

  /** Writes all rows set so far as one synced batch. After a failure they stay in memory, and no flush may follow. */
  async flush(): Promise<void> {
    invariant(!this.#flushing, 'one flush of the index runs at a time');
    this.#flushing = this.#gathering;
    this.#gathering = new Memtable(this.#flushing);
    await this.database.write(this.#flushing.changes());
    this.#flushing = undefined;
  }
}

/** The stored rows with `changes`, which are in key order, laid over them. */
function mergedCursor(stored: Cursor, changes: Iterator<Change, undefined>): Cursor {
  let rows: Row[] | undefined = [];
  let nextRow = 0;
  let change = changes.next().value;
  return {
    async next(count) {
      const merged: Row[] = [];
      while (merged.length < count) {
        if (rows && nextRow === rows.length) {
          // The stored cursor bounds the bytes of a page, and so does this one if it takes one page at a time.
          if (merged.length > 0) break;
          const page = await stored.next(count);
          [rows, nextRow] = [page.length > 0 ? page : undefined, 0];
        }
        const row = rows?.[nextRow];
        if (!row && !change) break;
        const order = row && change ? row[0].compare(change[0]) : row ? -1 : 1;
        if (order <= 0) nextRow++;
        if (order < 0) merged.push(row!);
        else if (change![1]) merged.push(change as Row);
        if (order >= 0) change = changes.next().value;
      }
      return merged;
    },
    close: () => stored.close(),
  };
}

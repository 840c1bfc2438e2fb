import { plainSummaryOf, summaryOf } from '../../protocol/record-summary.js';
import { isBare, LARGEST_SMALL_VALUE, TOMBSTONE } from '../../protocol/record.js';
import type { Keyspace } from '../../ring/keyspace.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { codeOf, StoreError } from '../../runtime/errors.js';
import type { Cursor, Row } from '../engine/disk.js';
import { decodeIndexRow, INLINE, type IndexEntry } from '../index/index-row.js';
import { summaryIn, type ListedKey } from '../index/key-index.js';
import { gcIndexKey } from '../index/meta-keys.js';
import { DAMAGED } from '../index/record-index.js';
import { count, emptySectionDigest, type SectionDigest } from '../index/section-digests.js';
import { keyInSection, SECTIONS } from '../index/stored-key.js';
import type { GroupCommit } from './group-commit.js';
import { nameOf, type KeyHead, type RecordReader, type StoredRecord } from './record-reader.js';

/** The next few keys of a scan. */
export interface Page<T> {
  entries: T[];
  damaged: Buffer[];
  /** The last key looked at, intact or not. */
  last: Buffer;
  /** The size of the keys and their records, whether or not those were read. A large one that was not counts as small. */
  bytes: number;
}

export interface IndexedKey extends KeyHead, IndexEntry {}

export interface ListedHead extends KeyHead {
  /** A value has it if it was asked for. */
  readonly summary?: Buffer;
}

/** A key with what its index row says, or with nothing if that row is damaged. */
type ScannedRow = readonly [key: Buffer, entry: IndexEntry | undefined, row: Buffer];

export const FIRST_KEY = keyInSection(0);
export const END_OF_KEYS = keyInSection(SECTIONS);
const ROWS_AT_ONCE = 256;
const PAGE_BYTES = 256 * 1024;
/** Records are read without the thread pool, so a scan lets other work in whenever it has run this long. */
const SLICE_MS = 4;

/** Goes through ranges of keys. A scan has the keys that were there when its first page was asked for. */
export class RecordScans {
  constructor(
    private readonly groupCommit: GroupCommit,
    private readonly reader: RecordReader,
    private readonly clock: Clock,
  ) {}

  /** The heads from `from` up to, not including, `before`. This reads no segment, except to check a doubtful key. */
  heads(from: Buffer, before: Buffer): AsyncGenerator<Page<IndexedKey>> {
    const open = (key: Buffer, entry: IndexEntry, row: Buffer): IndexedKey | typeof DAMAGED =>
      this.reader.isDoubtful(key) && this.#load(key, entry, row) === DAMAGED ? DAMAGED : { key, ...entry };
    return this.#pages(from, before, open, LARGEST_SMALL_VALUE);
  }

  /** The same with the records. A key that changes during the scan may show its newer record. */
  records(from: Buffer, before: Buffer): AsyncGenerator<Page<StoredRecord>> {
    return this.#pages(from, before, (key, entry, row) => this.#load(key, entry, row));
  }

  section(section: number): AsyncGenerator<Page<StoredRecord>> {
    return this.records(keyInSection(section), keyInSection(section + 1));
  }

  /** Whether `sorted` and `byPartition` have every key. Ask before and after: a scan may find the index damaged. */
  get canSort(): boolean {
    return this.groupCommit.readable.index.keys.isComplete;
  }

  /**
   * The listed keys of a keyspace in the byte order of the users' keys, from the user's key `from` up to, not including,
   * `before`. The keys that it gives are stored keys.
   */
  sorted(
    keyspace: Keyspace,
    from: Buffer,
    before: Buffer,
    atOnce = ROWS_AT_ONCE,
    summaries = false,
  ): AsyncGenerator<Page<ListedHead>> {
    return this.#listed(() => this.groupCommit.readable.index.keys.sorted(keyspace, from, before), atOnce, summaries);
  }

  /** The listed keys in a range of stored keys. */
  byPartition(from: Buffer, before: Buffer, atOnce = ROWS_AT_ONCE): AsyncGenerator<Page<ListedHead>> {
    return this.#listed(() => this.groupCommit.readable.index.keys.byPartition(from, before), atOnce, false);
  }

  async *#listed(cursor: () => Cursor, atOnce: number, summaries: boolean): AsyncGenerator<Page<ListedHead>> {
    const { keys } = this.groupCommit.readable.index;
    for await (const rows of this.#rows(cursor(), Math.min(atOnce, ROWS_AT_ONCE))) {
      const listed = rows.flatMap((row) => keys.open(row) ?? []);
      if (listed.length === 0) continue;
      const page: Page<ListedHead> = { entries: [], damaged: [], last: listed.at(-1)!.key, bytes: 0 };
      for (const one of listed) {
        const { key } = one;
        const head = this.reader.head(key);
        if (head === DAMAGED) page.damaged.push(key);
        else if (head) {
          const summary = summaries && head.kind !== TOMBSTONE ? this.#summary(one) : undefined;
          page.entries.push(summary ? { key, head, summary } : { key, head });
        }
        page.bytes += key.length;
      }
      yield page;
    }
  }

  /** It reads a record only if that is short, or if the index has lost its summary. */
  #summary(listed: ListedKey): Buffer | undefined {
    const entry = this.groupCommit.readable.index.lookUp(listed.key);
    if (!entry || entry === DAMAGED) return undefined;
    const known = isBare(entry.head) ? plainSummaryOf(entry.head, entry.length) : summaryIn(listed, entry.head);
    if (known) return known;
    const found = this.reader.read(listed.key);
    return found && found !== DAMAGED ? summaryOf(found.head, found.record) : undefined;
  }

  /** The keys of all tombstones and of all records with an expiry. */
  async *gcCandidates(): AsyncGenerator<Buffer[]> {
    const cursor = this.groupCommit.store.index.database.cursor(gcIndexKey(Buffer.of(0)), gcIndexKey(Buffer.of(0xff)));
    for await (const rows of this.#rows(cursor)) yield rows.map(([key]) => key.subarray(1));
  }

  /**
   * Reads a whole section and counts its heads afresh. Gives what is really there, and what the running digest lacks,
   * which is nothing if it is right.
   */
  async recount(
    section: number,
    visit: (page: Page<StoredRecord>) => Promise<void>,
  ): Promise<{ actual: SectionDigest; error: SectionDigest }> {
    // The cursor is made in this same instant, so both show the same records.
    const running = { ...this.groupCommit.store.index.digests.of(section) };
    const actual = emptySectionDigest();
    const pages = this.#pages(keyInSection(section), keyInSection(section + 1), (key, entry, row) => {
      count(actual, entry.head, 1);
      return this.#load(key, entry, row);
    });
    for await (const page of pages) await visit(page);
    const error = {
      low: actual.low ^ running.low,
      high: actual.high ^ running.high,
      values: actual.values - running.values,
      tombstones: actual.tombstones - running.tombstones,
      checkpoint: 0,
    };
    return { actual, error };
  }

  /** A flipped bit in a key can put a table out of order, and then scans miss records that look-ups find. */
  async requireInOrder(keys: Buffer[], from: Buffer, before: Buffer): Promise<void> {
    await this.groupCommit.flushed();
    const isFound = (key: Buffer): boolean => this.groupCommit.store.index.row(key) !== undefined;
    const hidden = new Map(keys.filter(isFound).map((key) => [nameOf(key), key]));
    if (hidden.size === 0) return;
    for await (const rows of this.#indexRows(from, before)) for (const [key] of rows) hidden.delete(nameOf(key));
    if (![...hidden.values()].some(isFound)) return;
    const error = new StoreError('DAMAGED', 'one of its tables is out of order');
    this.groupCommit.failed.announce(error);
    throw error;
  }

  #load(key: Buffer, entry: IndexEntry, row: Buffer): StoredRecord | undefined | typeof DAMAGED {
    if (entry.segment === INLINE) return { key, record: row, head: entry.head };
    // The segment may have been cleaned since the scan began. The index then says where the key's record is now.
    return this.reader.load(key, entry) ?? this.reader.read(key);
  }

  async *#pages<T>(
    from: Buffer,
    before: Buffer,
    open: (key: Buffer, entry: IndexEntry, row: Buffer) => T | undefined | typeof DAMAGED,
    mostBytesEach = Infinity,
  ): AsyncGenerator<Page<T>> {
    for await (const rows of this.#indexRows(from, before)) {
      let page: Page<T> | undefined;
      let sliceStart = this.clock.now();
      for (const [key, entry, row] of rows) {
        page ??= { entries: [], damaged: [], last: key, bytes: 0 };
        const opened = entry ? open(key, entry, row) : this.reader.damaged(key);
        if (opened === DAMAGED) page.damaged.push(key);
        else if (opened) page.entries.push(opened);
        page.last = key;
        if ((page.bytes += key.length + Math.min(mostBytesEach, (entry ?? row).length)) >= PAGE_BYTES) {
          yield page;
          [page, sliceStart] = [undefined, this.clock.now()];
        }
        const spentMs = this.clock.now() - sliceStart;
        if (spentMs < SLICE_MS) continue;
        // A slice runs long on a disk that has to seek, and then clients get as much time as the scan took.
        await sleep(this.clock, spentMs - SLICE_MS);
        sliceStart = this.clock.now();
      }
      if (page) yield page;
    }
  }

  async *#indexRows(from: Buffer, before: Buffer): AsyncGenerator<ScannedRow[]> {
    const end = before.compare(END_OF_KEYS) < 0 ? before : END_OF_KEYS;
    for await (const rows of this.#rows(this.groupCommit.readable.index.database.cursor(from, end))) {
      yield rows.map(([key, row]) => [key, decodeIndexRow(key, row), row]);
    }
  }

  async *#rows(cursor: Cursor, atOnce = ROWS_AT_ONCE): AsyncGenerator<Row[]> {
    // Damage to LevelDB's own structure hides an unknown number of records for good.
    const report = (error: unknown): never => {
      if (codeOf(error) === 'LEVEL_CORRUPTION') this.groupCommit.failed.announce(error);
      throw error;
    };
    try {
      for (let rows; (rows = await cursor.next(atOnce).catch(report)).length > 0;) yield rows;
    } finally {
      await cursor.close().catch(report);
    }
  }
}

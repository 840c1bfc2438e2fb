import { compareVersions, hasIntent, isAttempt, TOMBSTONE, type Head } from '../../protocol/record.js';
import { KEYSPACES } from '../../ring/keyspace.js';
import { PARTITIONS } from '../../ring/partition.js';
import { codeOf } from '../../runtime/errors.js';
import type { Position } from '../segments/segment-format.js';
import type { SegmentTable } from '../segments/segment-table.js';
import type { BufferedDatabase } from './buffered-database.js';
import { ExpiryIndex } from './expiry-index.js';
import { HeadCache } from './head-cache.js';
import { decodeIndexRow, encodePointer, INLINE, staysInline, type IndexEntry } from './index-row.js';
import { isListedKey, KeyIndex } from './key-index.js';
import { fileKey, gcIndexKey } from './meta-keys.js';
import { SectionDigests } from './section-digests.js';
import { keyInSection, keyspaceIdOfKey, partitionOfKey, SECTION_BYTES, sectionOfKey } from './stored-key.js';

/** Stands for a record or an index row that fails its checksum. It means "cannot answer", and never "absent". */
export const DAMAGED = Symbol('damaged');

const NOTHING = Buffer.alloc(0);
const isValue = (head: Head | undefined): boolean => head !== undefined && head.kind !== TOMBSTONE;
const needsGcIndex = (head: Head | undefined): boolean =>
  head !== undefined && (head.kind === TOMBSTONE || head.expiry > 0 || hasIntent(head));

/**
 * Each key's head and where its record is, with all that is derived from that: digests, the listed keys, what is due to
 * expire or be purged, which value files are in use and how much of each segment is live. One call changes them all.
 *
 * Listed are the keys of values, and of tombstones that may yet lose to the value beneath them: those that replaced a value
 * here, that an atomic operation wrote, or that have a promise above them. They stay listed until they are known to be chosen.
 */
export class RecordIndex {
  readonly digests: SectionDigests;
  readonly keys: KeyIndex;
  readonly expiries: ExpiryIndex;
  readonly #cache = new HeadCache();

  constructor(
    readonly database: BufferedDatabase,
    private readonly table: SegmentTable,
  ) {
    this.digests = new SectionDigests(database);
    this.keys = new KeyIndex(database);
    this.expiries = new ExpiryIndex(database);
  }

  lookUp(key: Buffer): IndexEntry | undefined | typeof DAMAGED {
    const cached = this.#cache.get(key);
    if (cached !== undefined) return cached ?? undefined;
    const entry = this.peek(key);
    if (entry !== DAMAGED) this.#cache.set(key, entry ?? null);
    return entry;
  }

  /** A look-up for background work, which must not push the keys that clients use out of the cache. */
  peek(key: Buffer): IndexEntry | undefined | typeof DAMAGED {
    const cached = this.#cache.get(key);
    if (cached !== undefined) return cached ?? undefined;
    const row = this.row(key);
    return row && row !== DAMAGED ? (decodeIndexRow(key, row) ?? DAMAGED) : row;
  }

  /** The row under a stored key, not yet verified. */
  row(key: Buffer): Buffer | undefined | typeof DAMAGED {
    try {
      return this.database.get(key);
    } catch (error) {
      if (codeOf(error) === 'LEVEL_CORRUPTION') return DAMAGED;
      throw error;
    }
  }

  /** The cache would hide damage to the rows behind it. */
  forgetCached(): void {
    this.#cache.clear();
  }

  /** Makes a record that is synced at `position` the key's. Returns the head that it replaces. */
  put(key: Buffer, record: Buffer, head: Head, { segment, offset }: Position): Head | undefined {
    const inline = staysInline(head, record.length);
    const entry = { head, segment: inline ? INLINE : segment, offset, length: record.length };
    const previous = this.#replace(key, entry, inline ? record : encodePointer(key, entry));
    const isMoved = previous?.checksum === head.checksum && compareVersions(previous, head) === 0;
    if (!isMoved && isListedKey(key) && this.#needsListing(key, head))
      this.keys.add(key, head, record, isValue(previous));
    return previous;
  }

  /** Returns the head that it erases. */
  erase(key: Buffer): Head | undefined {
    const previous = this.#replace(key, undefined, undefined);
    if (isListedKey(key)) this.keys.remove(key, isValue(previous));
    return previous;
  }

  /** Puts back the rows that follow from the key's record. Nothing tells whether a tombstone is chosen, so it is listed too. */
  restoreRows(key: Buffer): void {
    const entry = this.peek(key);
    if (entry && isListedKey(key)) this.keys.restore(key);
    if (entry === DAMAGED || !needsGcIndex(entry?.head)) return;
    if (!this.database.get(gcIndexKey(key))) this.database.set(gcIndexKey(key), NOTHING);
  }

  /** Stops listing a tombstone that is known to be chosen. */
  unlist(key: Buffer, head: Head): void {
    if (isListedKey(key) && !this.#hasPromiseAbove(key, head)) this.keys.remove(key, false);
  }

  #needsListing(key: Buffer, head: Head): boolean {
    return head.kind !== TOMBSTONE || isAttempt(head) || this.#hasPromiseAbove(key, head);
  }

  #hasPromiseAbove(key: Buffer, head: Head): boolean {
    const atomic = KEYSPACES.find(({ id }) => id === keyspaceIdOfKey(key))?.atomic;
    if (!atomic) return false;
    const section = atomic.promisesId * PARTITIONS + partitionOfKey(key);
    if (this.digests.of(section).tombstones === 0) return false;
    const promise = this.peek(keyInSection(section, key.subarray(SECTION_BYTES)));
    return promise === DAMAGED || (promise !== undefined && compareVersions(promise.head, head) > 0);
  }

  #replace(key: Buffer, entry: IndexEntry | undefined, row: Buffer | undefined): Head | undefined {
    const { database, table } = this;
    const found = this.peek(key);
    const previous = found === DAMAGED ? undefined : found;
    const [was, now] = [previous?.head, entry?.head];

    database.set(key, row);
    this.#cache.set(key, entry ?? null);
    this.digests.replace(sectionOfKey(key), was, now);
    if (previous) table.count(key, previous, -1);
    if (entry) table.count(key, entry, 1);
    if (needsGcIndex(now) !== needsGcIndex(was)) database.set(gcIndexKey(key), needsGcIndex(now) ? NOTHING : undefined);
    this.expiries.replace(key, was, now);
    if (was?.file) database.set(fileKey(was.file.id), undefined);
    if (now?.file) database.set(fileKey(now.file.id), NOTHING);
    return was;
  }
}

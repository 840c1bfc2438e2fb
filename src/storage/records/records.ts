import { compareStamps, compareVersions, TOMBSTONE, type Head, type Version } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { isListedKey, rowsListing } from '../index/key-index.js';
import { DAMAGED } from '../index/record-index.js';
import { encodeCorrection, type SectionDigest } from '../index/section-digests.js';
import { keyInSection } from '../index/stored-key.js';
import { CORRECTION, ERASURE, RECORD, type Position } from '../segments/segment-format.js';
import type { GroupCommit } from './group-commit.js';
import { Loans } from './loans.js';
import type { Mutation } from './log-store.js';
import { Quarantine } from './quarantine.js';
import { nameOf, RecordReader, type KeyHead, type StoredRecord } from './record-reader.js';
import { RecordScans } from './record-scans.js';

export { DAMAGED, type StoredRecord };

const SYNCED = Promise.resolve();
const NOTHING = Buffer.alloc(0);

/** The records of one node, by stored key. It keeps the higher version, and shows only what is on disk. */
export class Records {
  readonly quarantine: Quarantine;
  readonly scans: RecordScans;
  readonly loans: Loans;
  readonly #reader: RecordReader;

  constructor(
    private readonly groupCommit: GroupCommit,
    clock: Clock,
  ) {
    this.quarantine = new Quarantine(groupCommit);
    this.#reader = new RecordReader(groupCommit, this.quarantine);
    this.scans = new RecordScans(groupCommit, this.#reader, clock);
    this.loans = new Loans(groupCommit, this.#reader, clock);
    this.quarantine.added.listen(() => groupCommit.readable.index.forgetCached());
  }

  /** It changes as records do. */
  sectionDigest(section: number): Readonly<SectionDigest> {
    return this.groupCommit.digests.of(section);
  }

  /** The sections that hold anything, ascending. */
  sections(): number[] {
    return this.groupCommit.digests.sections();
  }

  /** Reads fail while this is there, and are worth trying again after it. */
  get reopening(): Promise<void> | undefined {
    return this.groupCommit.reopening;
  }

  /** Tells of each record once it is on disk and visible, and again if cleaning moves it. Returns what unsubscribes. */
  onStored(listener: (key: Buffer, head: Head) => void): () => void {
    return this.groupCommit.committed.listen(({ mutations }) => {
      for (const { type, key, head } of mutations) if (type === RECORD) listener(key, head!);
    });
  }

  flushed(): Promise<void> {
    return this.groupCommit.flushed();
  }

  barrier(): () => Promise<void> {
    return this.groupCommit.barrier();
  }

  head(key: Buffer): Head | undefined | typeof DAMAGED {
    return this.#reader.head(key);
  }

  read(key: Buffer): StoredRecord | undefined | typeof DAMAGED {
    return this.#reader.read(key);
  }

  /** For a client's get. Background work must not push hot records out of the cache, and must meet damage on the disk. */
  readCached(key: Buffer): StoredRecord | undefined | typeof DAMAGED {
    return this.#reader.readCached(key);
  }

  /** Gives a promise if `read` would hold the event loop up for the disk. After it, `read` most likely will not. */
  prefetch(key: Buffer): Promise<void> | undefined {
    return this.#reader.prefetch(key);
  }

  /** Whether the key's section is in quarantine, or the key is known to be beyond repair. */
  isDoubtful(key: Buffer): boolean {
    return this.#reader.isDoubtful(key);
  }

  /** What the key will hold once the writes accepted so far are on disk. A damaged record counts as none. */
  latest(key: Buffer, name = nameOf(key)): Head | undefined {
    const pending = this.groupCommit.pending(name);
    const head = pending ? pending.head : this.head(key);
    return head === DAMAGED ? undefined : head;
  }

  /** Resolves once this record, or a newer one, is on disk. */
  keep({ key, record, head }: StoredRecord): Promise<void> {
    const name = nameOf(key);
    const latest = this.latest(key, name);
    const isPending = this.groupCommit.pending(name) !== undefined;
    if (latest && compareStamps(head, latest) <= 0)
      return this.#listOvertaken(key, head, latest, isPending) || isPending ? this.flushed() : SYNCED;
    // This record takes the place of one in the same batch.
    if (latest && isPending) this.#listOvertaken(key, latest, head, true);
    this.#reader.forgetDamage(name);
    return this.groupCommit.add(name, { type: RECORD, key, body: record, head });
  }

  /** Erases the key unless it has changed from `expected`. With none expected, it is erased unless it has become intact. */
  erase(key: Buffer, expected: Head | undefined): Promise<void> {
    const name = nameOf(key);
    const latest = this.latest(key, name);
    const unchanged = latest && expected ? compareStamps(latest, expected) === 0 : latest === expected;
    return unchanged ? this.groupCommit.add(name, { type: ERASURE, key, body: NOTHING, head: undefined }) : SYNCED;
  }

  /** Appends a record again if the index still points to it at `position`, so that its segment can go. */
  relocate(key: Buffer, record: Buffer, { segment, offset }: Position): void {
    const entry = this.groupCommit.store.index.peek(key);
    if (!entry || entry === DAMAGED || entry.segment !== segment || entry.offset !== offset) return;
    const name = nameOf(key);
    // The copy would come after that change in the log, and so undo it.
    if (this.groupCommit.pending(name)) return;
    void this.groupCommit.add(name, { type: RECORD, key, body: record, head: entry.head });
  }

  /** Adds what a recount found the running digest to lack. */
  correct(section: number, error: SectionDigest): Promise<void> {
    const body = encodeCorrection(section, error);
    const correction: Mutation = { type: CORRECTION, key: keyInSection(section), body, head: undefined };
    // No stored key is as short as a section, so the name is free.
    return this.groupCommit.add(nameOf(correction.key), correction);
  }

  /** No other replica could supply this damaged key, so it need not keep its section in quarantine. */
  giveUpOn(key: Buffer): void {
    this.#reader.giveUpOn(key);
  }

  /** Puts back the rows that the sorted index has lost of these records. */
  relist(records: readonly KeyHead[]): void {
    const { index } = this.groupCommit.store;
    if (index.keys.isComplete) for (const { key, head } of records) if (head.kind !== TOMBSTONE) index.restoreRows(key);
  }

  /** Listings need not look at the key any more, if it has a tombstone at or below a version that is chosen. */
  noteChosen(key: Buffer, chosen: Version): void {
    const { index } = this.groupCommit.store;
    const entry = index.peek(key);
    if (!entry || entry === DAMAGED || entry.head.kind !== TOMBSTONE) return;
    if (compareVersions(entry.head, chosen) <= 0) index.unlist(key, entry.head);
  }

  /** No replay will meet an overtaken record, so the rows that list its key are logged. Returns whether there were any. */
  #listOvertaken(key: Buffer, head: Head, newer: Head, isPending: boolean): boolean {
    if (head.kind === TOMBSTONE || newer.kind !== TOMBSTONE || !isListedKey(key)) return false;
    // The rows of an earlier tombstone may go before a pending one is applied.
    const rows = isPending ? rowsListing(key) : this.groupCommit.store.index.keys.missingRows(key);
    for (const row of rows) void this.groupCommit.saveRow(row);
    return rows.length > 0;
  }
}

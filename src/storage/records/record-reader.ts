import { decodeRecord, type Head } from '../../protocol/record.js';
import { INLINE, type IndexEntry } from '../index/index-row.js';
import { DAMAGED } from '../index/record-index.js';
import { sectionOfKey } from '../index/stored-key.js';
import type { GroupCommit } from './group-commit.js';
import type { Quarantine } from './quarantine.js';
import { RecordCache } from './record-cache.js';

export interface KeyHead {
  readonly key: Buffer;
  readonly head: Head;
}

export interface StoredRecord extends KeyHead {
  readonly record: Buffer;
}

const REMEMBERED_AS_BEYOND_REPAIR = 100_000;

export const nameOf = (key: Buffer): string => key.toString('latin1');

/** Reads one key: its head from the index, and its record from where that points. Damage puts its section in quarantine. */
export class RecordReader {
  /** Damaged keys that no other replica could supply. Meeting one again is no news. */
  readonly #beyondRepair = new Set<string>();
  readonly #cache = new RecordCache();

  constructor(
    private readonly groupCommit: GroupCommit,
    private readonly quarantine: Quarantine,
  ) {
    groupCommit.attached.listen(() => {
      this.#beyondRepair.clear();
      this.#cache.clear();
    });
    quarantine.added.listen(() => this.#cache.clear());
  }

  head(key: Buffer): Head | undefined | typeof DAMAGED {
    const entry = this.groupCommit.readable.index.lookUp(key);
    if (entry === DAMAGED) return this.damaged(key);
    // The head of a record that cannot be read must not turn a good copy of the same version away.
    return entry && this.isDoubtful(key) && !this.load(key, entry) ? this.damaged(key) : entry?.head;
  }

  read(key: Buffer): StoredRecord | undefined | typeof DAMAGED {
    const entry = this.groupCommit.readable.index.lookUp(key);
    return entry && ((entry !== DAMAGED && this.load(key, entry)) || this.damaged(key));
  }

  /** Like `read`, but it may not touch the disk, and so says nothing of damage there. */
  readCached(key: Buffer): StoredRecord | undefined | typeof DAMAGED {
    const entry = this.groupCommit.readable.index.lookUp(key);
    if (!entry || entry === DAMAGED || entry.segment === INLINE || this.isDoubtful(key)) return this.read(key);
    const record = this.#cache.get(entry);
    if (record) return { key, record, head: entry.head };
    const loaded = this.load(key, entry);
    if (loaded) this.#cache.add(entry, loaded.record);
    return loaded ?? this.damaged(key);
  }

  prefetch(key: Buffer): Promise<void> | undefined {
    const { index, files } = this.groupCommit.readable;
    const entry = index.lookUp(key);
    return entry && entry !== DAMAGED && entry.segment !== INLINE ? files.prefetch(entry) : undefined;
  }

  /** The record that an index entry describes, or `undefined` if it is not there intact. */
  load(key: Buffer, entry: IndexEntry): StoredRecord | undefined {
    const { index, files } = this.groupCommit.readable;
    const record = entry.segment === INLINE ? index.row(key) : files.read(entry);
    if (!record || record === DAMAGED) return undefined;
    const head = decodeRecord(key, record);
    return head?.checksum === entry.head.checksum ? { key, record, head } : undefined;
  }

  /** Whether the key's record may be damaged although its head is intact. */
  isDoubtful(key: Buffer): boolean {
    return (
      this.quarantine.has(sectionOfKey(key)) || (this.#beyondRepair.size > 0 && this.#beyondRepair.has(nameOf(key)))
    );
  }

  /** The damage may be in the key itself, and then some other key of the section is missing. */
  damaged(key: Buffer): typeof DAMAGED {
    if (!this.#beyondRepair.has(nameOf(key))) this.quarantine.add(sectionOfKey(key));
    return DAMAGED;
  }

  giveUpOn(key: Buffer): void {
    if (this.#beyondRepair.size < REMEMBERED_AS_BEYOND_REPAIR) this.#beyondRepair.add(nameOf(key));
  }

  /** The key is being written, so damage to it would be news again. */
  forgetDamage(name: string): void {
    if (this.#beyondRepair.size > 0) this.#beyondRepair.delete(name);
  }
}

import { TOMBSTONE, type Head } from '../protocol/record.js';
import { fileKey, mortalKey } from './bookkeeping.js';
import type { Change } from './disk.js';
import { sectionOfKey } from './stored-key.js';
import { count, type Tallies, type Tally } from './tallies.js';

/** One key's change. No record and no head means that it is erased. */
export interface Replacement {
  readonly key: Buffer;
  readonly record: Buffer | undefined;
  readonly head: Head | undefined;
  /** What is on disk once the batch before this one is. */
  readonly replaced: Head | undefined;
}

const NOTHING = Buffer.alloc(0);
const isMortal = (head: Head | undefined): boolean =>
  head !== undefined && (head.kind === TOMBSTONE || head.expiry > 0);

/** The writes that will share one sync, and the promise that all of them wait on. */
export class Batch {
  /** By key, read as Latin-1. */
  readonly replacements = new Map<string, Replacement>();
  readonly notes = new Map<string, Change>();
  /** To be added to the running tallies of sections that were counted afresh. */
  readonly corrections = new Map<number, Tally>();
  readonly synced: Promise<void>;
  resolve!: () => void;
  reject!: (error: Error) => void;

  constructor() {
    this.synced = new Promise((resolve, reject) => Object.assign(this, { resolve, reject }));
    this.synced.catch(() => {});
  }

  /** The rows to write, indexes and journal included, and the tallies that hold afterwards. */
  prepare(tallies: Tallies): { rows: Change[]; changed: Map<number, Tally> } {
    const rows = [...this.notes.values()];
    const changed = new Map<number, Tally>();
    const draft = (section: number): Tally => {
      let tally = changed.get(section);
      if (!tally) changed.set(section, (tally = { ...tallies.of(section) }));
      return tally;
    };

    for (const { key, record, head, replaced } of this.replacements.values()) {
      const tally = draft(sectionOfKey(key));
      if (replaced) count(tally, replaced, -1);
      if (head) count(tally, head, 1);
      rows.push([key, record]);
      if (isMortal(head) || isMortal(replaced)) rows.push([mortalKey(key), isMortal(head) ? NOTHING : undefined]);
      if (replaced?.file) rows.push([fileKey(replaced.file.id), undefined]);
      if (head?.file) rows.push([fileKey(head.file.id), NOTHING]);
    }
    for (const [section, correction] of this.corrections) {
      const tally = draft(section);
      tally.low ^= correction.low;
      tally.high ^= correction.high;
      tally.values += correction.values;
      tally.tombstones += correction.tombstones;
    }
    rows.push(...tallies.rowsFor(changed));
    return { rows, changed };
  }
}

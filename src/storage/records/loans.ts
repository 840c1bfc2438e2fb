import { LRUCache } from 'lru-cache';
import { loanIdOf, stubOf } from '../../protocol/loan.js';
import { decodeRecord } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { LIMITS } from '../../runtime/limits.js';
import { DAMAGED } from '../index/record-index.js';
import { INLINE } from '../index/index-row.js';
import type { Location } from '../segments/segment-format.js';
import type { GroupCommit } from './group-commit.js';
import { nameOf, type RecordReader, type StoredRecord } from './record-reader.js';

/** A reader mostly comes for its value within a millisecond, and this spares the disk a second read. */
const CACHED_BYTES = 8 * 1024 * 1024;
const MOST_LOANS = 4096;

interface Loan {
  readonly location: Location;
  readonly lentAt: number;
  /** The readers that have yet to come for it. */
  readonly readers: number;
}

/** The large records that reads have been told of, so that each can be fetched even after it was replaced. */
export class Loans {
  readonly #cached = new LRUCache<string, Buffer>({ maxSize: CACHED_BYTES, sizeCalculation: ({ length }) => length });
  readonly #loans = new LRUCache<string, Loan>({ max: MOST_LOANS });

  constructor(
    private readonly groupCommit: GroupCommit,
    private readonly reader: RecordReader,
    private readonly clock: Clock,
  ) {}

  /** Takes the key's present record, and gives its stub. The cleaner waits only for a reader that `mayBeSlow`. */
  lend({ key, head, record }: StoredRecord, mayBeSlow: boolean): Buffer {
    const name = loanIdOf(head) + nameOf(key);
    const location = this.groupCommit.readable.index.lookUp(key);
    this.#cached.set(name, record);
    if (location && location !== DAMAGED && location.segment !== INLINE) {
      this.#loans.set(name, {
        location,
        lentAt: this.clock.now(),
        readers: (this.#loans.get(name)?.readers ?? 0) + Number(mayBeSlow),
      });
    }
    return stubOf(key, head, record);
  }

  /** The intact record, if this node still has it, whichever node lent it. */
  fetch(key: Buffer, id: string): Buffer | undefined {
    const name = id + nameOf(key);
    const loan = this.#loans.get(name);
    if (loan) this.#loans.set(name, { ...loan, readers: Math.max(0, loan.readers - 1) });
    const cached = this.#cached.get(name);
    if (cached) return cached;
    const present = this.reader.head(key);
    if (present && present !== DAMAGED && loanIdOf(present) === id) {
      const found = this.reader.read(key);
      return found === DAMAGED ? undefined : found?.record;
    }
    const record = loan && this.groupCommit.readable.files.read(loan.location);
    const head = record && decodeRecord(key, record);
    return head && loanIdOf(head) === id ? record : undefined;
  }

  /** The segments with records that a reader may yet come for, ascending. */
  segments(): number[] {
    const since = this.clock.now() - LIMITS.stalledTransferMs;
    const open = [...this.#loans.values()].filter(({ readers, lentAt }) => readers > 0 && lentAt > since);
    return [...new Set(open.map(({ location }) => location.segment))].sort((a, b) => a - b);
  }
}

import { TOMBSTONE, type Head } from '../../protocol/record.js';
import { StoreError } from '../../runtime/errors.js';
import { scramble } from '../../runtime/random.js';
import type { BufferedDatabase } from './buffered-database.js';
import { checkedRow, isDamage, journalKey, metaKey, readCheckedRow } from './meta-keys.js';

/** A 64-bit XOR of the fingerprints of a set of records. Equal digests mean equal sets. */
export interface Digest {
  low: number;
  high: number;
}

/** What one section holds. */
export interface SectionDigest extends Digest {
  values: number;
  tombstones: number;
  /** The number of the checkpoint that has, or will have, its latest change. */
  checkpoint: number;
}

export const emptySectionDigest = (): SectionDigest => ({ low: 0, high: 0, values: 0, tombstones: 0, checkpoint: 0 });
export const sameDigest = (a: Digest, b: Digest): boolean => a.low === b.low && a.high === b.high;
export const isBlank = ({ low, high, values, tombstones }: SectionDigest): boolean =>
  low === 0 && high === 0 && values === 0 && tombstones === 0;

/** The checksum covers key and value, but it is linear. Once it is mixed with the version, no pattern of writes cancels out. */
export function fingerprintOf({ checksum, time, writer }: Head): Digest {
  const mixed = scramble(scramble(time | 0) ^ (writer | 0));
  return { low: scramble(mixed ^ checksum), high: scramble(scramble(checksum + ((time / 2 ** 32) | 0)) + (time | 0)) };
}

/** Adds a record to a digest (1), or takes it out (-1). */
export function count(digest: SectionDigest, head: Head, sign: 1 | -1): void {
  const { low, high } = fingerprintOf(head);
  digest.low ^= low;
  digest.high ^= high;
  if (head.kind === TOMBSTONE) digest.tombstones += sign;
  else digest.values += sign;
}

const ALL_DIGESTS = metaKey('tallies');
const JOURNAL_SLOTS = 1024;
const NUMBER_BYTES = 6;
const DIGEST_BYTES = 2 + 4 * 4 + NUMBER_BYTES;
const EMPTY: Readonly<SectionDigest> = emptySectionDigest();

/**
 * The running digests of all sections. Each checkpoint stores them all, and leaves a numbered row in a journal, so that
 * a checkpoint which LevelDB silently dropped shows as a gap. In format 1 the journal rows hold the latest changes too.
 */
export class SectionDigests {
  /** Some checkpoint is missing or damaged, and there is no telling which sections it changed. */
  readonly hasGap: boolean;
  readonly #bySection = new Map<number, SectionDigest>();
  #checkpoint = 0;
  #mustClearJournal: boolean;

  constructor(private readonly database: BufferedDatabase) {
    let damaged = false;
    const read = (key: Buffer): Buffer[] => {
      try {
        const row = readCheckedRow(database, key);
        if (!row) return [];
        if (row.length % DIGEST_BYTES === NUMBER_BYTES) return [row];
      } catch (error) {
        if (!isDamage(error)) throw error;
      }
      damaged = true;
      return [];
    };
    for (const row of read(ALL_DIGESTS)) this.#load(row);
    const journal = Array.from({ length: JOURNAL_SLOTS }, (_, slot) => read(journalKey(slot))).flat();
    journal.sort((a, b) => numberOf(a) - numberOf(b));
    for (const [at, row] of journal.entries()) {
      damaged ||= numberOf(row) > this.#checkpoint + 1 || numberOf(row) !== numberOf(journal[0]!) + at;
      if (numberOf(row) > this.#checkpoint) this.#load(row);
    }
    this.hasGap = this.#mustClearJournal = damaged;
  }

  /** It changes as records do. */
  of(section: number): Readonly<SectionDigest> {
    return this.#bySection.get(section) ?? EMPTY;
  }

  /** The sections that hold anything, ascending. */
  sections(): number[] {
    return [...this.#bySection.keys()].sort((a, b) => a - b);
  }

  replace(section: number, previous: Head | undefined, next: Head | undefined): void {
    const digest = this.#changing(section);
    if (previous) count(digest, previous, -1);
    if (next) count(digest, next, 1);
    else if (isBlank(digest)) this.#bySection.delete(section);
  }

  /** Adds what `encodeCorrection` wrote. */
  correct(correction: Buffer): void {
    if (correction.length !== DIGEST_BYTES) {
      throw new StoreError('DAMAGED', 'its log has a correction that this version cannot read');
    }
    const [section, error] = decodeDigest(correction, 0);
    const digest = this.#changing(section);
    digest.low ^= error.low;
    digest.high ^= error.high;
    digest.values += error.values;
    digest.tombstones += error.tombstones;
    if (isBlank(digest)) this.#bySection.delete(section);
  }

  /** Sets the rows that the next flush of the index must carry. */
  checkpoint(): void {
    const number = ++this.#checkpoint;
    // A damaged journal would otherwise be found again at every start.
    if (this.#mustClearJournal) {
      for (let slot = 0; slot < JOURNAL_SLOTS; slot++) this.database.set(journalKey(slot), undefined);
    }
    this.#mustClearJournal = false;
    this.database.set(...checkedRow(journalKey(number % JOURNAL_SLOTS), encode(number, new Map())));
    this.database.set(...checkedRow(ALL_DIGESTS, encode(number, this.#bySection)));
  }

  #changing(section: number): SectionDigest {
    let digest = this.#bySection.get(section);
    if (!digest) this.#bySection.set(section, (digest = emptySectionDigest()));
    digest.checkpoint = this.#checkpoint + 1;
    return digest;
  }

  #load(row: Buffer): void {
    this.#checkpoint = numberOf(row);
    for (let at = NUMBER_BYTES; at + DIGEST_BYTES <= row.length; at += DIGEST_BYTES) {
      const [section, digest] = decodeDigest(row, at);
      if (isBlank(digest)) this.#bySection.delete(section);
      else this.#bySection.set(section, digest);
    }
  }
}

export type ReadonlyDigests = Pick<SectionDigests, 'of' | 'sections'>;
export const NO_DIGESTS: ReadonlyDigests = { of: () => EMPTY, sections: () => [] };

export function encodeCorrection(section: number, error: SectionDigest): Buffer {
  return encode(0, new Map([[section, error]])).subarray(NUMBER_BYTES);
}

function numberOf(row: Buffer): number {
  return row.readUIntBE(0, NUMBER_BYTES);
}

function encode(number: number, digests: Map<number, SectionDigest>): Buffer {
  const row = Buffer.allocUnsafe(NUMBER_BYTES + digests.size * DIGEST_BYTES);
  let at = row.writeUIntBE(number, 0, NUMBER_BYTES);
  for (const [section, digest] of digests) {
    at = row.writeUInt16BE(section, at);
    at = row.writeInt32BE(digest.low, at);
    at = row.writeInt32BE(digest.high, at);
    at = row.writeInt32BE(digest.values, at);
    at = row.writeInt32BE(digest.tombstones, at);
    at = row.writeUIntBE(digest.checkpoint, at, NUMBER_BYTES);
  }
  return row;
}

function decodeDigest(bytes: Buffer, at: number): [section: number, digest: SectionDigest] {
  const digest = {
    low: bytes.readInt32BE(at + 2),
    high: bytes.readInt32BE(at + 6),
    values: bytes.readInt32BE(at + 10),
    tombstones: bytes.readInt32BE(at + 14),
    checkpoint: bytes.readUIntBE(at + 18, NUMBER_BYTES),
  };
  return [bytes.readUInt16BE(at), digest];
}

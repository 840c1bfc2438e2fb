import type { Kind } from '../../protocol/record.js';
import type { IndexEntry } from './index-row.js';
import { hashOf, hasKeyAt } from './key-hash.js';

/** A key's second byte is part of its hash. Many small tables grow without a pause, and forget a little at a time. */
const TABLES = 256;
const FIRST_TABLE_BYTES = 2048;
/** That makes 64 MiB in all, and 16 MiB of slots: enough for 1.1 million short keys. */
const LARGEST_TABLE_BYTES = 256 * 1024;
/** This is less than half the shortest entry, so more than half the slots stay empty. */
const BYTES_PER_SLOT = 16;

// An entry: its fields at these offsets, then the key.
const [TIME, WRITER, EXPIRY, CHECKSUM, SEGMENT, OFFSET, LENGTH] = [0, 8, 16, 24, 28, 32, 36];
const [KIND, FORMAT, KEY_LENGTH, KEY] = [40, 41, 42, 44];
/** These stand in place of a kind. */
const [ABSENT, FORGOTTEN] = [0xfe, 0xff];

/**
 * The index entries of recently used keys, with null for a key known to be absent. Each saves a LevelDB look-up. They are
 * packed into buffers, since as objects they would take five times the memory, and every full garbage collection would have to visit them.
 */
export class HeadCache {
  #tables = new Array<Table | undefined>(TABLES);
  /** The checks of one request look the same key up several times in a row. */
  #lastKey: Buffer | undefined;
  #lastEntry: IndexEntry | null | undefined;

  get(key: Buffer): IndexEntry | null | undefined {
    if (key === this.#lastKey) return this.#lastEntry;
    this.#lastKey = key;
    return (this.#lastEntry = this.#tables[key[1] ?? 0]?.get(key));
  }

  set(key: Buffer, entry: IndexEntry | null): void {
    this.#lastKey = undefined;
    const index = key[1] ?? 0;
    let table = (this.#tables[index] ??= new Table(FIRST_TABLE_BYTES));
    while (!table.set(key, entry)) table = this.#tables[index] = table.withRoom();
  }

  clear(): void {
    this.#lastKey = undefined;
    this.#tables = new Array<Table | undefined>(TABLES);
  }
}

/** Entries end to end, and an index over them with linear probing. */
class Table {
  readonly #bytes: Buffer;
  readonly #view: DataView;
  /** Where each entry begins, or 0. */
  readonly #slots: Int32Array;
  #end = 1;

  constructor(size: number) {
    this.#bytes = Buffer.allocUnsafeSlow(size);
    this.#view = new DataView(this.#bytes.buffer);
    this.#slots = new Int32Array(size / BYTES_PER_SLOT);
  }

  get(key: Buffer): IndexEntry | null | undefined {
    const at = this.#slots[this.#slotOf(key)]!;
    const view = this.#view;
    const kind = at === 0 ? FORGOTTEN : view.getUint8(at + KIND);
    if (kind >= ABSENT) return kind === ABSENT ? null : undefined;
    const head = {
      format: view.getUint8(at + FORMAT),
      kind: kind as Kind,
      time: view.getFloat64(at + TIME),
      writer: view.getFloat64(at + WRITER),
      expiry: view.getFloat64(at + EXPIRY),
      checksum: view.getInt32(at + CHECKSUM),
      file: undefined,
    };
    return {
      head,
      segment: view.getUint32(at + SEGMENT),
      offset: view.getUint32(at + OFFSET),
      length: view.getUint32(at + LENGTH),
    };
  }

  /** False if there is no room. A head that names a file is not kept: beside the file, a look-up costs nothing. */
  set(key: Buffer, entry: IndexEntry | null): boolean {
    const slot = this.#slotOf(key);
    const view = this.#view;
    let at = this.#slots[slot]!;
    if (at === 0) {
      if (this.#end + KEY + key.length > this.#bytes.length) return false;
      at = this.#slots[slot] = this.#end;
      this.#end += KEY + key.length;
      view.setUint16(at + KEY_LENGTH, key.length);
      this.#bytes.set(key, at + KEY);
    }
    view.setUint8(at + KIND, !entry ? ABSENT : entry.head.file ? FORGOTTEN : entry.head.kind);
    if (!entry) return true;
    const { head } = entry;
    view.setUint8(at + FORMAT, head.format);
    view.setUint32(at + SEGMENT, entry.segment);
    view.setUint32(at + OFFSET, entry.offset);
    view.setUint32(at + LENGTH, entry.length);
    view.setFloat64(at + TIME, head.time);
    view.setFloat64(at + WRITER, head.writer);
    view.setFloat64(at + EXPIRY, head.expiry);
    view.setInt32(at + CHECKSUM, head.checksum);
    return true;
  }

  /** Twice the size with the same entries, or at the largest size, empty. */
  withRoom(): Table {
    if (this.#bytes.length === LARGEST_TABLE_BYTES) {
      this.#slots.fill(0);
      this.#end = 1;
      return this;
    }
    const larger = new Table(2 * this.#bytes.length);
    larger.#end = this.#bytes.copy(larger.#bytes, 0, 0, this.#end);
    for (const at of this.#slots) {
      if (at === 0) continue;
      const key = this.#bytes.subarray(at + KEY, at + KEY + this.#view.getUint16(at + KEY_LENGTH));
      larger.#slots[larger.#slotOf(key)] = at;
    }
    return larger;
  }

  /** The slot of the key, or the empty one where it belongs. */
  #slotOf(key: Buffer): number {
    const mask = this.#slots.length - 1;
    for (let slot = hashOf(key) & mask; ; slot = (slot + 1) & mask) {
      const at = this.#slots[slot]!;
      if (at === 0) return slot;
      if (this.#view.getUint16(at + KEY_LENGTH) === key.length && hasKeyAt(this.#bytes, at + KEY, key)) return slot;
    }
  }
}

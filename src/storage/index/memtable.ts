import type { Change } from '../engine/disk.js';
import { hashOf, hasKeyAt } from './key-hash.js';

const FIRST_ARENA_BYTES = 4096;
const FIRST_SLOTS = 64;
// A row: its fields at these offsets, then its key and its value.
const [IS_REPLACED, KEY_LENGTH, VALUE_LENGTH, KEY] = [0, 1, 3, 7];
/** In place of a value's length. */
const DELETED = 0xffffffff;

/**
 * Index rows that wait for a checkpoint. They lie end to end in one buffer, under a hash table with linear probing. As
 * objects or strings they would live just long enough for the garbage collector to copy each of them twice.
 */
export class Memtable {
  /** Rows written, those that were replaced since included. */
  writes = 0;
  /** Where the rows begin, by the first byte of their keys, so that a cursor looks at few beyond its range. */
  readonly #groups: (number[] | undefined)[] = [];
  /** Pairs of a key's hash and where its row begins, or 0. At most half of them are taken. */
  #slots = new Int32Array(2 * FIRST_SLOTS);
  #keys = 0;
  #arena: Buffer;
  #view: DataView;
  #end = 1;

  /** Growing costs copies and page faults, so a table begins with room for as much as its predecessor took. */
  constructor(predecessor?: Memtable) {
    this.#arena = Buffer.allocUnsafeSlow(FIRST_ARENA_BYTES + (predecessor ? Math.ceil(1.125 * predecessor.#end) : 0));
    this.#view = new DataView(this.#arena.buffer);
  }

  /** `null` for a row that is deleted, and `undefined` for one that this table says nothing about. */
  get(key: Buffer, hash: number): Buffer | null | undefined {
    const at = this.#slots[this.#slotOf(key, hash) + 1]!;
    return at === 0 ? undefined : (this.#valueAt(at) ?? null);
  }

  set(key: Buffer, value: Buffer | undefined): void {
    const at = this.#append(key, value);
    const hash = hashOf(key);
    const slot = this.#slotOf(key, hash);
    const replaced = this.#slots[slot + 1]!;
    this.#slots[slot] = hash;
    this.#slots[slot + 1] = at;
    if (replaced > 0) this.#arena[replaced + IS_REPLACED] = 1;
    else if (4 * ++this.#keys > this.#slots.length) this.#growSlots();
    (this.#groups[key[0]!] ??= []).push(at);
    this.writes++;
  }

  /**
   * The rows from `from` up to, not including, `before`, as they are now and in key order, or `undefined` if there are
   * none. Most cursors read a page of a far longer range, so a row becomes a pair of Buffers only when it is reached.
   */
  range(from: Buffer, before: Buffer): Iterator<Change, undefined> | undefined {
    const found: number[] = [];
    for (const group of this.#groups.slice(from[0], before[0]! + 1)) {
      for (const at of group ?? []) {
        if (this.#arena[at + IS_REPLACED] || this.#isBelow(at, from) || !this.#isBelow(at, before)) continue;
        found.push(at);
      }
    }
    return found.length > 0 ? this.#rowsAt(found.sort((a, b) => this.#compare(a, b))) : undefined;
  }

  *changes(): Generator<Change> {
    for (const group of this.#groups) {
      for (const at of group ?? []) if (!this.#arena[at + IS_REPLACED]) yield [this.#keyAt(at), this.#valueAt(at)];
    }
  }

  *#rowsAt(places: number[]): Generator<Change, undefined> {
    for (const at of places) yield [this.#keyAt(at), this.#valueAt(at)];
  }

  #append(key: Buffer, value: Buffer | undefined): number {
    const at = this.#end;
    this.#end += KEY + key.length + (value?.length ?? 0);
    if (this.#end > this.#arena.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.#end);
      this.#arena.copy(larger, 0, 0, at);
      this.#arena = larger;
      this.#view = new DataView(larger.buffer);
    }
    this.#view.setUint8(at + IS_REPLACED, 0);
    this.#view.setUint16(at + KEY_LENGTH, key.length);
    this.#view.setUint32(at + VALUE_LENGTH, value?.length ?? DELETED);
    this.#arena.set(key, at + KEY);
    if (value?.length) this.#arena.set(value, at + KEY + key.length);
    return at;
  }

  /** The slot of the key, or the empty one where it belongs. */
  #slotOf(key: Buffer, hash: number): number {
    const slots = this.#slots;
    const mask = slots.length - 2;
    for (let slot = hash & mask; ; slot = (slot + 2) & mask) {
      const at = slots[slot + 1]!;
      if (at === 0) return slot;
      const mayMatch = slots[slot] === hash && this.#view.getUint16(at + KEY_LENGTH) === key.length;
      if (mayMatch && hasKeyAt(this.#arena, at + KEY, key)) return slot;
    }
  }

  #growSlots(): void {
    const smaller = this.#slots;
    const slots = (this.#slots = new Int32Array(4 * smaller.length));
    const mask = slots.length - 2;
    for (let from = 0; from < smaller.length; from += 2) {
      if (smaller[from + 1] === 0) continue;
      let slot = smaller[from]! & mask;
      while (slots[slot + 1] !== 0) slot = (slot + 2) & mask;
      slots[slot] = smaller[from]!;
      slots[slot + 1] = smaller[from + 1]!;
    }
  }

  /** Most keys differ early, where a loop is much quicker than `Buffer.compare`. */
  #isBelow(at: number, bound: Buffer): boolean {
    const length = this.#view.getUint16(at + KEY_LENGTH);
    for (let i = 0; i < length && i < bound.length; i++) {
      const difference = this.#arena[at + KEY + i]! - bound[i]!;
      if (difference !== 0) return difference < 0;
    }
    return length < bound.length;
  }

  #compare(at: number, other: number): number {
    const length = this.#view.getUint16(at + KEY_LENGTH);
    const otherLength = this.#view.getUint16(other + KEY_LENGTH);
    for (let i = KEY; i < KEY + Math.min(length, otherLength); i++) {
      const difference = this.#arena[at + i]! - this.#arena[other + i]!;
      if (difference !== 0) return difference;
    }
    return length - otherLength;
  }

  #keyAt(at: number): Buffer {
    return this.#arena.subarray(at + KEY, at + KEY + this.#view.getUint16(at + KEY_LENGTH));
  }

  #valueAt(at: number): Buffer | undefined {
    const length = this.#view.getUint32(at + VALUE_LENGTH);
    const start = at + KEY + this.#view.getUint16(at + KEY_LENGTH);
    return length === DELETED ? undefined : this.#arena.subarray(start, start + length);
  }
}

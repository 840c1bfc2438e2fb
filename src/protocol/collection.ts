// The bytes of a hash or a set. docs/internals/formats.md describes them.
import { StoreError } from '../runtime/errors.js';
import { LIMITS } from '../runtime/limits.js';
import { Slices } from './resp-slices.js';

export type CollectionType = 'hash' | 'set';
/** A hash's field and its value, or a set's member and an empty value. */
export type Entry = readonly [name: Buffer, value: Buffer];
/** Without a value, it removes the name. */
export type Change = readonly [name: Buffer, value: Buffer | undefined];

const FORMAT = 1;
/** Of the count and of each length. */
const NUMBER_BYTES = 3;
const HEAD_BYTES = 1 + NUMBER_BYTES;
const EMPTY = Buffer.from([FORMAT, 0, 0, 0]);

/** The offsets of an entry, of the end of its name, and of its end. */
type Visitor = (start: number, nameEnd: number, end: number) => void;

/**
 * A hash or a set, which never changes. Entries keep the order in which they were added. A look-up or a change is one
 * pass over the bytes that builds nothing for the entries that it passes, so a full hash costs about a millisecond.
 */
export class Collection {
  constructor(
    readonly type: CollectionType,
    readonly bytes: Buffer = EMPTY,
  ) {
    if (bytes.length < HEAD_BYTES) throw this.#damaged('it is cut short');
    if (bytes[0] !== FORMAT) throw this.#damaged(`it has format ${bytes[0]}, and this release reads format ${FORMAT}`);
  }

  /** Throws unless the bytes are what `with` could have made of a key. For bytes that come from outside the store. */
  static check(type: CollectionType, bytes: Buffer): void {
    const collection = new Collection(type, bytes);
    checkSize(type, bytes.length);
    if (collection.size === 0) throw collection.#damaged('it is empty');
    const names = new Set(collection.entries().map(([name]) => name.toString('latin1')));
    if (names.size < collection.size) throw collection.#damaged('it has a name twice');
  }

  get size(): number {
    return this.bytes.readUIntBE(1, NUMBER_BYTES);
  }

  entries(): Entry[] {
    const entries: Entry[] = [];
    this.#walk((start, nameEnd, end) => {
      entries.push([this.bytes.subarray(start + NUMBER_BYTES, nameEnd), this.#valueAt(nameEnd, end)]);
    });
    return entries;
  }

  /** Names, values or both in turn, of the entries whose name is wanted. */
  slices(parts: 'names' | 'values' | 'both', isWanted?: (name: Buffer) => boolean): Slices {
    const offsets = new Uint32Array(this.size * (parts === 'both' ? 4 : 2));
    let count = 0;
    const add = (start: number, end: number): void => {
      offsets[count++] = start + NUMBER_BYTES;
      offsets[count++] = end;
    };
    this.#walk((start, nameEnd, end) => {
      if (isWanted && !isWanted(this.bytes.subarray(start + NUMBER_BYTES, nameEnd))) return;
      if (parts !== 'values') add(start, nameEnd);
      if (parts !== 'names') add(nameEnd, end);
    });
    return new Slices(this.bytes, offsets.subarray(0, count));
  }

  /** The entries at these positions, which count from 0 and may repeat. */
  at(positions: readonly number[]): Entry[] {
    const wanted = Uint32Array.from(new Set(positions)).sort();
    const found = new Map<number, Entry>();
    let position = 0;
    this.#walk((start, nameEnd, end) => {
      if (found.size < wanted.length && position === wanted[found.size])
        found.set(position, [this.bytes.subarray(start + NUMBER_BYTES, nameEnd), this.#valueAt(nameEnd, end)]);
      position++;
    });
    return positions.map((position) => found.get(position)!);
  }

  /** The value of each name, or `undefined` for one that is not there. */
  get(names: readonly Buffer[]): (Buffer | undefined)[] {
    const found = new Map<string, Buffer>();
    this.#find(names, (name, _, nameEnd, end) => found.set(name, this.#valueAt(nameEnd, end)));
    return names.map((name) => found.get(name.toString('latin1')));
  }

  /** Of several changes to one name the last counts. Throws TOO_LARGE for a result above 1 MiB. */
  with(changes: readonly Change[]): Collection {
    const left = new Map(changes.map((change) => [change[0].toString('latin1'), change]));
    const pieces: Buffer[] = [];
    let [copied, size] = [0, this.size];
    const add = ([name, value]: Change): void => {
      if (!value) return;
      size++;
      for (const part of this.type === 'hash' ? [name, value] : [name]) {
        checkSize(this.type, part.length);
        pieces.push(numberOf(part.length), part);
      }
    };
    this.#find(
      changes.map(([name]) => name),
      (name, start, _, end) => {
        pieces.push(this.bytes.subarray(copied, start));
        copied = end;
        size--;
        add(left.get(name)!);
        left.delete(name);
      },
    );
    pieces.push(this.bytes.subarray(copied));
    left.forEach(add);
    const bytes = Buffer.concat(pieces);
    checkSize(this.type, bytes.length);
    bytes.writeUIntBE(size, 1, NUMBER_BYTES);
    return new Collection(this.type, bytes);
  }

  #find(names: readonly Buffer[], visit: (name: string, ...offsets: Parameters<Visitor>) => void): void {
    const wanted = new Set(names.map((name) => name.toString('latin1')));
    const hashes = new Set(names.map((name) => hashOf(name, 0, name.length)));
    this.#walk((start, nameEnd, end) => {
      if (!hashes.has(hashOf(this.bytes, start + NUMBER_BYTES, nameEnd))) return;
      const name = this.bytes.toString('latin1', start + NUMBER_BYTES, nameEnd);
      if (wanted.has(name)) visit(name, start, nameEnd, end);
    });
  }

  #walk(visit: Visitor): void {
    let start = HEAD_BYTES;
    for (let left = this.size; left > 0; left--) {
      const nameEnd = this.#endOfPart(start);
      const end = this.type === 'hash' ? this.#endOfPart(nameEnd) : nameEnd;
      visit(start, nameEnd, end);
      start = end;
    }
    if (start < this.bytes.length) throw this.#damaged('bytes follow its last entry');
  }

  #endOfPart(at: number): number {
    const { bytes } = this;
    const end = at + NUMBER_BYTES + ((bytes[at]! << 16) | (bytes[at + 1]! << 8) | bytes[at + 2]!);
    if (end > bytes.length) throw this.#damaged('it is cut short');
    return end;
  }

  #valueAt(nameEnd: number, end: number): Buffer {
    return this.bytes.subarray(Math.min(nameEnd + NUMBER_BYTES, end), end);
  }

  #damaged(reason: string): StoreError {
    return new StoreError('DAMAGED', `The ${this.type} cannot be read: ${reason}.`);
  }
}

function checkSize(type: CollectionType, size: number): void {
  if (size <= LIMITS.computedValueBytes) return;
  const limit = `A ${type} may have ${LIMITS.computedValueBytes} bytes at most`;
  throw new StoreError('TOO_LARGE', `${limit}, so nothing changed. Spread its entries over several keys.`);
}

function numberOf(number: number): Buffer {
  const bytes = Buffer.allocUnsafe(NUMBER_BYTES);
  bytes.writeUIntBE(number, 0, NUMBER_BYTES);
  return bytes;
}

/** It spares making a string of most names that are not wanted. */
function hashOf(bytes: Buffer, start: number, end: number): number {
  let hash = 0;
  for (let at = start; at < end; at++) hash = (hash * 31 + bytes[at]!) & 0xffffff;
  return hash;
}

// The keys and values of one system, and what a read of each may return.
import { randomBytes } from 'node:crypto';

export const VALUE_BYTES = 1000;
const HEADER_BYTES = 8;
/** Values are cut from random bytes: far more of them than any store compresses at once. */
const NOISE = randomBytes(32 * 1024 * 1024);

export const keyOf = (index) => `key-${String(index).padStart(8, '0')}`;

/** A value names its key and which write of that key it is. The rest follows from those two. */
export function valueOf(index, write) {
  const value = Buffer.allocUnsafe(VALUE_BYTES);
  value.writeUInt32LE(index, 0);
  value.writeUInt32LE(write, 4);
  const offset = noiseOffset(index, write);
  NOISE.copy(value, HEADER_BYTES, offset, offset + VALUE_BYTES);
  return value;
}

function noiseOffset(index, write) {
  return ((Math.imul(index, 0x9e3779b1) + Math.imul(write, 0x85ebca6b)) >>> 0) % (NOISE.length - VALUE_BYTES);
}

export class Dataset {
  /** Keys loaded so far, each with its write 0. */
  size = 0;
  #newest;
  #oldestReadable;
  #writing;

  constructor(capacity) {
    this.#newest = new Uint32Array(capacity);
    this.#oldestReadable = new Uint32Array(capacity);
    this.#writing = new Uint16Array(capacity);
  }

  /** Adds keys up to `size`. `store` gets lists of [key, value], `inFlight` lists at a time. */
  async grow(size, store, { batch, inFlight }) {
    const lane = async () => {
      while (this.size < size) {
        const first = this.size;
        this.size = Math.min(size, first + batch);
        await store(Array.from({ length: this.size - first }, (_, i) => [keyOf(first + i), valueOf(first + i, 0)]));
      }
    };
    await Promise.all(Array.from({ length: inFlight }, lane));
  }

  async write(index, put, lane) {
    const write = ++this.#newest[index];
    // Writes that overlap may take effect in any order. One that begins alone replaces all before it.
    const alone = this.#writing[index]++ === 0;
    await put(keyOf(index), valueOf(index, write), lane);
    this.#writing[index]--;
    if (alone) this.#oldestReadable[index] = write;
  }

  /** Throws unless every byte is right and the value had not been replaced before the read began. */
  async read(index, get, lane) {
    const oldest = this.#oldestReadable[index];
    const fault = this.#faultOf(await get(keyOf(index), lane), index, oldest);
    if (fault) throw new Error(`wrong data: ${keyOf(index)} ${fault}`);
  }

  #faultOf(value, index, oldest) {
    if (!value) return 'is missing';
    if (value.length !== VALUE_BYTES) return `has ${value.length} bytes`;
    if (value.readUInt32LE(0) !== index) return "has another key's value";
    const write = value.readUInt32LE(4);
    const offset = noiseOffset(index, write);
    const differs = NOISE.compare(value, HEADER_BYTES, VALUE_BYTES, offset, offset + VALUE_BYTES - HEADER_BYTES);
    if (differs || write > this.#newest[index]) return 'has bytes that were never written';
    return write < oldest ? `is stale: write ${write} was read after write ${oldest} had finished` : undefined;
  }
}

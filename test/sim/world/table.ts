/** The bytes that LevelDB spends on a change besides its key and value. */
const CHANGE_OVERHEAD = 12;
/** Dead bytes at which it compacts by itself. */
const GARBAGE_BYTES = 4 * 1024 * 1024;
const REMEMBERED_BATCHES = 64;

const sizeOf = (key, value) => key.length + (value?.length ?? 0) + CHANGE_OVERHEAD;

/** What a database has on the drive. Keys are latin1 strings, which sort as their bytes do. Values are never changed in place. */
export class Table {
  rows = new Map();
  /** When each row was written, in virtual time. */
  writtenAt = new Map();
  /** With what was overwritten or deleted, until a compaction. */
  bytes = 0;
  /** Batches so far. */
  writes = 0;
  locked = false;
  unopenable = false;
  #liveBytes = 0;
  #keys = [];
  #batches = [];

  static costOf(changes) {
    return changes.reduce((sum, [key, value]) => sum + sizeOf(key, value), 0);
  }

  apply(changes, now) {
    this.writes++;
    this.#batches.push(changes.map(([key]) => [key, this.rows.get(key)]));
    if (this.#batches.length > REMEMBERED_BATCHES) this.#batches.shift();
    for (const [key, value] of changes) this.#set(key, value, now);
    this.bytes += Table.costOf(changes);
    if (this.bytes - this.#liveBytes > GARBAGE_BYTES) this.compact();
  }

  /** Forgets a batch, 0 being the last, and keeps those after it: what LevelDB does with a damaged log block. */
  dropBatch(age = 0) {
    const at = this.#batches.length - 1 - age;
    if (at < 0) return;
    const [dropped] = this.#batches.splice(at, 1);
    const later = this.#batches.slice(at).flat();
    for (const [key, before] of dropped) {
      const overwrite = later.find((change) => change[0] === key);
      if (overwrite) overwrite[1] = before;
      else this.#set(key, before, 0);
    }
  }

  compact() {
    this.bytes = this.#liveBytes;
  }

  range(from, before) {
    return this.#keys.slice(this.#indexOf(from), this.#indexOf(before)).map((key) => [key, this.rows.get(key)]);
  }

  copy() {
    const copy = new Table();
    for (const key of this.#keys) copy.#set(key, this.rows.get(key), this.writtenAt.get(key));
    return Object.assign(copy, { bytes: this.bytes, unopenable: this.unopenable });
  }

  #set(key, value, now) {
    const old = this.rows.get(key);
    this.#liveBytes += (value ? sizeOf(key, value) : 0) - (old ? sizeOf(key, old) : 0);
    if (value) {
      if (!old) this.#keys.splice(this.#indexOf(key), 0, key);
      this.rows.set(key, value);
      this.writtenAt.set(key, now);
    } else if (old) {
      this.#keys.splice(this.#indexOf(key), 1);
      this.rows.delete(key);
      this.writtenAt.delete(key);
    }
  }

  #indexOf(key) {
    let low = 0;
    for (let high = this.#keys.length; low < high;) {
      const middle = (low + high) >> 1;
      if (this.#keys[middle] < key) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

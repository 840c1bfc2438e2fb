import type { Stamp } from '../../protocol/record.js';
import type { Timer } from '../../runtime/clock.js';
import type { KeyName } from './ranges.js';

/** One state of one key. Its value is kept apart, in a cache that all watches of the node share. */
export interface KeyState {
  readonly key: KeyName;
  /** Its place among the states that the picture has had. */
  readonly serial: number;
  /** A small number that no other key of the picture has. All states of the key have the same. */
  readonly slot: number;
  /** A deleted key has none. */
  readonly version: string | undefined;
  readonly size: number;
  isReplaced: boolean;
  /** Hints up to this one bring nothing new. */
  stamp: Stamp | undefined;
  expiry: Timer | undefined;
}

const LEAST_LOG_LENGTH = 16;

/**
 * What a node knows of the keys of one range, in the order in which it learned it. Only a key's latest state counts, so
 * a watcher is no more than a place in that order, however far behind it is.
 */
export class Picture {
  /** The serial of the latest state. */
  serial = 0;
  /** It has the deleted keys too, until every watcher is past them. */
  readonly #states = new Map<KeyName, KeyState>();
  #log: KeyState[] = [];
  /** The slots of the keys that were dropped. */
  readonly #freeSlots: number[] = [];
  #compactAt = LEAST_LOG_LENGTH;

  get size(): number {
    return this.#states.size;
  }

  get needsCompaction(): boolean {
    return this.#log.length >= this.#compactAt;
  }

  get(key: KeyName): KeyState | undefined {
    return this.#states.get(key);
  }

  live(): KeyState[] {
    return [...this.#states.values()].filter(({ version }) => version !== undefined);
  }

  set(key: KeyName, version: string | undefined, size: number): KeyState {
    const old = this.#states.get(key);
    if (old) old.isReplaced = true;
    const serial = ++this.serial;
    const slot = old?.slot ?? this.#freeSlots.pop() ?? this.#states.size;
    const state: KeyState = {
      key,
      serial,
      slot,
      version,
      size,
      isReplaced: false,
      stamp: undefined,
      expiry: undefined,
    };
    this.#states.set(key, state);
    // Many ranges have one key, and a first push would make room for seventeen.
    if (this.#log.length === 0) this.#log = [state];
    else this.#log.push(state);
    return state;
  }

  /** The present states that came after this serial, oldest first. */
  *since(serial: number): Generator<KeyState> {
    const log = this.#log;
    let [low, high] = [0, log.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (log[middle]!.serial <= serial) low = middle + 1;
      else high = middle;
    }
    for (; low < log.length; low++) if (!log[low]!.isReplaced) yield log[low]!;
  }

  /** Drops the states that were replaced, and the deletes up to this serial. */
  compact(passed: number): void {
    this.#log = this.#log.filter(({ key, serial, slot, version, isReplaced }) => {
      if (isReplaced) return false;
      if (version !== undefined || serial > passed) return true;
      this.#states.delete(key);
      this.#freeSlots.push(slot);
      return false;
    });
    this.#compactAt = 2 * this.#log.length + LEAST_LOG_LENGTH;
  }
}

import { compareStamps, type Stamp } from '../../protocol/record.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import type { Reading } from './key-reader.js';
import type { KeyName } from './ranges.js';

/** Of one range, so that a busy one leaves room for the others. */
const READS_AT_ONCE = 64;
const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [4, 1000];
/** A write that no read has shown in so many tries has reached no quorum. If repair spreads it, that brings new hints. */
const MOST_TRIES = 40;
/** Reads that keep failing for this long end the watches, whose clients may fare better at another node. */
export const PATIENCE_MS = 3000;

interface Reread {
  readonly key: KeyName;
  state: 'queued' | 'reading' | 'pausing';
  /** The highest hint. The key is read until a reading accounts for it. */
  hint?: Stamp;
  /** Whether a hint has come since the last read began. */
  isHinted: boolean;
  /** Those who need a read that begins after they asked. */
  waiting: (() => void)[];
  tries: number;
  failingSince?: number;
  timer?: Timer;
}

export interface RereadsParts {
  readonly clock: Clock;
  read(key: KeyName): Promise<Reading>;
  onReading(key: KeyName, reading: Reading): void;
  onFailure(error: unknown): void;
  /** No key is left to be read. */
  onIdle(): void;
}

/** The keys of one range that have to be read. A key has one read at a time, so its readings never go back. */
export class Rereads {
  readonly #all = new Map<KeyName, Reread>();
  /** A queue: `#next` is taken from its end, and is refilled from `#later`. */
  #next: Reread[] = [];
  #later: Reread[] = [];
  #reading = 0;
  #isClosed = false;

  constructor(private readonly parts: RereadsParts) {}

  get size(): number {
    return this.#all.size;
  }

  keys(): Iterable<KeyName> {
    return this.#all.keys();
  }

  has(key: KeyName): boolean {
    return this.#all.has(key);
  }

  /** Whether a read of the key is under way or waits for its turn. */
  isExpected(key: KeyName): boolean {
    return (this.#all.get(key)?.state ?? 'pausing') !== 'pausing';
  }

  hint(key: KeyName, stamp: Stamp): void {
    const reread = this.#of(key);
    if (!reread.hint || compareStamps(stamp, reread.hint) > 0) [reread.hint, reread.tries] = [stamp, 0];
    reread.isHinted = true;
    if (reread.state === 'pausing') this.#enqueue(reread);
  }

  /** Resolves once a read that began after this call has been passed on. It never does if the range fails. */
  refresh(key: KeyName): Promise<void> {
    return new Promise((resolve) => {
      const reread = this.#of(key);
      reread.waiting.push(resolve);
      if (reread.state === 'pausing') this.#enqueue(reread);
    });
  }

  close(): void {
    this.#isClosed = true;
    for (const { timer } of this.#all.values()) timer?.cancel();
  }

  #of(key: KeyName): Reread {
    let reread = this.#all.get(key);
    if (!reread) this.#all.set(key, (reread = { key, state: 'pausing', isHinted: false, waiting: [], tries: 0 }));
    return reread;
  }

  #enqueue(reread: Reread): void {
    reread.timer?.cancel();
    reread.state = 'queued';
    this.#later.push(reread);
    if (this.#reading < READS_AT_ONCE) void this.#work();
  }

  async #work(): Promise<void> {
    this.#reading++;
    while (!this.#isClosed && this.#next.length + this.#later.length > 0) {
      if (this.#next.length === 0) [this.#next, this.#later] = [this.#later.reverse(), []];
      await this.#read(this.#next.pop()!);
    }
    if (--this.#reading === 0 && this.#all.size === 0) this.parts.onIdle();
  }

  async #read(reread: Reread): Promise<void> {
    const { parts } = this;
    const [served, began] = [reread.waiting.length, parts.clock.now()];
    reread.state = 'reading';
    reread.isHinted = false;
    let reading: Reading;
    try {
      reading = await parts.read(reread.key);
    } catch (error) {
      if (this.#isClosed) return;
      if (parts.clock.now() - (reread.failingSince ??= began) < PATIENCE_MS) this.#pause(reread);
      else parts.onFailure(error);
      return;
    }
    if (this.#isClosed) return;
    reread.failingSince = undefined;
    parts.onReading(reread.key, reading);
    for (const resolve of reread.waiting.splice(0, served)) resolve();
    // A hint can come before its write is on a quorum. A read that has missed the write does not use the hint up.
    const isOwed = reread.hint && !(reading.stamp && compareStamps(reading.stamp, reread.hint) >= 0);
    if (reread.waiting.length > 0 || (isOwed && reread.isHinted)) this.#enqueue(reread);
    else if (isOwed && reread.tries < MOST_TRIES) this.#pause(reread);
    else this.#all.delete(reread.key);
  }

  #pause(reread: Reread): void {
    const pauseMs = Math.min(FIRST_PAUSE_MS * 2 ** reread.tries++, LONGEST_PAUSE_MS);
    reread.state = 'pausing';
    reread.timer = this.parts.clock.after(pauseMs, () => this.#enqueue(reread));
  }
}

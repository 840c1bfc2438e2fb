/** A trip to a thread takes about 0.035 ms of processor time, so a fast local SSD is better waited for. */
const SLOW_READ_MS = 0.25;
const TIMED_EVERY = 64;
/** The share of slow reads follows about the last 16 that were timed. */
const WEIGHT = 1 / 16;
/** On a busy machine some reads are slow only because the process had to wait for a core. */
const COLD_SHARE = 0.25;
/** Commits use the same threads, and wait behind these reads. */
const MOST_AT_ONCE = 64;

/**
 * Keeps reads from a slow disk off the event loop. Node cannot ask whether a page is cached, so this times a sample of
 * the reads, and hands the others to the thread pool while too many of the sample are slow.
 */
export class ColdReads {
  #reads = 0;
  #slowShare = 0;
  #underWay = 0;

  constructor(private readonly now: () => number) {}

  /** Runs one of the two ways to do the same read, or neither. It gives a promise only for the second, which never rejects. */
  prefetch(readHere: () => void, readInThread: () => Promise<void>): Promise<void> | undefined {
    if (++this.#reads % TIMED_EVERY === 0) {
      const began = this.now();
      readHere();
      this.#slowShare += WEIGHT * (Number(this.now() - began > SLOW_READ_MS) - this.#slowShare);
      return undefined;
    }
    if (this.#slowShare < COLD_SHARE || this.#underWay >= MOST_AT_ONCE) return undefined;
    this.#underWay++;
    return readInThread().then(this.#ended, this.#ended);
  }

  readonly #ended = (): void => void this.#underWay--;
}

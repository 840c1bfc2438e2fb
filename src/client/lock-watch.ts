import type { WatchEvent } from './watch/watches.js';

export type WatchKey = (signal: AbortSignal) => AsyncIterable<WatchEvent<unknown>>;

/**
 * Tells one who waits for a lock that trying is of no use yet. That is only advice. While the watch has yet to begin, or
 * if it fails or is refused, as during an upgrade, the waiter polls.
 */
export class LockWatch {
  /** Whether the key was last seen with another's lease. If it ceases to be, `onFree` is called. */
  isTaken = false;
  readonly #ended = new AbortController();

  constructor(
    watch: WatchKey,
    private readonly isRival: (value: Buffer) => boolean,
    private readonly onFree: () => void,
  ) {
    void this.#follow(watch);
  }

  end(): void {
    this.#ended.abort();
  }

  async #follow(watch: WatchKey): Promise<void> {
    try {
      for await (const event of watch(this.#ended.signal)) {
        if (event.type === 'put') this.#note(event.value !== undefined && this.isRival(event.value));
        else if (event.type === 'delete' || !this.isTaken) this.#note(false);
      }
    } catch {
      // The waiter's own requests report what is wrong with the cluster.
    }
    if (this.isTaken) this.#note(false);
  }

  #note(isTaken: boolean): void {
    this.isTaken = isTaken;
    if (!isTaken) this.onFree();
  }
}

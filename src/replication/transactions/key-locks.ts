/**
 * Lines up one node's transactions on the keys that they write, so that only transactions of different nodes can meet at
 * an intent. Each joins all of its lines at once, so none can wait in a circle.
 */
export class KeyLocks {
  /** For each key, what resolves when the last in its line is done. */
  readonly #last = new Map<string, Promise<void>>();

  /** The keys are the caller's once `ready` resolves, or at once without it. It must call `unlock` in any case. */
  lock(keys: readonly Buffer[]): { ready: Promise<unknown> | undefined; unlock: () => void } {
    const names = keys.map((key) => key.toString('latin1'));
    const ahead = names.flatMap((name) => this.#last.get(name) ?? []);
    const ready = ahead.length > 0 ? Promise.all(ahead) : undefined;
    let unlock!: () => void;
    const done: Promise<void> = new Promise<void>((resolve) => (unlock = resolve))
      .then(() => ready)
      .then(() => {
        for (const name of names) if (this.#last.get(name) === done) this.#last.delete(name);
      });
    for (const name of names) this.#last.set(name, done);
    return { ready, unlock };
  }
}

/** Lines up work on keys. Each caller joins all of its lines at once, so none can wait in a circle. */
export class KeyLocks {
  /** For each key, what resolves when the last in its line is done. */
  readonly #last = new Map<string, Promise<void>>();

  /** The keys are the caller's once `ready` resolves, or at once without it. It must call `unlock` in any case. */
  lock(names: readonly string[]): { ready: Promise<unknown> | undefined; unlock: () => void } {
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

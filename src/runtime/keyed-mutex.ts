/** Runs the tasks of one key one at a time, in the order of the calls. Tasks of different keys run concurrently. */
export class KeyedMutex {
  readonly #last = new Map<string, Promise<unknown>>();

  take<T>(key: string, work: () => Promise<T>): Promise<T> {
    const result = (this.#last.get(key) ?? Promise.resolve()).then(work);
    const release = (): void => {
      if (this.#last.get(key) === over) this.#last.delete(key);
    };
    const over: Promise<void> = result.then(release, release);
    this.#last.set(key, over);
    return result;
  }

  /** Resolves once all work taken so far is over, whether or not it succeeded. */
  async idle(): Promise<void> {
    await Promise.all(this.#last.values());
  }
}

import { invariant } from './invariant.js';

/** Shares out a number of bytes, in order of asking. Those who wait have been admitted by a port, which bounds them. */
export class ByteBudget {
  #taken = 0;
  readonly #waiting: { bytes: number; start: () => void }[] = [];

  constructor(private readonly total: number) {}

  /** Resolves to what gives the bytes back, which must be called once. */
  take(bytes: number): Promise<() => void> {
    invariant(bytes <= this.total, 'a share fits its budget');
    const giveBack = (): void => {
      this.#taken -= bytes;
      this.#admit();
    };
    return new Promise((resolve) => {
      this.#waiting.push({ bytes, start: () => resolve(giveBack) });
      this.#admit();
    });
  }

  /** Has the bytes for as long as `work` runs. */
  during<T>(bytes: number, work: () => Promise<T>): Promise<T> {
    return this.take(bytes).then(async (giveBack) => {
      try {
        return await work();
      } finally {
        giveBack();
      }
    });
  }

  #admit(): void {
    while (this.#waiting.length > 0 && this.#taken + this.#waiting[0]!.bytes <= this.total) {
      const { bytes, start } = this.#waiting.shift()!;
      this.#taken += bytes;
      start();
    }
  }
}

import type { Clock } from '../../runtime/clock.js';

/** With more, their pages live long enough to reach the old heap, where they stay until a full collection. */
const TURNS_AT_ONCE = 64;

export interface Comparing {
  readonly name: string;
  /** Begins a comparison, if one is still due. If so it has a turn, which lasts until `endTurn`. */
  beginComparison(): boolean;
}

/**
 * The topics that wait to be compared with the store. Thousands do when a client comes or a link breaks. Here each is one
 * entry of a set, where a comparison that had begun would hold kilobytes for as long as it queued for its first request.
 */
export class Comparisons {
  readonly #waiting = new Set<Comparing>();
  readonly #inTurn = new Set<Comparing>();
  /** Those that were waiting when it last ran out, the first at its end. Neighbours go together, and share a listing. */
  #next: Comparing[] = [];
  #isDue = false;

  constructor(private readonly clock: Clock) {}

  add(topic: Comparing): void {
    this.#waiting.add(topic);
    this.#giveTurnsSoon();
  }

  remove(topic: Comparing): void {
    this.#waiting.delete(topic);
    if (this.#waiting.size === 0) this.#next = [];
    this.endTurn(topic);
  }

  hasTurn(topic: Comparing): boolean {
    return this.#inTurn.has(topic);
  }

  endTurn(topic: Comparing): void {
    if (this.#inTurn.delete(topic)) this.#giveTurnsSoon();
  }

  #giveTurnsSoon(): void {
    if (this.#isDue || this.#waiting.size === 0) return;
    this.#isDue = true;
    this.clock.soon(() => {
      this.#isDue = false;
      while (this.#waiting.size > 0 && this.#inTurn.size < TURNS_AT_ONCE) {
        if (this.#next.length === 0) this.#next = [...this.#waiting].sort((a, b) => (a.name < b.name ? 1 : -1));
        const topic = this.#next.pop()!;
        if (!this.#waiting.delete(topic)) continue;
        this.#inTurn.add(topic);
        if (!topic.beginComparison()) this.#inTurn.delete(topic);
      }
    });
  }
}

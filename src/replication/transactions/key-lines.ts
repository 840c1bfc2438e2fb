import type { EndTurn, Turns } from '../atomic/turns.js';
import { promiseKeyOf } from '../local/promises.js';

/**
 * Where nodes have met at a key's intents, they take turns to hold the key, so that each gets it in order of asking and none
 * undoes another's rounds. Such a turn spans many batches, so it has a name of its own: that of the key's promise.
 */
export class KeyLines {
  constructor(private readonly turns: Turns) {}

  noteRival(key: Buffer): void {
    this.turns.contended.add(promiseKeyOf(key));
  }

  take(key: Buffer): Promise<EndTurn> {
    return this.turns.take(promiseKeyOf(key));
  }

  /** Those of the keys that are contended, in the one order in which all take their turns, so that none waits in a circle. */
  contendedAmong(keys: readonly Buffer[]): Buffer[] {
    return keys.filter((key) => this.turns.contended.has(promiseKeyOf(key))).sort((a, b) => a.compare(b));
  }
}

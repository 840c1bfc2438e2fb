import type { Store } from '../client/store.js';
import { codeOf, messageOf } from '../runtime/errors.js';
import { killAndFreezeOwner, whileContending, whyNoFreeze } from './contenders.js';
import type { Drill } from './run-drill.js';

const KEYS = ['counter/0', 'counter/1'];
const ADDITIONS_PER_STEP = 40;
export const NOTHING_CHANGED = new Set(['UNAVAILABLE', 'NOT_MEMBER', 'CONFLICT']);

/** What the clients were told about one counter, to which each of them adds 1 at a time. */
export class Tally {
  acknowledged = 0;
  unknown = 0;
  #problem: string | undefined;
  #highest = 0;
  readonly #sums = new Set<number>();

  constructor(readonly key: string) {}

  /** `add` resolves to the new sum. */
  async record(add: () => Promise<number>): Promise<void> {
    const before = this.#highest;
    try {
      const sum = await add();
      if (this.#sums.has(sum)) this.#problem ??= `two additions both gave ${sum}`;
      if (sum <= before) this.#problem ??= `an addition gave ${sum} after another had given ${before}`;
      this.#sums.add(sum);
      this.#highest = Math.max(this.#highest, sum);
      this.acknowledged++;
    } catch (error) {
      const code = codeOf(error) ?? '';
      if (code === 'OUTCOME_UNKNOWN') this.unknown++;
      else if (!NOTHING_CHANGED.has(code)) this.#problem ??= `an addition failed: ${messageOf(error)}`;
    }
  }

  /** Throws unless the counter's value fits all answers. No addition may be under way. Returns a line for the timeline. */
  check(total: number): string {
    // Later sums must be above the highest so far, so these are no longer needed.
    this.#sums.clear();
    const { key, acknowledged, unknown } = this;
    const summary = `${key} is ${total} after ${acknowledged} additions acknowledged and ${unknown} of unknown outcome`;
    const addsUp = total >= Math.max(acknowledged, this.#highest) && total <= acknowledged + unknown;
    if (addsUp && !this.#problem) return summary;
    throw new Error(`a counter does not add up: ${summary}${this.#problem ? `; ${this.#problem}` : ''}`);
  }
}

export async function compareAndAdd(store: Store, key: string): Promise<number> {
  const entry = await store.getEntry(key);
  const sum = Number(entry?.value.toString() ?? 0) + 1;
  await store.put(key, String(sum), entry ? { ifVersion: entry.version } : { ifAbsent: true });
  return sum;
}

export const countersDrill: Drill = {
  name: 'counters',
  summary: 'kill and freeze the owner of a counter that several clients add to',
  nodes: 4,
  whyNotHere: whyNoFreeze,
  async run(harness) {
    const tallies = KEYS.map((key) => new Tally(key));
    const add = async (store: Store, client: number): Promise<void> => {
      const addOne = async (key: string): Promise<number> =>
        client === 0 ? compareAndAdd(store, key) : Number(await store.increment(key, 1));
      await Promise.all(tallies.map((tally) => tally.record(() => addOne(tally.key))));
    };
    const progress = async (): Promise<void> => {
      const enough = tallies.map(({ acknowledged }) => acknowledged + ADDITIONS_PER_STEP);
      await harness.cluster.until(`each counter had ${ADDITIONS_PER_STEP} more additions acknowledged`, () =>
        tallies.every(({ acknowledged }, at) => acknowledged >= enough[at]!),
      );
    };
    await whileContending(harness, add, () => killAndFreezeOwner(harness, KEYS[0]!, progress));
    return async () => {
      for (const tally of tallies)
        harness.note(tally.check(Number((await harness.store.get(tally.key))?.toString() ?? 0)));
    };
  },
};

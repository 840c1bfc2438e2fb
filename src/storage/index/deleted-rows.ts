import type { Cursor } from '../engine/disk.js';

/** A scan steps over fewer markers than this in about the time that it takes anyway. */
const FEWEST_WORTH_A_LOOK = 1024;
/** It is odd, so that the samples take turns between the two rows of a key. */
const FIRST_STRIDE = 33;
const MOST_SAMPLES = 2048;

export type RowRange = readonly [from: Buffer, before: Buffer];

/**
 * LevelDB keeps a marker for each deleted row until it happens to compact that range, and a scan steps over every marker
 * in its way. This finds the ranges where markers outnumber rows, from a sample of the deleted keys.
 */
export class DeletedRows {
  /** Each stands for `#stride` deleted rows. */
  #samples: Buffer[] = [];
  #stride = FIRST_STRIDE;
  #sinceSample = 0;
  #sinceLook = 0;

  note(key: Buffer): void {
    this.#sinceLook++;
    if (++this.#sinceSample < this.#stride) return;
    this.#sinceSample = 0;
    // The copy lets go of the pool that the key was cut from.
    this.#samples.push(Buffer.from(new Uint8Array(key).buffer));
    if (this.#samples.length < MOST_SAMPLES) return;
    this.#samples = this.#samples.sort(byBytes).filter((_, at) => at % 2 === 0);
    this.#stride = 2 * this.#stride + 1;
  }

  /** A look reads about one row for each deletion in the sample, so it waits until a good part of those are new. */
  get isWorthALook(): boolean {
    return this.#sinceLook >= Math.max(FEWEST_WORTH_A_LOOK, (this.#samples.length * this.#stride) / 4);
  }

  /** Gives the ranges that are mostly markers, and forgets their samples. The caller compacts them. */
  async takeDenseRanges(cursor: (...range: RowRange) => Cursor): Promise<RowRange[]> {
    const [samples, stride] = [this.#samples.sort(byBytes), this.#stride];
    [this.#samples, this.#sinceLook] = [[], 0];
    const runs: [first: number, last: number][] = [];
    for (let at = 0; at < samples.length - 1;) {
      const reached = await keyAfterRows(cursor(samples[at]!, samples.at(-1)!), stride);
      let last = at;
      while (last + 1 < samples.length && (!reached || samples[last + 1]!.compare(reached) <= 0)) last++;
      if (last - at >= 2) runs.push([runs.at(-1)?.[1] === at ? runs.pop()![0] : at, last]);
      at = Math.max(last, at + 1);
    }
    const dense = runs.filter(([first, last]) => (last - first) * stride >= FEWEST_WORTH_A_LOOK / 4);
    const left = samples.filter((_, at) => !dense.some(([first, last]) => at >= first && at <= last));
    this.#samples = [...left, ...this.#samples];
    if (left.length * stride < FEWEST_WORTH_A_LOOK) this.#stride = FIRST_STRIDE;
    return dense.map(([first, last]) => [samples[first]!, samples[last]!]);
  }
}

const byBytes = (a: Buffer, b: Buffer): number => a.compare(b);

/** The key of the cursor's row number `count`, if it has that many. */
async function keyAfterRows(cursor: Cursor, count: number): Promise<Buffer | undefined> {
  try {
    for (let rows; (rows = await cursor.next(count)).length > 0;) {
      if ((count -= rows.length) === 0) return rows.at(-1)![0];
    }
    return undefined;
  } finally {
    await cursor.close();
  }
}

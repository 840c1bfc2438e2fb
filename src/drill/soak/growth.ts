// Decides whether a figure has levelled off. The first third of a run is for warming up. A figure is level if its median
// over the last third is at most an allowance above its median over the second. Medians ignore the peaks of faults and the
// teeth that garbage collection and cleaning cut, while a steady leak raises them by all that it loses in a third.

export const GAUGES = ['memory', 'descriptors', 'disk', 'tombstones', 'intents', 'parts', 'internal'] as const;
export type Gauge = (typeof GAUGES)[number];

/** A figure is missing if the node was away, or the system does not tell. Memory and disk are in bytes. */
export interface Sample extends Partial<Record<Gauge, number>> {
  atMs: number;
}

export interface Growth {
  node: string;
  gauge: Gauge;
  /** One for each third of the run. */
  medians: (number | null)[];
  peak: number | null;
  allowance: number | null;
  verdict: 'level' | 'growing' | 'too short to judge' | 'not measured';
}

/** In less time the heap is still warming up after a third, and too few segments are cleaned in each. */
const SHORTEST_JUDGED_MS = 15 * 60_000;
const FEWEST_SAMPLES = 30;

const ALLOWANCES: Record<Gauge, (median: number) => number> = {
  memory: (median) => median / 10,
  /** Connections and segments come and go. */
  descriptors: () => 5,
  /** Space comes back a whole segment at a time. */
  disk: () => 32 * 1024 * 1024,
  /** That is what a round deletes. */
  tombstones: () => 150,
  /** A transaction whose node has died leaves a few for some seconds. */
  intents: () => 10,
  /** That is what a few rounds abandon. */
  parts: () => 15,
  /** Each transaction leaves promises and its decision's tombstone until the next purge. */
  internal: () => 150,
};

/** `runMs` is how long the node was watched, from `atMs` 0. */
export function growthOf(node: string, gauge: Gauge, samples: readonly Sample[], runMs: number): Growth {
  const thirds: number[][] = [[], [], []];
  for (const { atMs, [gauge]: amount } of samples) {
    if (amount !== undefined) thirds[Math.min(Math.floor((3 * atMs) / runMs), 2)]!.push(amount);
  }
  const medians = thirds.map((amounts) => amounts.sort((a, b) => a - b)[amounts.length >> 1] ?? null);
  const all = thirds.flat();
  const figures = { node, gauge, medians, peak: all.length > 0 ? Math.max(...all) : null, allowance: null };
  if (all.length > 0 && runMs < SHORTEST_JUDGED_MS) return { ...figures, verdict: 'too short to judge' };
  if (thirds.slice(1).some(({ length }) => length < FEWEST_SAMPLES)) return { ...figures, verdict: 'not measured' };
  const [, second, last] = medians as [unknown, number, number];
  const allowance = Math.round(ALLOWANCES[gauge](second));
  return { ...figures, allowance, verdict: last - second > allowance ? 'growing' : 'level' };
}

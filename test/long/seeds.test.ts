import { expect, test } from 'vitest';
import { EVERYTHING } from '../sim/plan.js';
import { Simulation } from '../sim/simulation.js';

/** test/sim/first-seeds.test.ts has the first eight. */
const SEEDS = Array.from({ length: 32 }, (_, i) => i + 9);

/** These failed in long runs. As the code changes a seed drifts, so a fault of the product also has a story in faults/. */
const ONCE_FAILED = [
  100252, 300289, 300459, 300606, 400714, 401094, 401438, 401448, 401960, 402014, 502513, 504966, 501530, 507190,
  508203, 508408, 603219, 611016, 612068, 615575, 615996,
];
const ONCE_FAILED_WITH_EVERYTHING = [
  8000040, 8002200, 8502278, 8503827, 9000008, 9000350, 9000478, 9072073, 9090404, 9103312,
];

test.each([...SEEDS, ...ONCE_FAILED])('seed %i keeps the promises', async (seed) => {
  const { failure } = await new Simulation(seed).run();
  expect(failure, `Replay it with: npm run simulate -- --seed ${seed}`).toBeUndefined();
});

test.each(ONCE_FAILED_WITH_EVERYTHING)('seed %i keeps the promises with everything on', async (seed) => {
  const { failure } = await new Simulation(seed, { needs: EVERYTHING }).run();
  expect(failure, `Replay it with: npm run simulate -- --everything --seed ${seed}`).toBeUndefined();
});

import { expect, test } from 'vitest';
import { Simulation } from './simulation.js';

const SEEDS = Array.from({ length: 40 }, (_, i) => i + 1);

/** These failed in long runs. As the code changes a seed drifts, so a fault of the product also has a story in faults/. */
const ONCE_FAILED = [
  100252, 300289, 300459, 300606, 400714, 401094, 401438, 401448, 401960, 402014, 502513, 504966, 501530, 507190,
  508203, 508408, 603219, 611016, 612068, 615575, 615996,
];

test.each([...SEEDS, ...ONCE_FAILED])('seed %i keeps the promises', async (seed) => {
  const { failure } = await new Simulation(seed).run();
  expect(failure, `Replay it with: npm run simulate -- --seed ${seed}`).toBeUndefined();
});

test('a seed replays exactly, whatever ran in between', async () => {
  async function transcriptOf(seed) {
    const lines = [];
    const result = await new Simulation(seed, { print: (line) => lines.push(line) }).run();
    return { ...result, lines };
  }
  const [first, other, again] = [await transcriptOf(7), await transcriptOf(8), await transcriptOf(7)];
  expect(first.operations).toBeGreaterThan(0);
  expect(again).toEqual(first);
  expect(other.lines).not.toEqual(first.lines);
});

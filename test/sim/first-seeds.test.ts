import { expect, test } from 'vitest';
import { Simulation } from './simulation.js';

// test/long/seeds.test.ts goes on from here.
test.each([1, 2, 3, 4, 5, 6, 7, 8])('seed %i keeps the promises', async (seed) => {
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

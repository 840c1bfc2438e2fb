/** Options for `fc.assert`: a fixed seed and a quick run, unless `npm run fuzz` asks for a long one. */
export function fuzz(quickRuns = 200) {
  return {
    seed: Number(process.env.FUZZ_SEED ?? 1),
    numRuns: quickRuns * Number(process.env.FUZZ_FACTOR ?? 1),
  };
}

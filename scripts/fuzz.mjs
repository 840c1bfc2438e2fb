// Runs every property test for longer and from a fresh seed: npm run fuzz -- [times as many cases] [seed]
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';

const [factor = '200', seed = String(randomInt(2 ** 31))] = process.argv.slice(2);
if (!/^\d+$/.test(factor) || !/^-?\d+$/.test(seed)) {
  console.error('Usage: npm run fuzz -- [times as many cases] [seed]');
  process.exit(2);
}

console.log(`To repeat this run: npm run fuzz -- ${factor} ${seed}`);
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--testTimeout=0', '.property.test.ts'];
const env = { ...process.env, FUZZ_FACTOR: factor, FUZZ_SEED: seed };
const { status } = spawnSync(process.execPath, ['scripts/isolated.mjs', process.execPath, ...vitest], {
  stdio: 'inherit',
  env,
});
process.exit(status ?? 1);

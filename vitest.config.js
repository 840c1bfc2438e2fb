import path from 'node:path';
import { defineConfig } from 'vitest/config';

// Each of these folders has a mode and a script of its own, such as `npm run test:network`. test/long/ is slow or runs
// outside programs, test/network/ builds bridges and firewalls, and test/upgrade/ builds the earlier releases.
const APART = ['long', 'network', 'upgrade'];

export default defineConfig(({ mode }) => ({
  test: {
    include: [APART.includes(mode) ? `test/${mode}/**/*.test.ts` : 'test/**/*.test.ts'],
    exclude: APART.includes(mode) ? [] : APART.map((folder) => `test/${folder}/**`),
    // Tests of real processes mostly wait, so more of them fit than there are cores.
    maxWorkers: 3,
    // A worker goes on from file to file. A new one for each would load and warm up the whole source again.
    isolate: APART.includes(mode),
    // From Node 22 on, the hundreds of processes that tests start share their compiled code.
    env: { NODE_COMPILE_CACHE: path.join(import.meta.dirname, 'node_modules/.cache/compiled') },
    testTimeout: 180_000,
    hookTimeout: 120_000,
  },
}));

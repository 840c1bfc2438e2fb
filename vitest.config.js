import { defineConfig } from 'vitest/config';

// test/network/ builds bridges and firewalls, which needs more than Node: `npm run test:network` runs it.
export default defineConfig(({ mode }) => ({
  test: {
    include: [mode === 'network' ? 'test/network/**/*.test.ts' : 'test/**/*.test.ts'],
    exclude: mode === 'network' ? [] : ['test/network/**'],
    // Tests of real processes mostly wait, so more of them fit than there are cores.
    maxWorkers: 3,
    testTimeout: 180_000,
    hookTimeout: 120_000,
  },
}));

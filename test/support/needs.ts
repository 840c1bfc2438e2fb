import { spawnSync } from 'node:child_process';
import type { TestContext } from 'vitest';
import { isFree } from '../../src/drill/ports.js';

/** Skips the test, saying what is missing. Under CI, where everything is installed, it fails instead. */
export function needs(context: TestContext, what: string, present: boolean) {
  if (present) return;
  if (process.env.CI) throw new Error(`CI must provide ${what}`);
  context.skip(`needs ${what}`);
}

export function needsProgram(context: TestContext, program: string) {
  const env = { ...process.env, PATH: `${process.env.PATH}:/sbin:/usr/sbin` };
  needs(context, program, spawnSync('sh', ['-c', 'command -v "$0"', program], { env }).status === 0);
}

/** macOS has only 127.0.0.1. */
export async function needsManyIps(context: TestContext) {
  needs(
    context,
    'loopback addresses beyond 127.0.0.1',
    await isFree({ host: '127.0.0.2', port: 0 }).catch(() => false),
  );
}

/** For tests that mount file systems or use fixed ports. */
export function needsNamespace(context: TestContext) {
  needs(context, 'network and mount namespaces of its own', process.env.RINGSTORE_ISOLATED !== undefined);
}

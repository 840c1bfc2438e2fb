import { spawnSync } from 'node:child_process';
import type { TestContext } from 'vitest';
import { isFree, tryListen } from '../../src/drill/ports.js';
import { until } from '../../src/drill/until.js';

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

/** For tests of `store cluster`, whose ports are fixed: waits for its turn among them. */
export async function needsPort9001(context: TestContext) {
  const turn = await until('no other test uses port 9001', () => tryListen({ host: '127.0.0.1', port: 9000 }), {
    timeoutMs: 170_000,
  });
  context.onTestFinished(() => void turn.close());
  const ports = [9001, 9002, 9003, 9004, 9005];
  const allFree = async () =>
    !(await Promise.all(ports.map((port) => isFree({ host: '127.0.0.1', port })))).includes(false);
  // In a namespace of our own they can only be held by the last test's nodes, which are on their way out.
  if (process.env.RINGSTORE_ISOLATED) await until('ports 9001 and up are free', allFree);
  else needs(context, 'ports 9001 and up to be free', await allFree());
}

// The same restic, with its repository in the cluster and in a local folder.
import fs from 'node:fs';
import path from 'node:path';
import { atLeast, memoryAtMost } from '../findings.mjs';
import { checkCopy, randomFile } from '../random-file.mjs';
import { pidsOf, startCluster, untilRested } from '../systems/ringstore.mjs';
import { watchMemory } from '../usage.mjs';
import { speedRatios, speeds } from './file-stage.mjs';

/** @import { Bench, RandomFile, Result } from '../types.js' */
/** @import { Scope } from '../scope.mjs' */

const STEPS = /** @type {const} */ (['backup', 'restore']);

/**
 * The repository is new, so that restic has nothing to deduplicate.
 * @param {Scope} scope
 * @param {RandomFile} file
 * @param {string} repository
 * @param {() => Promise<unknown>} rest
 */
async function backUpAndRestore(scope, file, repository, rest) {
  const [cwd, name] = [path.dirname(file.path), path.basename(file.path)];
  // Compressing random bytes would only cost it time.
  const env = { RESTIC_PASSWORD: 'benchmark', RESTIC_CACHE_DIR: scope.folder('cache'), RESTIC_COMPRESSION: 'off' };
  /** @param {string[]} args */
  const restic = (...args) => scope.run('restic', ['--quiet', '--repo', repository, ...args], { env, cwd });
  const target = scope.folder('restored');
  await restic('init');
  const backup = await restic('backup', name);
  await rest();
  const restore = await restic('restore', 'latest', '--target', target);
  await checkCopy(file, path.join(target, name));
  return { backup, restore };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function run(bench) {
  if (!bench.hasPeer('restic')) return { findings: [] };
  const { scope } = bench;
  const file = await randomFile(scope, bench.quick ? 1e6 : 500e6);
  const { cluster, nodes } = await startCluster(scope, bench);
  const [api] = nodes;
  const port = await scope.port();
  await api.stop();
  await api.start('--http-port', String(port));
  await cluster.settled(nodes);
  const rest = () => untilRested(bench, nodes);
  const peaks = watchMemory(pidsOf(nodes));
  /** @type {Record<'cluster' | 'local', Awaited<ReturnType<typeof backUpAndRestore>>[]>} */
  const rounds = { cluster: [], local: [] };
  for (let round = 0; round < (bench.quick ? 1 : 3); round++) {
    const folder = scope.folder('repository');
    rounds.cluster.push(await backUpAndRestore(scope, file, `rest:http://127.0.0.1:${port}/v1/restic/${round}/`, rest));
    rounds.local.push(await backUpAndRestore(scope, file, folder, rest));
    await fs.promises.rm(folder, { recursive: true });
  }
  /** @type {(place: 'cluster' | 'local', step: 'backup' | 'restore') => { ms: number }[]} */
  const runsOf = (place, step) => rounds[place].map((round) => round[step]);
  /** @param {'backup' | 'restore'} step */
  const judge = (step) =>
    atLeast(
      `${step} speed against a local repository`,
      speedRatios(runsOf('cluster', step), runsOf('local', step)),
      0.6,
      '×',
    );
  return {
    findings: [...STEPS.map(judge), memoryAtMost('peak memory of a node', peaks(), 256)],
    table: [
      ['repository', ...STEPS],
      ['in the cluster', ...STEPS.map((step) => speeds(file, runsOf('cluster', step)))],
      ['in a local folder', ...STEPS.map((step) => speeds(file, runsOf('local', step)))],
    ],
  };
}

export const resticRow = {
  name: 'restic',
  title: 'restic through the cluster against restic on a local repository, 500 MB',
  run,
};

import { setTimeout as sleep } from 'node:timers/promises';
import { testclient } from '../commands.mjs';
import { atLeast, atMost, figure, median, memoryAtMost, memoryText, noted } from '../findings.mjs';
import { checkCopy } from '../random-file.mjs';
import { prepareRestic } from '../systems/restic.mjs';
import { highest, watchMemory } from '../usage.mjs';
import { setUp, speedRatios, speeds } from './file-stage.mjs';

/** @import { Bench, Memory, Result } from '../types.js' */
/** @import { Stage } from './file-stage.mjs' */

/** @typedef {'backup' | 'restore'} Step */

const DEGREE = 2;
const STATE_EVERY_MS = 100;

/**
 * @param {Stage} stage
 * @param {string} name
 * @param {Stage['client']} [restorer]
 */
async function backUpAndRestore({ cluster, nodes, client, file, copy }, name, restorer = client) {
  async function held() {
    const states = await Promise.all(nodes.map((node) => node.control((control) => control.state())));
    return states.reduce((sum, state) => sum + (state.backup?.used ?? NaN), 0);
  }
  const backup = await client('backup', file.path, DEGREE, '--name', name);
  const used = await held();
  if (used !== DEGREE * file.size) throw new Error(`wrong data: the nodes hold ${used} bytes for ${file.size}`);
  const restore = await restorer('restore', name, '-o', copy);
  await checkCopy(file, copy);
  await client('delete', name);
  await cluster.until('the backup is freed', async () => (await held()) === 0);
  return { backup, restore };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function backup(bench) {
  const stage = await setUp(bench, 500);
  const restic =
    bench.hasPeer('restic') &&
    (await prepareRestic(bench.scope, stage.file.path, (copy) => checkCopy(stage.file, copy)));
  /** @type {Record<string, Record<Step, { ms: number, memory: Memory }>[]>} */
  const rounds = { ringstore: [], ...(restic && { restic: [] }) };
  for (let round = 0; round < stage.rounds; round++) {
    rounds.ringstore.push(await backUpAndRestore(stage, `round-${round}`));
    await stage.rest();
    if (restic) rounds.restic.push(await restic());
  }
  /** @type {Step[]} */
  const steps = ['backup', 'restore'];
  /**
   * @param {string} system
   * @param {Step} step
   */
  const runsOf = (system, step) => rounds[system].map((round) => round[step]);
  /** @param {Step} step */
  const judge = (step) =>
    atLeast(
      `${step} speed against restic`,
      speedRatios(runsOf('ringstore', step), runsOf('restic', step)),
      step === 'backup' ? 0.8 : 1,
      '×',
    );
  /** @param {string} system */
  const describe = (system) => [
    system,
    ...steps.map((step) => speeds(stage.file, runsOf(system, step))),
    memoryText(highest(steps.flatMap((step) => runsOf(system, step)).map(({ memory }) => memory))),
  ];
  return {
    findings: restic ? steps.map(judge) : [],
    table: [['system', ...steps, 'peak memory of the command'], ...Object.keys(rounds).map(describe)],
  };
}

/**
 * @param {Bench} bench
 * @returns {Promise<Result>}
 */
async function largeBackup(bench) {
  const stage = await setUp(bench, 2000);
  const { nodes, pids, file } = stage;
  const peaks = watchMemory(pids);
  /** @type {number[]} */
  const answers = [];
  let running = true;
  async function askForState() {
    for (let turn = 0; running; turn++) {
      const began = performance.now();
      await nodes[turn % nodes.length].state();
      answers.push(performance.now() - began);
      await sleep(STATE_EVERY_MS);
    }
  }
  /** @type {Stage['client']} */
  const throughHolder = (...args) => testclient(bench.scope, nodes[1].accessPoint, ...args);
  const work = backUpAndRestore(stage, 'large', throughHolder).finally(() => (running = false));
  const [{ backup, restore }] = await Promise.all([work, askForState()]);
  return {
    findings: [
      memoryAtMost('peak memory of a node', peaks(), 256),
      memoryAtMost('peak memory of testclient', highest([backup.memory, restore.memory]), 256),
      atMost('slowest answer to `state` meanwhile', Math.max(...answers), 1000, ' ms'),
      noted('median answer', `${figure(median(answers))} ms`),
      noted('identical', `backed up at ${speeds(file, [backup])}, restored at ${speeds(file, [restore])}`),
    ],
  };
}

export const backupRows = [
  { name: 'backup', title: 'Backup at degree 2 and restore of 500 MB', run: backup },
  { name: 'large-backup', title: 'Backup at degree 2 and restore of 2 GB', run: largeBackup },
];

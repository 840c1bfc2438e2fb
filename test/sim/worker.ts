// One job of scripts/simulate.mjs: takes seeds or stories, and answers with their results.
import { parentPort, workerData } from 'node:worker_threads';
import { tellStory } from './atomic/stories.js';
import { Simulation } from './simulation.js';
import { tellTransactionStory, TRANSACTION_STORIES } from './transactions/stories.js';
import { tellWatchStory, WATCH_STORIES } from './watch/stories.js';

let simulation;
// It would end a real node's process.
process.on('unhandledRejection', (error) => {
  if (!simulation) throw error;
  simulation.fail(error);
});

parentPort.on('message', async ({ seed, needs, story }) => {
  const lines = [];
  const print = workerData.transcript ? (line) => lines.push(line) : undefined;
  simulation = story ? undefined : new Simulation(seed, { print, needs });
  const tell =
    story in TRANSACTION_STORIES ? tellTransactionStory : story in WATCH_STORIES ? tellWatchStory : tellStory;
  const result = await (story ? tell(story, { seed, print }) : simulation.run());
  parentPort.postMessage({ seed, ...result, transcript: lines.join('\n') });
});
parentPort.postMessage('ready');

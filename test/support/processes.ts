import fs from 'node:fs';
import { until } from '../../src/drill/until.js';

function isRunning(pid: number) {
  try {
    process.kill(pid, 0);
    // In a container there may be nobody to reap an orphan that has ended.
    return process.platform !== 'linux' || !/^State:\s+Z/m.test(fs.readFileSync(`/proc/${pid}/status`, 'utf8'));
  } catch {
    return false;
  }
}

export const stillRunning = (pids: number[]) => pids.filter(isRunning);

export function allEnd(pids: number[]) {
  return until(`processes ${pids.join(', ')} have ended`, () => !pids.some(isRunning));
}

import { expect, test } from 'vitest';
import { downloadBackup } from '../../src/client/backups/download.js';
import { RUN_BYTES, runAt } from '../../src/protocol/backup-chunks.js';

test.each([
  [8, 8],
  [undefined, 16],
  [0, 16],
  [1000, 16],
])('a node that names a window of %s is asked for %i runs at once', async (window, expected) => {
  const backup = { name: 'stream', kind: 'stream', size: 40 * RUN_BYTES + 1 };
  const zeros = Buffer.alloc(RUN_BYTES);
  let [asked, taken, widest] = [0, 0, 0];
  async function call({ verb, operands: [, index] }) {
    if (verb !== 'RESTORE-GET') return Buffer.alloc(0);
    widest = Math.max(widest, ++asked - taken);
    return zeros.subarray(0, runAt(backup, index).size);
  }
  let bytes = 0;
  for await (const run of downloadBackup({ call }, { session: 's', backup, window }, {})) {
    taken++;
    bytes += run.length;
  }
  expect({ widest, bytes }).toEqual({ widest: expected, bytes: backup.size });
});

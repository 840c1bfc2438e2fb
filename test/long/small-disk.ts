import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { until } from '../support/sandbox.js';

const DISK = '72m';

/** Gives the node a small disk, and waits until it has set its reserve aside there. */
export async function startOnSmallDisk(box, node) {
  fs.mkdirSync(node.folder, { recursive: true });
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${DISK}`, 'tmpfs', node.folder]);
  box.beforeDiscard(() => execFileSync('umount', [node.folder]));
  await node.start();
  await until('the reserve is there', () => fs.existsSync(path.join(node.folder, 'reserve')));
}

// The programs that the benchmark runs.
import { spawnSync } from 'node:child_process';
import path from 'node:path';

export const ROOT = path.join(import.meta.dirname, '../..');
export const STORE = path.join(ROOT, 'dist/cli/store.js');
const TESTCLIENT = path.join(ROOT, 'dist/cli/testclient.js');

const PEERS = {
  etcd: { command: ['etcd', '--version'], install: 'apt install etcd-server' },
  Redis: { command: ['redis-server', '--version'], install: 'apt install redis-server' },
  restic: { command: ['restic', 'version'], install: 'apt install restic' },
};

/** Resolves to { ms, stdout, memory }, and throws unless the command succeeds. */
export function testclient(scope, ...args) {
  return scope.run(process.execPath, [TESTCLIENT, ...args]);
}

/** The peer's `version` if it is installed, and the command that would `install` it. */
export function findPeer(name) {
  const [program, ...args] = PEERS[name].command;
  const { stdout } = spawnSync(program, args, { encoding: 'utf8' });
  return { version: /\d+\.\d+\.\d+/.exec(stdout ?? '')?.[0], install: PEERS[name].install };
}

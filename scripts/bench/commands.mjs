// The programs that the benchmark runs.
import { spawnSync } from 'node:child_process';
import path from 'node:path';

/** @import { Peer } from './types.js' */
/** @import { Scope } from './scope.mjs' */

export const ROOT = path.join(import.meta.dirname, '../..');
export const STORE = path.join(ROOT, 'dist/cli/store.js');
export const TESTCLIENT = path.join(ROOT, 'dist/cli/testclient.js');

const PEERS = {
  etcd: { command: ['etcd', '--version'], install: 'apt install etcd-server' },
  etcdctl: { command: ['etcdctl', 'version'], install: 'apt install etcd-client' },
  Redis: { command: ['redis-server', '--version'], install: 'apt install redis-server' },
  restic: { command: ['restic', 'version'], install: 'apt install restic' },
  Garage: { command: ['garage', '--version'], install: 'micromamba install -c conda-forge garage' },
};

/**
 * Throws unless the command succeeds.
 * @param {Scope} scope
 * @param {(string | number)[]} args
 */
export function testclient(scope, ...args) {
  return scope.run(process.execPath, [TESTCLIENT, ...args]);
}

/**
 * The peer's `version` if it is installed, and the command that would `install` it.
 * @param {Peer} name
 */
export function findPeer(name) {
  const [program, ...args] = PEERS[name].command;
  const { stdout } = spawnSync(program, args, { encoding: 'utf8' });
  return { version: /\d+\.\d+\.\d+|git:\w+/.exec(stdout ?? '')?.[0], install: PEERS[name].install };
}

// The builds of ringstore that can be measured: this checkout's, and another's to compare it with.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { LocalCluster } from '../../dist/drill/local-cluster.js';
import { connect } from '../../dist/index.js';
import { LAST_RELEASE, rootOf } from '../build-release.mjs';

/** @import { Build } from './types.js' */

/** @type {Build} */
export const THIS_BUILD = { name: 'ringstore', LocalCluster, connect };

/**
 * A checkout's commit, or its package's version where it has no history.
 * @param {string} root
 */
export function versionOf(root) {
  const git = () => spawnSync('git', ['rev-parse', '--short', 'HEAD'], { cwd: root, encoding: 'utf8' }).stdout?.trim();
  const commit = fs.existsSync(path.join(root, '.git')) && git();
  return commit || `version ${JSON.parse(fs.readFileSync(path.join(root, 'package.json'), 'utf8')).version}`;
}

/**
 * The other checkout brings its own library as well as its own nodes, since both count in the speed.
 * @param {string} root
 * @returns {Promise<Build>}
 */
export async function loadBuild(root) {
  const files = ['dist/drill/local-cluster.js', 'dist/index.js'].map((file) => path.join(root, file));
  const missing = files.find((file) => !fs.existsSync(file));
  if (missing) throw new Error(`--against needs a built checkout, but ${missing} is missing. Run "npm ci" in ${root}.`);
  const [{ LocalCluster }, { connect }] = await Promise.all(files.map((file) => import(pathToFileURL(file).href)));
  return {
    name: `ringstore at ${versionOf(root)}`,
    isLastRelease: root === rootOf(LAST_RELEASE),
    LocalCluster,
    connect,
  };
}

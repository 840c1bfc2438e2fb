// Builds the releases from git's history, for the upgrade tests and the benchmark. Each is built only once.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

/** @type {Record<string, string>} */
const COMMITS = { '1.0.0': '06a8066', '1.1.0': '1db9c65' };
const CACHE = path.join(process.env.XDG_CACHE_HOME || path.join(os.homedir(), '.cache'), 'ringstore', 'releases');

/** The release that this version is upgraded from under load, and that the benchmark compares it with. */
export const LAST_RELEASE = '1.1.0';

/**
 * A release's package root, once it is built.
 * @param {string} version
 */
export const rootOf = (version) => path.join(CACHE, COMMITS[version]);

/** @param {string} commit */
function archiveOf(commit) {
  try {
    return execFileSync('git', ['archive', commit], { cwd: path.join(import.meta.dirname, '..'), maxBuffer: 2 ** 28 });
  } catch {
    console.error(`Commit ${commit} is not in this clone's history. Fetch it with "git fetch --unshallow".`);
    process.exit(1);
  }
}

/**
 * The folder gets its name last, so that a build that was interrupted is never taken for a whole one.
 * @param {string} commit
 * @param {string} root
 */
function build(commit, root) {
  const archive = archiveOf(commit);
  fs.mkdirSync(CACHE, { recursive: true });
  const draft = fs.mkdtempSync(`${root}-draft-`);
  try {
    execFileSync('tar', ['-x'], { cwd: draft, input: archive });
    // The package's `prepare` script compiles it.
    execFileSync('npm', ['ci', '--no-audit', '--no-fund'], { cwd: draft, stdio: 'inherit' });
    fs.accessSync(path.join(draft, 'dist/cli/store.js'));
    if (!fs.existsSync(root)) fs.renameSync(draft, root);
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
}

/**
 * Builds a release unless that has been done, and returns its package root.
 * @param {string} version
 */
export function buildRelease(version) {
  if (!fs.existsSync(rootOf(version))) build(COMMITS[version], rootOf(version));
  return rootOf(version);
}

if (process.argv[1] === import.meta.filename) for (const version of Object.keys(COMMITS)) buildRelease(version);

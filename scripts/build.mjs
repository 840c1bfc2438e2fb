// Installs and compiles whatever is missing or out of date, so that every npm script works in a fresh clone.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';

process.chdir(path.join(import.meta.dirname, '..'));

const COMPILER = 'node_modules/typescript/bin/tsc';
const BINS = Object.values(JSON.parse(fs.readFileSync('package.json', 'utf8')).bin);
const modified = (file) => fs.statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(command, args, options) {
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2], ...options });
  if (status !== 0) process.exit(status ?? 1);
}

/** Under `npm install --global`, a script inherits that option. */
function install(which, cwd) {
  run(`npm ci --ignore-scripts --global=false --prefix=. ${which}`, [], { shell: true, cwd });
}

/**
 * For a global install from a git URL, npm prepares a temporary clone, and by mistake installs that globally as a link.
 * The link takes the place of the dependencies that it is unpacking, and dangles once the clone has gone.
 */
function replaceLinkToTemporaryClone() {
  const { npm_config_global: isGlobal, npm_config_global_prefix: prefix, _PACOTE_NO_PREPARE_: isClone } = process.env;
  if (isGlobal !== 'true' || !isClone) return;
  const installed = path.join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules/ringstore');
  if (!fs.lstatSync(installed, { throwIfNoEntry: false })?.isSymbolicLink()) return;
  fs.unlinkSync(installed);
  for (const file of ['package.json', 'package-lock.json']) fs.cpSync(file, path.join(installed, file));
  install('--omit=dev', installed);
}

function isInstalled() {
  const versions = (file) => (fs.existsSync(file) ? JSON.parse(fs.readFileSync(file, 'utf8')).packages : {});
  const present = versions('node_modules/.package-lock.json');
  return Object.entries(versions('package-lock.json')).every(
    ([name, { version, optional }]) => name === '' || optional || present[name]?.version === version,
  );
}

function isBuilt() {
  const sources = fs.readdirSync('src', { recursive: true }).map((name) => path.join('src', name));
  return Math.max(...['tsconfig.json', ...sources].map(modified)) < modified('dist/.built');
}

if (!fs.existsSync(COMPILER) || !(process.argv.includes('--installed') || isInstalled())) {
  console.error('Installing dependencies…');
  install('--include=dev');
}

if (process.argv.includes('--force') || !isBuilt()) {
  console.error('Compiling…');
  fs.rmSync('dist', { recursive: true, force: true });
  // Types are checked by `npm run typecheck`; leaving that out here makes a first start much quicker.
  run(process.execPath, [COMPILER, '--noCheck']);
  fs.cpSync('src', 'dist', { recursive: true, filter: (file) => !file.endsWith('.ts') });
  for (const bin of BINS.filter((file) => fs.existsSync(file))) fs.chmodSync(bin, 0o755);
  fs.writeFileSync('dist/.built', '');
}

replaceLinkToTemporaryClone();

// Installs the package elsewhere, from `npm pack` and from a git URL, and uses both commands and the library there.
// Then it starts a fresh clone. It fetches the dependencies from the registry, which is why it is no part of `npm test`.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';

const project = path.join(import.meta.dirname, '..');
const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 2] });

const USE_LIBRARY = `
  import { connect } from 'ringstore';
  const store = await connect(['127.0.0.1:9001']);
  await store.put('greeting', 'hello');
  await store.close();`;

/** Runs in the folder where the package is installed. */
async function useInstalled(folder) {
  const bin = (name) => path.join(folder, 'node_modules/.bin', name);
  const cluster = spawn(bin('store'), ['cluster', '--nodes', '3'], {
    cwd: folder,
    stdio: ['ignore', 'pipe', 2, 'ipc'],
  });
  const exit = once(cluster, 'exit');
  try {
    let said = '';
    for await (const text of cluster.stdout.iterator({ destroyOnReturn: false })) {
      if ((said += text).includes('Ctrl-C')) break;
    }
    assert.match(said, /npx testclient 9003 get --key greeting/);
    run(folder, process.execPath, '--input-type=module', '--eval', USE_LIBRARY);
    assert.equal(run(folder, 'npx', '--no', 'testclient', '9003', 'get', '--key', 'greeting'), 'hello');
    assert.match(await (await fetch('http://127.0.0.1:8001/')).text(), /<html/);
    run(folder, bin('store'), 'certs', 'certs', '127.0.0.1');
    assert.ok(fs.existsSync(path.join(folder, 'certs/client')));
    assert.ok(fs.existsSync(path.join(folder, 'node_modules/ringstore/dist/index.d.ts')));
  } finally {
    cluster.kill('SIGINT');
    await exit;
  }
  assert.equal(cluster.exitCode, 0);
}

/** A repository of the files as they are now, committed or not. */
function copyToRepository(folder) {
  const files = run(project, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split('\0');
  for (const file of files.filter((name) => name && fs.existsSync(path.join(project, name)))) {
    fs.cpSync(path.join(project, file), path.join(folder, file));
  }
  run(folder, 'git', 'init', '--quiet', '--initial-branch=main');
  run(folder, 'git', 'add', '--all');
  run(folder, 'git', '-c', 'user.name=check', '-c', 'user.email=check@example.org', 'commit', '--quiet', '-m', 'Check');
  return `git+${pathToFileURL(folder)}`;
}

function pack(destination) {
  const [{ filename }] = JSON.parse(run(project, 'npm', 'pack', '--json', '--pack-destination', destination));
  return path.join(destination, filename);
}

function installGlobally(source, prefix) {
  run(
    os.tmpdir(),
    'npm',
    'install',
    '--global',
    '--prefix',
    prefix,
    '--no-audit',
    '--no-fund',
    '--loglevel=error',
    source,
  );
  run(prefix, path.join(prefix, 'bin/store'), 'certs', 'certs', '127.0.0.1');
  run(path.join(prefix, 'lib/node_modules/ringstore'), process.execPath, '--eval', "import('./dist/node/run.js')");
  assert.ok(fs.existsSync(path.join(prefix, 'lib/node_modules/ringstore/deploy/ringstore.service')));
  console.log('Installed globally from a git URL: store works.');
}

/** `npm start` must install and build by itself. Its `--help` keeps the nodes, which would multicast, from starting. */
function startFreshClone(repository) {
  assert.match(run(repository, 'npm', 'start', '--', '--help'), /Usage: store cluster/);
  console.log('In a fresh clone, npm start installs and builds.');
}

function checkAllWays() {
  const scratch = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-package-')));
  try {
    const sources = { 'npm pack': pack(scratch), 'a git URL': copyToRepository(path.join(scratch, 'repository')) };
    for (const [way, source] of Object.entries(sources)) {
      const folder = fs.mkdtempSync(path.join(scratch, 'user-'));
      fs.writeFileSync(path.join(folder, 'package.json'), '{ "private": true }');
      run(folder, 'npm', 'install', '--engine-strict', '--prefer-offline', '--no-audit', '--no-fund', source);
      // Installing needs the network, and the nodes must stay off it.
      run(project, process.execPath, 'scripts/isolated.mjs', process.execPath, import.meta.filename, folder);
      console.log(`Installed from ${way}: store, testclient and the library work.`);
    }
    installGlobally(sources['a git URL'], path.join(scratch, 'global'));
    startFreshClone(path.join(scratch, 'repository'));
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

if (process.argv[2]) await useInstalled(process.argv[2]);
else checkAllWays();

// The benchmark. README.md describes its method, and results.md holds its figures.
//
// The rows of one suite follow each other, and may share what they set up. types.ts says what a row is.
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { messageOf } from '../../dist/runtime/errors.js';
import { buildRelease, LAST_RELEASE } from '../build-release.mjs';
import { loadBuild, versionOf } from './builds.mjs';
import { findPeer, ROOT } from './commands.mjs';
import { asText, describeMachine, writeFigures } from './report.mjs';
import { atomicRows } from './rows/atomic.mjs';
import { transactionRows } from './rows/transactions.mjs';
import { backupRows } from './rows/backups.mjs';
import { catchUpRow } from './rows/catch-up.mjs';
import { emptyClusterRows } from './rows/empty-cluster.mjs';
import { entriesRow } from './rows/entries.mjs';
import { etcdLoadRow } from './rows/etcd-load.mjs';
import { exportRow } from './rows/export.mjs';
import { folderRows } from './rows/folders.mjs';
import { growthRows } from './rows/growth.mjs';
import { joinRow } from './rows/join.mjs';
import { lanRows } from './rows/lan.mjs';
import { largeValueRows } from './rows/large-values.mjs';
import { overloadRow } from './rows/overload.mjs';
import { overwriteRow } from './rows/overwrite.mjs';
import { plainSpeedRow } from './rows/plain-speed.mjs';
import { resticRow } from './rows/restic.mjs';
import { s3Rows } from './rows/s3.mjs';
import { scaleRows } from './rows/scale.mjs';
import { storageCostRows } from './rows/storage-costs.mjs';
import { sideBySideRows, tlsRow } from './rows/throughput.mjs';
import { watchRows } from './rows/watch.mjs';
import { setRoundMs } from './rounds.mjs';
import { Scope } from './scope.mjs';

/** @import { Bench, Peer, Result, Row } from './types.js' */

/** @type {Row[][]} */
const SUITES = [
  [...sideBySideRows, entriesRow, overwriteRow, joinRow],
  [...atomicRows, plainSpeedRow],
  transactionRows,
  [tlsRow, overloadRow, catchUpRow],
  [etcdLoadRow, ...storageCostRows],
  growthRows,
  [...largeValueRows, ...backupRows, ...folderRows],
  [resticRow, exportRow],
  s3Rows,
  watchRows,
  lanRows,
  emptyClusterRows,
  scaleRows,
];
const ROWS = SUITES.flat();
/** A row that takes this long has hung. */
const PATIENCE_MINUTES = { quick: 5, full: 60 };

const program = new Command('npm run bench --')
  .argument('[rows...]', 'the rows to run (default: all)')
  .option('--quick', 'tiny sizes, to check that every row works; its figures mean nothing')
  .addOption(new Option('--round <seconds>', 'the length of a turn (default: 10)').argParser(Number).conflicts('quick'))
  .option('--no-peers', 'run ringstore alone, without etcd, Redis, restic and Garage')
  .option(
    '--node-flag <flag>',
    "pass a flag to the nodes' runtime, as in --node-flag=--cpu-prof; repeatable",
    (flag, /** @type {string[]} */ flags = []) => [...flags, flag],
  )
  .option(
    '--against [checkout]',
    "measure the last release, or another checkout's build, in the put, get and counter rows",
  )
  .addOption(
    new Option('--write', 'put the figures of the rows that ran into results.md').conflicts([
      'quick',
      'peers',
      'nodeFlag',
    ]),
  )
  .addHelpText('after', `\nRows:\n${ROWS.map(({ name, title }) => `  ${name.padEnd(14)}${title}`).join('\n')}`)
  .exitOverride((error) => process.exit(error.exitCode === 0 ? 0 : 2))
  .parse();
const { quick = false, peers, nodeFlag, against, write, round } = program.opts();
if (round !== undefined && !(round > 0)) program.error('--round takes a number of seconds above 0, such as 1.5.');
if (round) setRoundMs(round * 1000);
const unknown = program.args.find((name) => !ROWS.some((row) => row.name === name));
if (unknown) program.error(`There is no row "${unknown}". The rows are: ${ROWS.map(({ name }) => name).join(', ')}.`);
const typedIn = path.resolve(process.env.INIT_CWD ?? '.');
// Nodes run in a folder that is erased, so profiles are sent to where the command was typed.
const nodeFlags = nodeFlag ? [`--diagnostic-dir=${typedIn}`, ...nodeFlag] : [];
const baseline = against
  ? await loadBuild(against === true ? buildRelease(LAST_RELEASE) : path.resolve(typedIn, against)).catch((error) =>
      program.error(messageOf(error)),
    )
  : undefined;
const version = `${versionOf(ROOT)}, ${new Date().toISOString().slice(0, 10)}${round ? `, turns of ${round} s` : ''}`;

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(130));
process.stdout.on('error', () => process.exit(1));

const installed = new Map();

/** @param {Peer} name */
function hasPeer(name) {
  if (!peers) return false;
  if (!installed.has(name)) {
    const { version, install } = findPeer(name);
    installed.set(name, version !== undefined);
    if (!version) console.log(`  Skipping ${name}, which is not installed. To install it: ${install}`);
  }
  return installed.get(name);
}

/** What the rows of a suite share: each thing is made when first asked for, in a scope that outlasts the row. */
function openSuite() {
  const [scope, made] = [new Scope(), new Map()];
  /** @type {Bench['shared']} */
  const shared = (name, make) => made.get(name) ?? made.set(name, make(scope)).get(name);
  return { scope, shared };
}

/**
 * @param {Row} row
 * @param {ReturnType<typeof openSuite>} suite
 */
async function runRow(row, suite) {
  const scope = new Scope();
  const bench = { scope, shared: suite.shared, quick, nodeFlags, hasPeer, baseline };
  const minutes = PATIENCE_MINUTES[quick ? 'quick' : 'full'];
  const hung = sleep(minutes * 60_000, undefined, { ref: false }).then(() => {
    throw new Error(`it did not end within ${minutes} minutes`);
  });
  try {
    return await Promise.race([row.run(bench), scope.failed, suite.scope.failed, hung]);
  } finally {
    await scope.close();
  }
}

/** @type {Map<string, Result>} */
const results = new Map();
const broken = [];
/** @param {number} began */
const secondsSince = (began) => `${Math.round((performance.now() - began) / 1000)} s`;
console.log(`${describeMachine()}.${quick ? '\nA quick pass: sizes are tiny, and the figures mean nothing.' : ''}`);
for (const rows of SUITES) {
  let suite;
  for (const row of rows.filter(({ name }) => program.args.length === 0 || program.args.includes(name))) {
    console.log(`\n${row.name}: ${row.title}`);
    const began = performance.now();
    suite ??= openSuite();
    try {
      const result = await runRow(row, suite);
      results.set(row.name, result);
      console.log(`${asText(result)}\n  (${secondsSince(began)})`);
    } catch (error) {
      broken.push(row.name);
      console.log(`  BROKEN: ${messageOf(error)}`);
      // What the row shared may be in any state now.
      await suite.scope.close();
      suite = undefined;
    }
    // Writing after every row lets a run that is interrupted keep what it has measured.
    if (write && results.has(row.name)) await writeFigures(ROOT, ROWS, results, version);
  }
  await suite?.scope.close();
}

const missed = [...results].filter(([, { findings }]) => findings.some(({ met }) => met === false));
console.log(`\n${results.size} of ${results.size + broken.length} rows ran to their end, in ${secondsSince(0)}.`);
if (!quick && missed.length > 0) console.log(`Missed a target: ${missed.map(([name]) => name).join(', ')}.`);
if (broken.length > 0) console.log(`Broken: ${broken.join(', ')}.`);
if (write && results.size > 0) console.log('The figures are in scripts/bench/results.md.');
process.exit(broken.length > 0 ? 1 : 0);

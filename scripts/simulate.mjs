// Runs seeded simulations of whole clusters. docs/internals/simulator.md describes the options.
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { Command, InvalidArgumentError } from 'commander';
import ts from 'typescript';

const ROOT = path.join(import.meta.dirname, '..');
/** A seed takes a fraction of a second. One that computes or waits for this long will never end. */
const STUCK_MS = 120_000;
/** A story leaves only the timing of background work to chance. */
const STORY_SEEDS = 100;

function wholeNumber(least) {
  return (text) => {
    if (/^\d{1,9}$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number, at least ${least}.`);
  };
}

const program = new Command('npm run simulate --')
  .argument('[count]', 'how many seeds to run, or to try at most on each breakage', wholeNumber(1))
  .option('--from <seed>', 'the first seed', wholeNumber(0), 1)
  .option('--seed <seed>', 'replay one seed, and print its transcript', wholeNumber(0))
  .option('--jobs <count>', 'seeds to run at once', wholeNumber(1), os.availableParallelism())
  .option('--break <names>', 'plant these breakages in turn (a,b,c or "all"), and run until each is caught')
  .option('--plan-for <name>', 'give every seed what this breakage needs, without planting it')
  .option('--everything', 'give every seed all workloads and all kinds of fault at once')
  .option('--scale <nodes>', 'measure idle traffic and one join in a cluster of this size', wholeNumber(2))
  .exitOverride((error) => process.exit(error.exitCode === 0 ? 0 : 2))
  .parse();
const options = program.opts();
const count = options.seed === undefined ? (program.processedArgs[0] ?? (options.break ? 5000 : 200)) : 1;
const first = options.seed ?? options.from;

// Node 20 cannot run TypeScript, and breakages must never touch dist/, so everything runs from a temporary copy.
const copy = fs.mkdtempSync(path.join(os.tmpdir(), 'ringstore-sim-'));
process.on('exit', () => fs.rmSync(copy, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
process.stdout.on('error', () => process.exit(1));

const sourceOf = (file) => fs.readFileSync(path.join(ROOT, file), 'utf8');
const inCopy = (file) => pathToFileURL(path.join(copy, file.replace(/\.ts$/, '.js')));

function transpile(file, source = sourceOf(file)) {
  const compilerOptions = { target: 'ES2023', module: 'ES2022', verbatimModuleSyntax: true };
  fs.mkdirSync(path.join(copy, path.dirname(file)), { recursive: true });
  fs.writeFileSync(inCopy(file), ts.transpileModule(source, { compilerOptions }).outputText);
}

function makeCopy() {
  fs.cpSync(path.join(ROOT, 'dist'), path.join(copy, 'src'), { recursive: true });
  fs.copyFileSync(path.join(ROOT, 'package.json'), path.join(copy, 'package.json'));
  fs.symlinkSync(path.join(ROOT, 'node_modules'), path.join(copy, 'node_modules'), 'junction');
  for (const file of fs.readdirSync(path.join(ROOT, 'test'), { recursive: true })) {
    if (/(?<!\.test)\.ts$/.test(file)) transpile(path.join('test', file));
  }
}

async function startWorker() {
  const worker = new Worker(inCopy('test/sim/worker.ts'), {
    workerData: { transcript: options.seed !== undefined },
    // Most of a seed's objects die with it, and are cheapest to collect if they are still young then.
    resourceLimits: { maxYoungGenerationSizeMb: 192 },
  });
  await once(worker, 'message');
  return worker;
}

/** Time for which a busy machine kept the worker from running does not count. */
async function resultOf(worker) {
  const [processor, loop] = [process.cpuUsage(), worker.performance.eventLoopUtilization()];
  const stuck = new AbortController();
  const watchdog = setInterval(() => {
    const computedMs = process.cpuUsage(processor).user / 1000;
    if (computedMs + worker.performance.eventLoopUtilization(loop).idle > STUCK_MS) stuck.abort();
  }, 1000);
  return once(worker, 'message', { signal: stuck.signal }).finally(() => clearInterval(watchdog));
}

/** Hands seeds out in order, and stops doing so once `onResult` returns false. With `kept`, workers come from it and go back. */
async function runSeeds(onResult, { needs, story, kept, from = first, before = first + count } = {}) {
  let next = from;
  let wanted = true;
  async function job() {
    let worker;
    while (wanted && next < before) {
      const seed = next++;
      worker ??= kept?.pop() ?? (await startWorker());
      worker.postMessage({ seed, needs, story });
      const [result] = await resultOf(worker).catch((error) => {
        void worker.terminate();
        worker = undefined;
        return [{ seed, failure: error.name === 'AbortError' ? 'It never ended.' : error.stack, operations: 0 }];
      });
      if (result.transcript) console.log(result.transcript);
      if (onResult(result) === false) wanted = false;
    }
    if (worker && kept) kept.push(worker);
    else await worker?.terminate();
  }
  await Promise.all(Array.from({ length: options.jobs }, job));
}

async function breakagesNamed(option, wanted) {
  const { BREAKAGES } = await import(inCopy('test/sim/breakages.ts'));
  const known = Object.keys(BREAKAGES);
  const choices = option === '--break' ? ['all', ...known] : known;
  const names = wanted.split(',');
  if (!names.every((name) => choices.includes(name))) program.error(`${option} takes one of: ${choices.join(', ')}.`);
  return (names.includes('all') ? known : names).map((name) => ({ name, ...BREAKAGES[name] }));
}

/** What the options force into every plan, and the words that ask for it again. */
async function forced() {
  if (options.everything) return [(await import(inCopy('test/sim/plan.ts'))).EVERYTHING, ' --everything'];
  if (!options.planFor) return [undefined, ''];
  return [(await breakagesNamed('--plan-for', options.planFor))[0].needs, ` --plan-for ${options.planFor}`];
}

async function hunt() {
  const total = { seeds: 0, failures: 0, operations: 0 };
  const [needs, flag] = await forced();
  const replay = `npm run simulate --${flag} --seed`;
  const onResult = ({ seed, failure, operations }) => {
    total.operations += operations;
    if (++total.seeds % 500 === 0) console.error(`${total.seeds} of ${count} seeds…`);
    if (!failure) return;
    total.failures++;
    console.log(`Seed ${seed} failed: ${failure}\nReplay it with: ${replay} ${seed}\n`);
  };
  await runSeeds(onResult, { needs });
  const cpuSeconds = (process.cpuUsage().user + process.cpuUsage().system) / 1e6;
  console.log(
    `${total.seeds - total.failures} of ${total.seeds} seeds passed: ` +
      `${total.operations} operations answered, ${cpuSeconds.toFixed(0)} s of processor time.`,
  );
  return total.failures === 0;
}

async function firstFailure(seeds) {
  let earliest;
  const onResult = (result) => {
    if (result.failure && !(earliest?.seed < result.seed)) earliest = result;
    return !earliest;
  };
  await runSeeds(onResult, seeds);
  return earliest;
}

const only = (seed) => ({ from: seed, before: seed + 1 });

/** A story is told in place of a storm. A recorded seed goes first, and the others follow if the code has outgrown it. */
async function firstCatch({ needs, story, seed }) {
  if (story) return firstFailure({ story, before: first + Math.min(count, STORY_SEEDS) });
  const isHinted = seed !== undefined && options.seed === undefined;
  return (isHinted && (await firstFailure({ needs, ...only(seed) }))) || firstFailure({ needs });
}

async function plant() {
  const { broken } = await import(inCopy('test/sim/breakages.ts'));
  let allCaught = true;
  // A new worker costs more than a seed, so the one with the unbroken code serves all breakages.
  const kept = [];
  for (const breakage of await breakagesNamed('--break', options.break)) {
    const { name, file, needs, story } = breakage;
    transpile(file, broken(name, sourceOf(file)));
    const caught = await firstCatch(breakage);
    transpile(file);
    const unbroken =
      caught && options.seed === undefined && (await firstFailure({ needs, story, kept, ...only(caught.seed) }));
    const catcher = story ? 'its story' : `seed ${caught?.seed}`;
    if (unbroken) {
      console.log(`${name}: ${catcher} fails without the breakage too: ${unbroken.failure}`);
      if (!story) console.log(`Replay it with: npm run simulate -- --seed ${caught.seed} --plan-for ${name}`);
      allCaught = false;
      continue;
    }
    allCaught &&= caught !== undefined;
    const verdict = caught
      ? `caught by ${catcher}: ${options.seed === undefined ? caught.failure.split('\n')[0] : caught.failure}`
      : `NOT CAUGHT ${story ? 'by its story' : `in ${count} seeds`}`;
    console.log(`${name.padEnd(20)} ${verdict}`);
  }
  await kept.pop()?.terminate();
  return allCaught;
}

async function scale() {
  const { measureScale } = await import(inCopy('test/sim/scale.ts'));
  console.log(JSON.stringify(await measureScale(options.scale, first), null, 2));
  return true;
}

makeCopy();
const passed = await (options.scale ? scale() : options.break ? plant() : hunt());
process.exitCode = passed ? 0 : 1;

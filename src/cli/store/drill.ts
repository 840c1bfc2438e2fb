import { Command, InvalidArgumentError } from 'commander';
import type { ChildProcess } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import type { DrillOptions, DrillReport, Verdict } from '../../drill/run-drill.js';
import type { SoakReport } from '../../drill/soak/soak.js';
import { parseDuration } from '../../runtime/duration.js';
import { StoreError } from '../../runtime/errors.js';
import { printable } from '../failure.js';
import { interruption } from './interruption.js';
import { describeSoak } from './soak-table.js';

/** What shells report for a command that Ctrl-C ended. */
const EXIT_INTERRUPTED = 130;
const PAUSE_TARGET_MS = 1000;
const PROBLEMS_SHOWN = 3;
const SOAK_TIME = '30m';

interface Flags {
  seed?: number;
  json?: boolean;
  for?: string;
}

interface Choice {
  name: string;
  summary: string;
  seamless?: boolean;
  /** The flags that it takes to run this again, besides the seed. */
  flags?: string;
  run(options: DrillOptions): Promise<DrillReport | SoakReport | 'interrupted'>;
}

const HELP = `
Each drill starts a throwaway cluster of real processes, keeps clients busy through the fault,
and checks all that they were told. It never touches another cluster.

Examples:
  store drill                        every drill but the soak, about ten seconds each
  store drill freeze split --json
  store drill soak --for 2h          every port and recurring faults; memory, descriptors and disk must level off`;

export function drillCommand(): Command {
  return new Command('drill')
    .description('run fault drills on a throwaway cluster')
    .argument(
      '[name...]',
      'crash-owner, crash-all, rolling-restart, freeze, lose-disk, join-leave, crash-join, split, lose-zone, backup, counters, bank, lock, every-port or soak',
    )
    .option('--seed <n>', 'chooses the victims and the workload (default: at random)', parseSeed)
    .option('--for <time>', `how long the soak runs (default: ${SOAK_TIME})`)
    .option('--json', 'print one JSON report instead of text')
    .addHelpText('after', HELP)
    .action(async (names: string[], { seed = randomInt(1e9), json = false, for: time }: Flags) => {
      const drills = await choose(names, time);
      const { rerunInNamespace } = await import('../../drill/namespace.js');
      const inner = rerunInNamespace();
      await (inner ? standBy(inner) : runDrills(drills, seed, json));
    });
}

function parseSeed(text: string): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number of up to nine digits.');
}

async function choose(names: string[], time: string | undefined): Promise<readonly Choice[]> {
  const forMs = parseDuration(time ?? SOAK_TIME);
  const { DRILLS } = await import('../../drill/drills.js');
  const { runDrill } = await import('../../drill/run-drill.js');
  const { runSoak } = await import('../../drill/soak/soak.js');
  const short = DRILLS.map((drill): Choice => ({ ...drill, run: (options) => runDrill(drill, options) }));
  const soak: Choice = {
    name: 'soak',
    summary: `clients at every port for ${time ?? SOAK_TIME}, with a fault in each round`,
    flags: ` --for ${time ?? SOAK_TIME}`,
    run: (options) => runSoak(forMs, options),
  };
  const all = [...short, soak];
  const chosen = names.map((wanted) => {
    const drill = all.find(({ name }) => name === wanted.toLowerCase());
    if (drill) return drill;
    const known = all.map(({ name }) => name).join(', ');
    throw new StoreError('MALFORMED', `There is no drill ${JSON.stringify(wanted)}. Choose from ${known}.`);
  });
  if (time !== undefined && !chosen.includes(soak)) {
    throw new StoreError('MALFORMED', `Only the soak runs for a given time: store drill soak --for ${time}`);
  }
  return chosen.length > 0 ? chosen : short;
}

async function standBy(inner: ChildProcess): Promise<void> {
  void interruption().then(() => inner.kill('SIGTERM'));
  const [code] = (await once(inner, 'exit')) as [number | null];
  process.exitCode = code ?? EXIT_INTERRUPTED;
}

async function runDrills(drills: readonly Choice[], seed: number, json: boolean): Promise<void> {
  const interrupted = interruption();
  const say = (text: string): void => void (json || console.log(printable(text)));
  const reports: DrillReport[] = [];
  for (const drill of drills) {
    say(`${drill.name}: ${drill.summary}`);
    const report = await drill.run({
      seed,
      interrupted,
      onEvent: ({ atMs, event }) => say(`${seconds(atMs).padStart(9)}  ${event}`),
    });
    if (report === 'interrupted') {
      process.exitCode = EXIT_INTERRUPTED;
      return;
    }
    reports.push(report);
    say(`${describeReport(drill, report).replace(/^/gm, '  ')}\n`);
  }

  const named = (wanted: string): string[] => reports.filter(({ result }) => result === wanted).map(({ name }) => name);
  const failed = named('failed');
  if (json) console.log(JSON.stringify({ seed, passed: failed.length === 0, drills: reports }));
  say(`${named('passed').length} passed, ${failed.length} failed, ${named('skipped').length} skipped (seed ${seed})`);
  if (failed.length === 0) return;
  const flags = drills.find(({ name, flags }) => flags && failed.includes(name))?.flags ?? '';
  throw new StoreError('DAMAGED', `To try what failed again: store drill ${failed.join(' ')}${flags} --seed ${seed}`);
}

const seconds = (ms: number): string => `${(ms / 1000).toFixed(2)} s`;

function describeReport(drill: Choice, report: DrillReport | SoakReport): string {
  if (report.result === 'skipped') return `SKIPPED: ${report.reason}`;
  const { result, verdict, problems, evidence } = report;
  return [
    ...('soak' in report ? describeSoak(report.soak) : []),
    `${result.toUpperCase()}: ${describeVerdict(verdict, drill.seamless ?? false)}`,
    ...problems.slice(0, PROBLEMS_SHOWN),
    ...(problems.length > PROBLEMS_SHOWN ? [`and ${problems.length - PROBLEMS_SHOWN} more`] : []),
    ...(evidence ? [`The history, the nodes' logs and their data are in ${evidence}`] : []),
  ].join('\n');
}

function describeVerdict(verdict: Verdict, seamless: boolean): string {
  const { acknowledged, lost, stale, resurrected, phantom, failedReads, longestPauseMs, healMs } = verdict;
  const target = ` (${longestPauseMs <= PAUSE_TARGET_MS ? 'within' : 'above'} the target of 1 s)`;
  return [
    `${acknowledged} operations acknowledged; ${lost} lost, ${stale} stale, ${resurrected} resurrected, ${phantom} phantom`,
    `${failedReads} failed reads, ${verdict.refusedWrites} refused writes, ${verdict.unknownWrites} writes of unknown outcome`,
    `longest pause ${seconds(longestPauseMs)}${seamless ? target : ''}; ${healMs === null ? 'not healed' : `healed in ${seconds(healMs)}`}`,
  ].join(`\n${' '.repeat('PASSED: '.length)}`);
}

// A drill runs real nodes under a fault and checks what their clients saw. `runDrill` gives it a `Harness`, which has a
// `LocalCluster` of `NodeProcess`es and a `Workload` of clients that record every request in a `History`. The drill
// (drills.ts, backup-drill.ts) causes its faults. The harness then waits until the replicas agree, and
// linearizability.ts searches the history for lost, stale and resurrected values.
import fs from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf, StoreError } from '../runtime/errors.js';
import { countOutcomes, describeOperation, type History, type Outcomes } from './history.js';
import { findViolations, type Violation } from './linearizability.js';
import { LOCAL_GROUP, LocalCluster } from './local-cluster.js';
import { PortBlock } from './ports.js';
import { Harness, type ClusterShape, type TimelineEvent } from './harness.js';
import { Workload, type Clients } from './workload.js';

export interface Drill extends ClusterShape {
  name: string;
  summary: string;
  /** Only one node is ever away, so no read may fail, and no client may wait for it. */
  seamless?: boolean;
  /** How long the replicas may take to agree once the members have settled. 90 s unless given. */
  agreeWithinMs?: number;
  whyNotHere?(): string | undefined;
  /**
   * Causes the faults, and returns as soon as the last one is over. It may return a function that waits for further
   * healing.
   */
  run(harness: Harness): Promise<void | (() => Promise<void>)>;
}

/** Scripts rely on these JSON fields: add, never rename. */
export interface Verdict extends Record<Violation['kind'], number>, Outcomes {
  longestPauseMs: number;
  /**
   * This is the time from the end of the last fault until the cluster healed, or null if the drill did not get that
   * far.
   */
  healMs: number | null;
}

export interface Findings {
  verdict: Verdict;
  problems: string[];
}

export interface TrialReport extends Findings {
  name: string;
  result: 'passed' | 'failed';
  timeline: TimelineEvent[];
  /** The folder that is kept after a failure. */
  evidence: string | null;
}

export type DrillReport = { name: string; result: 'skipped'; reason: string } | TrialReport;

export interface DrillOptions {
  seed: number;
  onEvent(event: TimelineEvent): void;
  /** When this resolves the drill is broken off and cleaned up, and has no report. */
  interrupted: Promise<'interrupted'>;
}

/** No healthy drill takes this long. The timeout ends one whose join or leave is blocked for good. */
const DRILL_TIMEOUT_MS = 300_000;
/** This is twice the target, since a busy machine causes pauses too. */
export const LONGEST_SEAMLESS_PAUSE_MS = 2000;
/** The outage is long enough that a client that simply waited for the node would fail the drill. */
export const OUTAGE_MS = LONGEST_SEAMLESS_PAUSE_MS * 1.5;
/** Where no quorum is left, clients wait for nodes to start or for their own requests to time out. */
const LONGEST_PAUSE_MS = 30_000;

/** What runs on a throwaway cluster, and how it is judged once the cluster is closed. */
export interface Trial<W extends Clients, F extends Findings> {
  name: string;
  makeWorkload: (history: History, cluster: LocalCluster) => W;
  /** Resolves to the time to heal. A trial that is longer than a drill calls `notStuck` after each of its parts. */
  play(harness: Harness<W>, notStuck: () => void): Promise<number>;
  judge(harness: Harness<W>, healMs: number | null): F;
}

export async function runDrill(drill: Drill, options: DrillOptions): Promise<DrillReport | 'interrupted'> {
  const { name, seamless } = drill;
  const reason = drill.whyNotHere?.();
  if (reason) return { name, result: 'skipped', reason };
  return runTrial(options, {
    name,
    makeWorkload: (history) => new Workload(history),
    play: (harness) => play(drill, harness),
    judge: (harness, healMs) => judgeHistory(harness, healMs, seamless),
  });
}

export async function runTrial<W extends Clients, F extends Findings>(
  options: DrillOptions,
  trial: Trial<W, F>,
): Promise<(TrialReport & F) | 'interrupted'> {
  const { name } = trial;
  const dir = await fs.mkdtemp(join(tmpdir(), `ringstore-${name}-`)).catch((cause: unknown) => {
    throw new StoreError('LOCAL_FILE', `Cannot make a temporary folder (${messageOf(cause)}). Set TMPDIR.`, { cause });
  });
  const ports = await PortBlock.claim();
  const cluster = new LocalCluster(dir, { host: LOCAL_GROUP, port: ports.first });
  const harness = new Harness(cluster, ports, options.seed, (event) => options.onEvent(event), trial.makeWorkload);
  const problems: string[] = [];
  let evidence: string | null = null;
  try {
    const { failure, notStuck } = watchForFailure(cluster);
    const ending = await Promise.race([options.interrupted, trial.play(harness, notStuck), failure])
      .catch((error: unknown) => void problems.push(messageOf(error)))
      .finally(() => harness.close());
    if (ending === 'interrupted') return ending;

    const findings = trial.judge(harness, ending ?? null);
    problems.push(...findings.problems);
    if (problems.length > 0) evidence = dir;
    const result = evidence ? ('failed' as const) : ('passed' as const);
    const report = { name, result, timeline: harness.timeline, ...findings, problems, evidence };
    if (evidence) {
      await fs.writeFile(join(dir, 'report.json'), JSON.stringify({ seed: options.seed, ...report }, null, 2));
      await fs.writeFile(join(dir, 'history.txt'), harness.history.operations.map(describeOperation).join('\n'));
    }
    return report;
  } finally {
    ports.release();
    if (!evidence) await fs.rm(dir, { recursive: true, force: true, maxRetries: 5 });
  }
}

export function judgeHistory(
  { history, workload }: Harness<Clients>,
  healMs: number | null,
  seamless = false,
): Findings {
  const violations = findViolations(history.operations);
  const keys = (wanted: Violation['kind']): number => violations.filter(({ kind }) => kind === wanted).length;
  const verdict: Verdict = {
    ...countOutcomes(history.operations),
    lost: keys('lost'),
    stale: keys('stale'),
    resurrected: keys('resurrected'),
    phantom: keys('phantom'),
    longestPauseMs: Math.round(workload.longestPauseMs),
    healMs,
  };
  const problems = violations.map(({ explanation }) => explanation);
  const failedRead = history.operations.find(({ kind, outcome }) => kind === 'get' && outcome === 'failed');
  if (seamless && failedRead) problems.push(`a read failed: ${describeOperation(failedRead)}`);
  const allowedMs = seamless ? LONGEST_SEAMLESS_PAUSE_MS : LONGEST_PAUSE_MS;
  if (verdict.longestPauseMs > allowedMs) {
    problems.push(`a client had no answer for ${verdict.longestPauseMs} ms, and this drill allows ${allowedMs} ms`);
  }
  return { verdict, problems };
}

/** Resolves to the time to heal. */
async function play(drill: Drill, harness: Harness): Promise<number> {
  await harness.open(drill);
  const alsoHealed = await drill.run(harness);
  const faultsOver = harness.now();
  try {
    await harness.healed(drill.agreeWithinMs);
    if (alsoHealed) await alsoHealed();
    harness.note('healed: one layout, and one version of every key on all its replicas');
    return Math.round(harness.now() - faultsOver);
  } finally {
    // The keys are read only after the wait, so that read repair cannot hide a failure of anti-entropy.
    await harness.readEverything();
    harness.note(`read all ${harness.workload.keys.length} keys once more`);
  }
}

/** `failure` rejects if a node ends that the drill did not end, or if the drill is stuck. */
function watchForFailure(cluster: LocalCluster): { failure: Promise<never>; notStuck: () => void } {
  let timer: NodeJS.Timeout;
  const failure = new Promise<never>((_, reject) => {
    cluster.died.listen(({ node, how }) => {
      // Ctrl-C also ends the nodes. The delay lets the drill report that as an interruption and not as a crash.
      setImmediate(() => reject(new Error(`${node.accessPoint} ended by itself (${how})`)));
    });
    timer = setTimeout(
      () => reject(new Error(`not over after ${DRILL_TIMEOUT_MS / 1000} s`)),
      DRILL_TIMEOUT_MS,
    ).unref();
  });
  return { failure, notStuck: () => void timer.refresh() };
}

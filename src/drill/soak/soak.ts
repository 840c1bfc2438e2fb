// The long drill. It runs in rounds: clients work at every port, one node has a fault, the cluster heals, every key is
// read, and the history is checked and cut down to what the next round depends on. Meanwhile the nodes' use of memory,
// descriptors and disk is sampled, and growth.ts judges it at the end.
import { setTimeout as sleep } from 'node:timers/promises';
import { pick, sample } from '../../runtime/random.js';
import { BackupWorkload } from '../backup-drill.js';
import { whyNoFreeze } from '../contenders.js';
import type { Harness } from '../harness.js';
import { countOutcomes, type History } from '../history.js';
import type { LocalCluster } from '../local-cluster.js';
import type { NodeProcess } from '../node-process.js';
import {
  judgeHistory,
  runTrial,
  type DrillOptions,
  type DrillReport,
  type Findings,
  type Trial,
  type TrialReport,
} from '../run-drill.js';
import { carryOver } from './carry-over.js';
import type { ApiName } from '../apis/api-client.js';
import { portOf } from '../apis/api.js';
import { HttpConnection } from '../apis/http-connection.js';
import { FAULTS, type Fault } from './faults.js';
import { readGauges, segmentsCleaned } from './gauges.js';
import { GAUGES, growthOf, type Growth, type Sample } from './growth.js';
import { SOAK_APIS, SoakWorkload, STEADY_NODES } from './soak-workload.js';
import type { Fate } from './uploads.js';

const NODES = 4;
const ROUND_MS = 30_000;
const BACKUP_NAMES = ['first', 'second', 'third'];
const BACKUP_BYTES = 2_000_000;
/** A longer run is sampled less often. */
const SAMPLES_PER_RUN = 600;
const SHORTEST_SAMPLE_GAP_MS = 2000;
const TIMELINE_EVENTS_KEPT = 1000;

/** Scripts rely on these JSON fields: add, never rename. */
export interface SoakFigures {
  rounds: number;
  /** The requests that were acknowledged at each port. */
  apis: Record<ApiName, number>;
  listings: number;
  additions: number;
  transfers: number;
  views: number;
  watchers: number;
  watchEvents: number;
  uploads: Record<Fate, number>;
  /** This counts those of the nodes that are never faulted. */
  segmentsCleaned: number;
  levels: Growth[];
  /** By access point. */
  samples: Record<string, Sample[]>;
}

type SoakFindings = Findings & { soak: SoakFigures };
export type SoakReport = TrialReport & SoakFindings;

export async function runSoak(forMs: number, options: DrillOptions): Promise<SoakReport | DrillReport | 'interrupted'> {
  const reason = whyNoFreeze();
  return reason ? { name: 'soak', result: 'skipped', reason } : runTrial(options, new Soak(forMs));
}

export class Soak implements Trial<SoakWorkload, SoakFindings> {
  readonly name = 'soak';
  readonly #samples: SoakFigures['samples'] = {};
  /** The outcomes of the operations that have been cut from the history. */
  #earlier = countOutcomes([]);
  #rounds = 0;
  #cleaned = 0;
  #beganMs = 0;
  #watchedMs = 0;

  constructor(
    private readonly forMs: number,
    private readonly faults: readonly Fault[] = FAULTS,
  ) {}

  readonly makeWorkload = (history: History, cluster: LocalCluster): SoakWorkload => new SoakWorkload(history, cluster);

  /** Resolves to the longest time to heal. It ends after the first round that has a problem. */
  async play(harness: Harness<SoakWorkload>, notStuck: () => void): Promise<number> {
    await harness.open({ nodes: NODES, allApis: true, tls: true });
    const steady = harness.members.slice(0, STEADY_NODES);
    harness.note(`${steady.map(({ accessPoint }) => accessPoint).join(' and ')} will have no fault`);
    this.#beganMs = harness.now();
    for (const node of harness.members) void this.#watch(harness, node);

    const backups = new BackupWorkload(harness, steady[0]!);
    let longestHealMs = 0;
    for (let due: Fault[] = []; ; notStuck()) {
      if (due.length === 0) due = sample(harness.random, this.faults);
      longestHealMs = Math.max(longestHealMs, await this.#round(harness, due.pop()!, backups));
      this.#rounds++;
      this.#cleaned = (await Promise.all(steady.map(segmentsCleaned))).reduce((sum, count) => sum + count);
      if (judgeHistory(harness, null).problems.length + harness.workload.problems.length > 0) break;
      harness.note(this.#progress(harness));
      if (harness.now() - this.#beganMs >= this.forMs) break;
      this.#forgetThePast(harness);
      await harness.workload.resume();
    }
    this.#watchedMs = Math.round(harness.now() - this.#beganMs);
    return Math.round(longestHealMs);
  }

  judge(harness: Harness<SoakWorkload>, healMs: number | null): SoakFindings {
    const { workload, history } = harness;
    const { verdict, problems } = judgeHistory(harness, healMs);
    // A restart resets a node's memory and descriptors, but not its disk.
    const levels = Object.entries(this.#samples).flatMap(([node, samples], at) =>
      (at < STEADY_NODES ? GAUGES : (['disk'] as const)).map((gauge) =>
        growthOf(node, gauge, samples, this.#watchedMs),
      ),
    );
    const growth = levels
      .filter(({ verdict }) => verdict === 'growing')
      .map(({ node, gauge, medians }) => `${node} does not level off in ${gauge}: medians ${medians.join(', ')}`);
    // Only descriptors depend on the system.
    const unmeasured = levels
      .filter(({ gauge, verdict }) => verdict === 'not measured' && gauge !== 'descriptors')
      .map(({ node, gauge }) => `${node} gave too few samples of its ${gauge}`);
    return {
      verdict: { ...verdict, ...countOutcomes(history.operations, this.#earlier) },
      problems: [...problems, ...workload.problems, ...growth, ...unmeasured],
      soak: {
        rounds: this.#rounds,
        apis: workload.byApi,
        listings: workload.listings,
        additions: workload.tallies.reduce((sum, { acknowledged }) => sum + acknowledged, 0),
        transfers: workload.ledger.acknowledged,
        views: workload.ledger.views,
        watchers: workload.watchers.begun,
        watchEvents: workload.watchers.events,
        uploads: workload.uploads.fates,
        segmentsCleaned: this.#cleaned,
        levels,
        samples: this.#samples,
      },
    };
  }

  /** Leaves the clients stopped and every key read. Resolves to the time to heal. */
  async #round(harness: Harness<SoakWorkload>, fault: Fault, backups: BackupWorkload): Promise<number> {
    const { cluster, workload, members, random } = harness;
    const before = workload.byApi;
    // A short run has shorter rounds, so that it meets every kind of fault if there is time.
    const roundMs = Math.min(ROUND_MS, this.forMs / this.faults.length);
    const endMs = Math.min(harness.now() + roundMs, this.#beganMs + this.forMs);
    const victim = pick(random, members.slice(STEADY_NODES))!;
    const reader = members[STEADY_NODES - 1]!;
    const [fresh, old] = sample(random, BACKUP_NAMES, 2);

    await harness.busy(roundMs / 3, 1);
    const useBackups = async (): Promise<void> => {
      await backups.backUp(fresh!, BACKUP_BYTES);
      await backups.delete(old!);
      await backups.restoreAll(reader);
    };
    await Promise.all([fault(harness, victim), useBackups()]);
    await harness.busy(endMs - harness.now(), 100);

    const healingFrom = harness.now();
    await harness.healed();
    await cluster.until('every chunk is at its degree, and no other is left', () => backups.checkChunks());
    const healMs = harness.now() - healingFrom;
    await workload.stop();
    const idle = SOAK_APIS.find((api) => workload.byApi[api] === before[api]);
    if (idle) throw new Error(`no request through the port "${idle}" was acknowledged in a whole round`);
    await harness.readEverything();
    await backups.restoreAll(victim);
    await workload.audit(harness.store);
    return healMs;
  }

  #forgetThePast(harness: Harness<SoakWorkload>): void {
    const { operations } = harness.history;
    const kept = new Set(carryOver(operations, harness.now()));
    const cut = operations.splice(0, Infinity, ...kept).filter((operation) => !kept.has(operation));
    this.#earlier = countOutcomes(cut, this.#earlier);
    harness.timeline.splice(0, harness.timeline.length - TIMELINE_EVENTS_KEPT);
  }

  /** Samples the node until the cluster closes. */
  async #watch(harness: Harness<SoakWorkload>, node: NodeProcess): Promise<void> {
    const { signal } = harness.cluster;
    const samples: Sample[] = (this.#samples[node.accessPoint] = []);
    const gapMs = Math.min(Math.max(this.forMs / SAMPLES_PER_RUN, SHORTEST_SAMPLE_GAP_MS), 2 ** 31 - 1);
    const http = new HttpConnection(await portOf(node, '--http-port'));
    signal.addEventListener('abort', () => http.close());
    while (!signal.aborted) {
      const gauges = await readGauges(node, http);
      if (signal.aborted) return;
      this.#watchedMs = Math.max(Math.round(harness.now() - this.#beganMs), 1);
      samples.push({ atMs: this.#watchedMs, ...gauges });
      await sleep(gapMs, undefined, { signal }).catch(() => {});
    }
  }

  #progress({ history }: Harness<SoakWorkload>): string {
    const latest = Object.values(this.#samples).flatMap((samples, at) => (at < STEADY_NODES ? samples.slice(-1) : []));
    const show = (gauge: keyof Sample, unit = 1): string =>
      latest.map(({ [gauge]: amount }) => (amount === undefined ? '?' : Math.round(amount / unit))).join('/');
    return (
      `round ${this.#rounds} is linearizable, ${countOutcomes(history.operations, this.#earlier).acknowledged} operations ` +
      `so far; memory ${show('memory', 1e6)} MB, descriptors ${show('descriptors')}, disk ${show('disk', 1e6)} MB, ` +
      `tombstones ${show('tombstones')}, intents ${show('intents')}, parts ${show('parts')}, internal ${show('internal')}`
    );
  }
}

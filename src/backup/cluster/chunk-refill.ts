import type { ClusterInfo } from '../../membership/cluster-info.js';
import { runIndexOf } from '../../protocol/backup-chunks.js';
import { sleep, type Clock } from '../../runtime/clock.js';
import { messageOf } from '../../runtime/errors.js';
import { forEachConcurrent } from '../../runtime/for-each-concurrent.js';
import type { Progress, Scheduler } from '../../runtime/scheduler.js';
import { describeBackups, type Audited, type BackupAudit } from './audit.js';
import type { Catalog } from './catalog/catalog.js';
import type { HolderRecords } from './catalog/holder-records.js';
import { decodeManifest, hashAt } from './catalog/record-codec.js';
import type { ChunkFetcher } from './copies/chunk-fetcher.js';
import type { ChunkPlacement } from './copies/placement.js';

const RUNS_AT_ONCE = 4;
/** These tries together last long enough for a node that has just died to be known as down. */
const TRIES = 4;
const PAUSE_MS = 1500;
/** Whatever gives the refill work also wakes it. */
const EVERY_MS = 3_600_000;

export interface RefillStatus {
  phase: 'requested' | 'counting' | 'copying' | 'finished';
  /** What a finished refill could not make good, with the next step. */
  warning: string | null;
  /** It was to make up for a lost disk, and members that are up did not take copies that backups need. */
  incomplete: boolean;
}

interface RefillParts {
  audit: BackupAudit;
  catalog: Catalog;
  holders: HolderRecords;
  placement: ChunkPlacement;
  chunkFetcher: ChunkFetcher;
  clusterInfo: ClusterInfo;
  scheduler: Scheduler;
  clock: Clock;
}

/**
 * The last step of an operator's join or eviction: it gives every run the copies that it can have. Holders do the same
 * in their own time, but nobody can tell from outside whether they are done or stuck. So the node that the operator
 * waits for makes whatever copies are still missing, and then knows.
 */
export class ChunkRefill {
  #status: RefillStatus = { phase: 'finished', warning: null, incomplete: false };
  #replacesDisk = false;
  /** In the latest pass, a copy was not made although a member without one was up. */
  #lacksRoom = false;
  readonly #wake: () => void;

  constructor(private readonly parts: RefillParts) {
    this.#wake = parts.scheduler.add({ name: 'chunk refill', intervalMs: EVERY_MS, run: (at) => this.#run(at) });
  }

  /**
   * A refill that is under way began before this change, and does not answer for it. This one answers for both, since the
   * operator may only be taking up the wait again.
   */
  request({ replacesDisk }: { replacesDisk: boolean }): void {
    this.#replacesDisk = replacesDisk || (this.#replacesDisk && this.#status.phase !== 'finished');
    this.#status = { phase: 'requested', warning: null, incomplete: false };
  }

  /** Starts the refill that was requested, if it has not begun. Call it once the keys have moved. */
  advance(): Readonly<RefillStatus> {
    if (this.#status.phase === 'requested') {
      this.#status.phase = 'counting';
      this.#wake();
    }
    return this.#status;
  }

  async #run(progress: Progress): Promise<void> {
    const status = this.#status;
    if (status.phase !== 'counting') return;
    const { audit, clock } = this.parts;
    let failure: string | undefined;
    for (let tries = 1; ; tries++) {
      failure = await this.#pass(status, progress).catch(messageOf);
      if (failure === undefined || tries === TRIES) break;
      await sleep(clock, PAUSE_MS);
    }
    try {
      status.warning = warningOf(await audit.known(), failure);
    } catch (error) {
      failure = messageOf(error);
      status.warning = `The copies of backups could not be counted, so run "verify": ${failure}`;
    }
    // Copies on other members that are down, and a degree above what the cluster can give, are not this change's doing.
    status.incomplete = this.#replacesDisk && status.warning !== null && (failure !== undefined || this.#lacksRoom);
    status.phase = 'finished';
  }

  /** Resolves to the first reason why a copy that seemed possible was not made. */
  async #pass(status: RefillStatus, progress: Progress): Promise<string | undefined> {
    const { audit, clusterInfo } = this.parts;
    const up = clusterInfo.ring().members.filter(({ node }) => clusterInfo.isUp(node));
    const wanting = (await audit.known()).flatMap((one) => {
      const most = up.filter(({ node }) => node !== one.backup.home).length;
      const short = one.short.filter(({ copies }) => copies > 0 && copies < most);
      return short.length > 0 ? { ...one, short } : [];
    });
    Object.assign(progress, { done: 0, total: wanting.reduce((sum, { short }) => sum + short.length, 0) });
    const failures: string[] = [];
    this.#lacksRoom = false;
    for (const one of wanting) {
      status.phase = 'copying';
      await this.#refill(one, progress).catch((error: unknown) => failures.push(messageOf(error)));
    }
    return failures[0];
  }

  async #refill({ backup, short }: Audited, progress: Progress): Promise<void> {
    const { catalog, holders, placement, chunkFetcher, clusterInfo, scheduler } = this.parts;
    const manifest = await catalog.read(backup.id, 'manifest');
    if (!manifest) return;
    const { hashes } = await decodeManifest(manifest);
    // Holders begin with the first run. Beginning with the last means that few runs are sent twice.
    await forEachConcurrent(short.toReversed(), RUNS_AT_ONCE, async ({ first, count, size }) => {
      const run = { fileId: backup.id, first, count, size };
      const hash = hashAt(hashes, runIndexOf(backup, first));
      const recorded = holders.counted(await holders.of(run), hash).map(({ node }) => node);
      const { good, away } = await placement.ask(recorded, run, false);
      const staying = [...good, ...away];
      const takers = placement.takers(run, backup.home, staying);
      const wanted = Math.min(backup.degree - staying.length, takers.length);
      const bytes = wanted > 0 ? await chunkFetcher.fetch(backup, run, hash) : undefined;
      const placed = bytes && (await placement.place({ run, hash, bytes }, takers, wanted, staying));
      if (placed && placed.nodes.length < wanted && placed.failures.length > 0) throw new Error(placed.failures[0]);
      const free = placement.walk(run, backup.home).filter((node) => clusterInfo.isUp(node) && !staying.includes(node));
      this.#lacksRoom ||= (placed?.nodes.length ?? 0) < Math.min(backup.degree - staying.length, free.length);
      progress.done++;
      await scheduler.pace((placed?.nodes.length ?? 0) * size);
    });
  }
}

function warningOf(found: readonly Audited[], failure: string | undefined): string | null {
  const named = (matches: (one: Audited) => boolean): string =>
    describeBackups(found.filter(matches).map(({ backup }) => backup));
  const lost = named(({ copies }) => copies === 0);
  const thin = named(({ copies, short }) => copies > 0 && short.length > 0);
  const sentences = [
    lost && `Some chunks of ${lost} have no copy within reach. Start the nodes that are down, or back up again.`,
    thin &&
      `Some chunks of ${thin} are still below their degree (${failure ?? 'too few nodes are up and have room'}). ` +
        'Check "backups" before you take out another disk.',
  ];
  return sentences.filter(Boolean).join(' ') || null;
}

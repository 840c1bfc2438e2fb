import { runIndexOf } from '../../../protocol/backup-chunks.js';
import { describeChunks } from '../../../protocol/backup-reports.js';
import type { Clock } from '../../../runtime/clock.js';
import type { Logger } from '../../../runtime/logger.js';
import type { Progress } from '../../../runtime/scheduler.js';
import { forEachConcurrent } from '../../../runtime/for-each-concurrent.js';
import { runKey, type ChunkStore, type FileRun } from '../../chunks/chunk-store.js';
import { hashAt } from '../catalog/record-codec.js';
import type { RunHealth, CheckReason, ChunkReplicator } from './chunk-replicator.js';
import type { ChunkGc } from './chunk-gc.js';

const RUNS_AT_ONCE = 4;
/** A pass that has failed this often ends: the rest would most likely fail too. */
const FAILURES_PER_PASS = 16;
/** The patrol reads every run in turn. A larger step finds damage sooner, and costs an idle node more. */
const PATROL_STEP = { runs: 8, bytes: 2_000_000, everyMs: 4000 };
const PATROL_REST_MS = 30_000;

/** Decides when this node's runs are checked: after any event that may change their degree, and on a slow patrol. */
export class CheckScheduler {
  readonly #due = new Map<string, { run: FileRun; reason: CheckReason }>();
  readonly #unhealthy = new Map<string, { run: FileRun; health: RunHealth }>();
  /**
   * This node has seen these uploads from its first run on, and nothing has happened that could change their degree.
   */
  readonly #undisturbed = new Map<string, 'arriving' | 'placed'>();
  #patrol: Iterator<FileRun> | undefined;
  #nextStepAt: number;

  constructor(
    private readonly store: ChunkStore,
    private readonly gc: ChunkGc,
    private readonly replicator: ChunkReplicator,
    private readonly clock: Clock,
    private readonly logger: Logger,
  ) {
    this.#nextStepAt = clock.now() + PATROL_REST_MS;
  }

  /**
   * Queues a check, and returns whether there is one to make. Until a backup has a manifest, its runs are left to the
   * uploader.
   */
  check(run: FileRun, reason: CheckReason = 'change'): boolean {
    if (reason === 'asked') this.#undisturbed.delete(run.fileId);
    if (!this.gc.known(run.fileId)?.hashes) return false;
    if (reason === 'patrol' || !this.#due.has(runKey(run))) this.#due.set(runKey(run), { run, reason });
    return true;
  }

  /** Queues every run, since a member has left or the zones have changed, which may concern any of them. */
  checkAll(): void {
    this.#undisturbed.clear();
    for (const run of this.#everyRun()) this.check(run);
  }

  /** A run of this backup is about to be stored. */
  arriving(fileId: string): void {
    if (!this.store.holds(fileId)) this.#undisturbed.set(fileId, 'arriving');
  }

  placed(fileId: string): void {
    if (this.#undisturbed.has(fileId)) this.#undisturbed.set(fileId, 'placed');
  }

  /**
   * Queues the runs of a backup that was found to have a manifest, unless its uploader has said that all are placed.
   */
  takeOver(fileId: string): void {
    if (this.#undisturbed.get(fileId) !== 'placed') for (const run of this.store.runsOf(fileId)) this.check(run);
    this.#undisturbed.delete(fileId);
  }

  /** Queues the runs that were not at their degree, since a node has appeared or gained room. */
  checkUnhealthy(): void {
    for (const { run } of this.#unhealthy.values()) this.check(run);
  }

  async pass(progress: Progress, pace: (bytes: number) => Promise<void>): Promise<void> {
    this.#stepPatrol();
    const failures: unknown[] = [];
    progress.total = this.#due.size;
    await forEachConcurrent([...this.#due.keys()], RUNS_AT_ONCE, async (key) => {
      await pace(0);
      const { run, reason } = this.#due.get(key)!;
      this.#due.delete(key);
      try {
        await this.#checkNow(run, reason, pace);
        progress.done++;
      } catch (error) {
        this.check(run, reason);
        if (failures.push(error) >= FAILURES_PER_PASS) throw error;
      }
    });
    if (failures.length > 0) throw failures[0];
  }

  async #checkNow(run: FileRun, reason: CheckReason, pace: (bytes: number) => Promise<void>): Promise<void> {
    const key = runKey(run);
    const { backup, hashes } = this.gc.known(run.fileId) ?? {};
    if (!backup || !hashes || !this.#holds(run)) return void this.#unhealthy.delete(key);
    const hash = hashAt(hashes, runIndexOf(backup, run.first));
    const before = this.#unhealthy.get(key)?.health;
    // The run is listed before the check, so that a node that appears meanwhile causes another check.
    this.#unhealthy.set(key, { run, health: before ?? 'uneven' });
    const health = await this.replicator.check({ backup, run, hash }, reason, pace);
    // A run that was dropped during the check looks like a damaged one.
    if (health === 'even' || !this.#holds(run)) return void this.#unhealthy.delete(key);
    this.#unhealthy.set(key, { run, health });
    if (health === 'damaged' && before !== 'damaged') {
      const fields = { name: backup.name, chunks: describeChunks([run]) };
      this.logger.warn(fields, 'chunks are damaged here, and no good copy can be reached');
    }
  }

  #stepPatrol(): void {
    if (this.clock.now() < this.#nextStepAt) return;
    this.#nextStepAt = this.clock.now() + PATROL_STEP.everyMs;
    this.#patrol ??= this.#beginPatrol();
    for (let runs = 0, bytes = 0; runs < PATROL_STEP.runs && bytes < PATROL_STEP.bytes; runs++) {
      const next = this.#patrol.next();
      if (next.done) {
        this.#patrol = undefined;
        this.#nextStepAt = this.clock.now() + PATROL_REST_MS;
        return;
      }
      this.check(next.value, 'patrol');
      bytes += next.value.size;
    }
  }

  #beginPatrol(): Iterator<FileRun> {
    for (const [key, { run }] of this.#unhealthy) if (!this.#holds(run)) this.#unhealthy.delete(key);
    for (const fileId of this.#undisturbed.keys()) if (!this.store.holds(fileId)) this.#undisturbed.delete(fileId);
    return this.#everyRun();
  }

  *#everyRun(): Generator<FileRun> {
    for (const fileId of this.store.fileIds()) yield* this.store.runsOf(fileId);
  }

  #holds({ fileId, first }: FileRun): boolean {
    return this.store.find(fileId, first) !== undefined;
  }
}

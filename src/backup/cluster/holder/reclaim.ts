import { runIndexOf } from '../../../protocol/backup-chunks.js';
import { sleep, type Clock } from '../../../runtime/clock.js';
import { StoreError } from '../../../runtime/errors.js';
import type { Random } from '../../../runtime/random.js';
import type { Progress } from '../../../runtime/scheduler.js';
import { forEachConcurrent } from '../../../runtime/for-each-concurrent.js';
import type { ChunkStore, FileRun } from '../../chunks/chunk-store.js';
import type { LocalCopies } from './local-copies.js';
import { hashAt, sha256 } from '../catalog/record-codec.js';
import type { DropResult, DropPolicy, ChunkReplicator } from './chunk-replicator.js';
import type { ChunkGc } from './chunk-gc.js';

const RUNS_AT_ONCE = 6;
/** These tries together last long enough for a node that has just died to be known as down. */
const TRIES = 8;
const LONGEST_PAUSE_MS = 1500;

export interface ReclaimGoal {
  /** This many bytes may stay. At 0 not even an empty chunk may. */
  capacity: number;
  /** This allows last copies to be dropped too. */
  force?: boolean;
  progress?: Progress;
  pace?: (bytes: number) => Promise<void>;
}

/** Counts the dropped chunks that are left below their degree (`thinned`), and those left with no copy (`lost`). */
export type ReclaimLoss = Record<'thinned' | 'lost', number>;

interface ReclaimParts {
  store: ChunkStore;
  localCopies: LocalCopies;
  gc: ChunkGc;
  replicator: ChunkReplicator;
  clock: Clock;
  random: Random;
}

/**
 * Makes room, or empties the node, with the least harm. It tries every run under one drop policy before it goes on to
 * the next.
 */
export class Reclaim {
  constructor(private readonly parts: ReclaimParts) {}

  /** Fails with NO_ROOM if only last copies are left to drop, and no node can take them. */
  async reach(goal: ReclaimGoal): Promise<ReclaimLoss> {
    const loss = { thinned: 0, lost: 0 };
    if (this.#isMet(goal)) return loss;
    if (goal.progress) Object.assign(goal.progress, { done: 0, total: this.parts.store.used - goal.capacity });
    await forEachConcurrent(
      this.parts.store.fileIds(),
      RUNS_AT_ONCE,
      async (id) => void (await this.parts.gc.lookUp(id)),
    );
    // When every run must go, a separate pass for surplus copies gains nothing.
    const policies: DropPolicy[] = goal.capacity === 0 ? ['move', 'thin'] : ['surplus', 'move', 'thin'];
    for (const policy of goal.force ? [...policies, 'force' as const] : policies) {
      for (let tries = 1; (await this.#pass(goal, policy, loss)) && !this.#isMet(goal); tries++) {
        if (tries === TRIES) {
          throw new StoreError('UNAVAILABLE', 'Chunks have yet to move: the nodes that could take them do not answer.');
        }
        await sleep(this.parts.clock, this.parts.random.float() * LONGEST_PAUSE_MS);
      }
      if (this.#isMet(goal)) return loss;
    }
    throw this.#refusal();
  }

  /** Resolves to true if some run is worth another try under this policy. */
  async #pass(goal: ReclaimGoal, policy: DropPolicy, loss: ReclaimLoss): Promise<boolean> {
    const runs = this.parts.store.fileIds().flatMap((id) => this.parts.store.runsOf(id));
    let hindered = false;
    while (runs.length > 0 && !this.#isMet(goal)) {
      await forEachConcurrent(this.#nextBatch(runs, goal), RUNS_AT_ONCE, async (run) => {
        const result = await this.#drop(run, policy);
        if (result === 'thinned' || result === 'lost') loss[result] += run.count;
        hindered ||= result === 'hindered';
        await goal.pace?.(result === 'kept' ? 0 : run.size);
      });
      if (goal.progress) goal.progress.done = goal.progress.total - Math.max(0, this.parts.store.used - goal.capacity);
    }
    return hindered;
  }

  /** Takes no more runs than are needed to reach the goal. */
  #nextBatch(runs: FileRun[], { capacity }: ReclaimGoal): FileRun[] {
    const batch: FileRun[] = [];
    let excess = capacity === 0 ? Infinity : this.parts.store.used - capacity;
    while (excess > 0 && runs.length > 0 && batch.length < 4 * RUNS_AT_ONCE) {
      excess -= runs.at(-1)!.size;
      batch.push(runs.pop()!);
    }
    return batch;
  }

  async #drop(run: FileRun, policy: DropPolicy): Promise<DropResult> {
    const { backup, hashes } = this.parts.gc.known(run.fileId) ?? (await this.parts.gc.lookUp(run.fileId)) ?? {};
    if (!backup) return 'dropped';
    if (hashes)
      return this.parts.replicator.drop({ backup, run, hash: hashAt(hashes, runIndexOf(backup, run.first)) }, policy);
    // Without a manifest, only the copy's own checksums can verify it.
    const copy = await this.parts.localCopies.read(run);
    if (!copy) return 'dropped';
    if (copy.damaged.length === 0) {
      return this.parts.replicator.drop({ backup, run, hash: sha256(copy.bytes), provisional: true }, policy);
    }
    await this.parts.localCopies.free(run);
    return 'dropped';
  }

  #isMet({ capacity }: ReclaimGoal): boolean {
    return capacity === 0 ? this.parts.store.fileIds().length === 0 : this.parts.store.used <= capacity;
  }

  #refusal(): StoreError {
    const ids = this.parts.store.fileIds();
    const name = JSON.stringify(this.parts.gc.known(ids[0]!)?.backup.name ?? ids[0]);
    return new StoreError(
      'NO_ROOM',
      `This node has the last copy within reach of chunks of ${name}${ids.length > 1 ? ' and other backups' : ''}, and ` +
        'no other node can take them. Start or join a node, raise its limit, or give them up with reclaim --force.',
    );
  }
}

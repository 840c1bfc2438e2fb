// Assembles what a node does for the chunks that it holds. `LocalCopies` stores and records the runs that other nodes
// send. `ChunkGc` frees those of deleted backups. `CheckScheduler` decides when `ChunkReplicator` restores a run's
// degree. `Reclaim` gets under the limit, and `Salvage` offers the chunks of stores that were moved aside.
import type { ClusterInfo } from '../../../membership/cluster-info.js';
import type { AccessPoint } from '../../../protocol/access-point.js';
import type { ReclaimOutcome } from '../../../protocol/backup-reports.js';
import type { Ring } from '../../../ring/ring.js';
import type { Clock } from '../../../runtime/clock.js';
import { codeOf, messageOf } from '../../../runtime/errors.js';
import type { Logger } from '../../../runtime/logger.js';
import type { Random } from '../../../runtime/random.js';
import type { Progress, Scheduler } from '../../../runtime/scheduler.js';
import type { Calls } from '../../../transport/method.js';
import type { AsideStores } from './aside-stores.js';
import type { ChunkStore } from '../../chunks/chunk-store.js';
import { Reclaim, type ReclaimGoal, type ReclaimLoss } from './reclaim.js';
import type { HolderRecords } from '../catalog/holder-records.js';
import { LocalCopies } from './local-copies.js';
import { CheckScheduler } from './check-scheduler.js';
import type { CommitProtocol } from '../catalog/commit-protocol.js';
import { CENSUS, CHECK_FILE, CHECK_RUN, FETCH, PLACED, ROOM, STORE, VOUCH } from '../copies/chunk-rpc.js';
import type { ChunkPlacement } from '../copies/placement.js';
import type { ChunkFetcher } from '../copies/chunk-fetcher.js';
import { ChunkReplicator } from './chunk-replicator.js';
import type { Salvage } from './salvage.js';
import { ChunkGc } from './chunk-gc.js';
import { KeyedMutex } from '../../../runtime/keyed-mutex.js';

const PASS_EVERY_MS = 5000;
/** Only a limit that could not be met is tried again on this timer, and each try goes through all runs. */
const LIMIT_EVERY_MS = 60_000;
/** Whatever gives the salvage work also wakes it. */
const SALVAGE_EVERY_MS = 60_000;

interface HolderParts {
  store: ChunkStore;
  commitProtocol: CommitProtocol;
  holders: HolderRecords;
  placement: ChunkPlacement;
  chunkFetcher: ChunkFetcher;
  salvage: Salvage;
  asides: AsideStores;
  clusterInfo: ClusterInfo;
  calls: Calls;
  scheduler: Scheduler;
  clock: Clock;
  random: Random;
  logger: Logger;
}

/** Answers other nodes' calls about chunks, and wakes the background work that an event calls for. */
export class HolderService {
  readonly #store: ChunkStore;
  readonly #clusterInfo: ClusterInfo;
  readonly #placement: ChunkPlacement;
  readonly #logger: Logger;
  readonly #localCopies: LocalCopies;
  readonly #gc: ChunkGc;
  readonly #checkScheduler: CheckScheduler;
  readonly #reclaimer: Reclaim;
  readonly #salvage: Salvage;
  readonly #asides: AsideStores;
  readonly #pace: (bytes?: number) => Promise<void>;
  readonly #wake: Record<'gc' | 'checkScheduler' | 'limit' | 'salvage', () => void>;
  readonly #mutex = new KeyedMutex();
  #storeIds = new Map<AccessPoint, string | undefined>();
  #ring: Ring | undefined;

  constructor(parts: HolderParts) {
    const {
      store,
      commitProtocol,
      holders,
      placement,
      chunkFetcher,
      clusterInfo,
      calls,
      scheduler,
      clock,
      random,
      logger,
    } = parts;
    [this.#store, this.#clusterInfo, this.#placement, this.#logger] = [store, clusterInfo, placement, logger];
    [this.#salvage, this.#asides] = [parts.salvage, parts.asides];
    const localCopies = (this.#localCopies = new LocalCopies(store, holders));
    const gc = (this.#gc = new ChunkGc(store, localCopies, holders, commitProtocol, clock));
    const replicator = new ChunkReplicator(clusterInfo, localCopies, holders, placement, chunkFetcher);
    const checkScheduler = (this.#checkScheduler = new CheckScheduler(store, gc, replicator, clock, logger));
    this.#reclaimer = new Reclaim({ store, localCopies, gc, replicator, clock, random });
    const pace = (this.#pace = (bytes = 0) => scheduler.pace(bytes));

    const worker = (name: string, intervalMs: number, run: (progress: Progress) => Promise<void>): (() => void) =>
      scheduler.add({ name, intervalMs, run: async (progress) => (this.#isInside() ? run(progress) : undefined) });
    this.#wake = {
      gc: worker('chunk sweep', PASS_EVERY_MS, (progress) => gc.pass(progress, pace)),
      checkScheduler: worker('chunk degree', PASS_EVERY_MS, (progress) => checkScheduler.pass(progress, pace)),
      limit: worker('chunk limit', LIMIT_EVERY_MS, (progress) => this.#meetLimit(progress)),
      salvage: worker('chunk salvage', SALVAGE_EVERY_MS, (progress) => this.#asides.pass(progress)),
    };

    localCopies.toCheck.listen((run) => {
      // Damage that is found before the manifest is known must not be passed over with the rest of a good upload.
      if (checkScheduler.check(run, localCopies.isDamaged(run) ? 'asked' : 'change')) this.#wake.checkScheduler();
    });
    gc.finished.listen((fileId) => {
      checkScheduler.takeOver(fileId);
      this.#wake.checkScheduler();
    });
    gc.freed.listen(() => store.capacity !== null && void placement.hint(ROOM, null));
    clusterInfo.onChange(() => this.#membersChanged());
    this.#membersChanged();
    this.#serve(calls);
  }

  /**
   * Sets the limit and meets it. If no node has room for last copies, the old limit is restored. After any other
   * failure the new limit stays, and a worker meets it later.
   */
  reclaim(goal: ReclaimGoal): Promise<ReclaimOutcome> {
    return this.#mutex.take('reclaim', async () => {
      const before = this.#store.capacity;
      // A full disk may have no room to record the limit, which is then written after the chunks have gone.
      await this.#store.setCapacity(goal.capacity).catch((error: unknown) => {
        if (codeOf(error) !== 'NO_ROOM') throw error;
      });
      try {
        const loss = await this.#reclaimer.reach(goal);
        if (this.#store.capacity !== goal.capacity) await this.#store.setCapacity(goal.capacity);
        if (goal.capacity > (before ?? Infinity)) await this.#placement.hint(ROOM, null);
        return { capacity: goal.capacity, used: this.#store.used, warning: warningOf(loss) };
      } catch (error) {
        if (codeOf(error) === 'NO_ROOM' && this.#store.capacity !== before) {
          await this.#store.setCapacity(before);
          await this.#placement.hint(ROOM, null);
        }
        this.#wake.limit();
        throw error;
      }
    });
  }

  get isSalvaging(): boolean {
    return this.#asides.isUntried;
  }

  /** Drops no copy, because the store is about to be moved aside as it is. */
  async offerLastCopies(): Promise<void> {
    await this.#localCopies.idle();
    await this.#salvage.offer(this.#store);
  }

  handOver(): Promise<void> {
    return this.#mutex.take('reclaim', async () => {
      // A leaving node takes no more copies, but one that it has just accepted must be stored before the handover
      // begins.
      await this.#localCopies.idle();
      this.#warn(await this.#reclaimer.reach({ capacity: 0, pace: this.#pace }));
      // Folders that were moved aside survive the leave, so a failure to salvage them does not block it.
      await this.#asides.pass().catch(() => {});
    });
  }

  async reset(): Promise<void> {
    this.#salvage.forget();
    this.#asides.renewed();
    this.#wake.salvage();
    await this.#store.reload();
    this.#gc.forget();
  }

  #serve(calls: Calls): void {
    const [store, localCopies] = [this.#store, this.#localCopies];
    calls.serve(STORE, (payload) => {
      if (!this.#isInside()) return 'busy';
      this.#checkScheduler.arriving(payload.run.fileId);
      return localCopies.receive(payload);
    });
    calls.serve(FETCH, async (run) => (await localCopies.read(run)) ?? null);
    calls.serve(VOUCH, ({ run, read }) => this.#isInside() && localCopies.vouch(run, read));
    calls.serve(CENSUS, (fileIds) =>
      fileIds.map((id) => store.runsOf(id).flatMap((run) => (localCopies.isDamaged(run) ? [] : run.first))),
    );
    calls.serve(CHECK_FILE, async (fileId) => {
      if (this.#isInside()) await this.#gc.lookUp(fileId);
      return null;
    });
    calls.serve(CHECK_RUN, (run) => {
      if (this.#checkScheduler.check(run, 'asked')) this.#wake.checkScheduler();
      return null;
    });
    calls.serve(PLACED, (fileId) => {
      this.#checkScheduler.placed(fileId);
      return null;
    });
    calls.serve(ROOM, (_, from) => {
      this.#placement.noteRoom(from);
      this.#checkScheduler.checkUnhealthy();
      this.#wake.checkScheduler();
      return null;
    });
  }

  #membersChanged(): void {
    const clusterInfo = this.#clusterInfo;
    const someoneLeft = [...this.#storeIds].some(([node, storeId]) => clusterInfo.storeIdOf(node) !== storeId);
    this.#storeIds = new Map(clusterInfo.ring().members.map(({ node }) => [node, clusterInfo.storeIdOf(node)]));
    const zonesChanged = this.#ring !== undefined && mayCrowdCopies(this.#ring, clusterInfo.ring());
    this.#ring = clusterInfo.ring();
    if (someoneLeft || zonesChanged) this.#checkScheduler.checkAll();
    else this.#checkScheduler.checkUnhealthy();
    if (someoneLeft) this.#salvage.forget();
    if (someoneLeft || this.#asides.hasWorkLeft) this.#wake.salvage();
    if (this.#store.fileIds().length > 0)
      for (const name of ['gc', 'checkScheduler', 'limit'] as const) this.#wake[name]();
  }

  /** Finishes a reclaim that a crash or an outage cut short. */
  async #meetLimit(progress: Progress): Promise<void> {
    if (!this.#store.isOverLimit()) return;
    await this.#mutex.take('reclaim', async () => {
      try {
        this.#warn(
          await this.#reclaimer.reach({ capacity: this.#store.capacity ?? Infinity, progress, pace: this.#pace }),
        );
      } catch (error) {
        if (codeOf(error) !== 'NO_ROOM') throw error;
        this.#logger.warn({ reason: messageOf(error) }, 'the limit for chunks cannot be met');
      }
    });
  }

  #warn(loss: ReclaimLoss): void {
    if (loss.thinned > 0) this.#logger.warn({ chunks: loss.thinned }, 'dropped chunks are now below their degree');
  }

  #isInside(): boolean {
    return this.#clusterInfo.phase() === 'member' || this.#clusterInfo.phase() === 'joining';
  }
}

/** Whether copies that were spread well before may now share a zone while another zone has none. */
function mayCrowdCopies(before: Ring, after: Ring): boolean {
  const hasFurtherZone = before.zoneCount < before.members.length && after.zoneCount > before.zoneCount;
  return hasFurtherZone || before.members.some(({ node }) => before.zoneOf(node) !== after.zoneOf(node));
}

function warningOf({ thinned, lost }: ReclaimLoss): string | null {
  if (lost > 0)
    return `${lost} chunks had no other copy, and their backups no longer restore. Back those files up again.`;
  if (thinned === 0) return null;
  return `${thinned} chunks are now below their degree, as no other node has room. They catch up when one has.`;
}

import type { ClusterInfo } from '../../../membership/cluster-info.js';
import type { AccessPoint } from '../../../protocol/access-point.js';
import type { BackupSummary } from '../../../protocol/backup-reports.js';
import { invariant } from '../../../runtime/invariant.js';
import type { FileRun } from '../../chunks/chunk-store.js';
import type { Holder, HolderRecords } from '../catalog/holder-records.js';
import type { ExpectedCopy, LocalCopies } from './local-copies.js';
import { CHECK_RUN } from '../copies/chunk-rpc.js';
import type { Placed, ChunkPlacement } from '../copies/placement.js';
import type { ChunkFetcher } from '../copies/chunk-fetcher.js';

/** A run that this node holds, and what it should be. */
interface HeldRun extends ExpectedCopy {
  backup: BackupSummary;
}

/**
 * Says why a run is checked. A check that another holder `asked` for sends no hints itself, so that hints cannot loop.
 */
export type CheckReason = 'change' | 'asked' | 'patrol';

/** A run is `even` at exactly its degree, unless copies share a zone while another zone has none. */
export type RunHealth = 'even' | 'uneven' | 'damaged';

/**
 * Says when a copy may be dropped. `surplus`: the run has its degree without it. `move`: other nodes take enough copies
 * first. `thin`: the same is tried, but one good copy elsewhere is enough. `force`: even the last copy goes.
 */
export type DropPolicy = 'surplus' | 'move' | 'thin' | 'force';

/**
 * `thinned` leaves the run below its degree, and `lost` leaves no copy. `hindered` keeps the copy until another try,
 * because a node that might take it has failed, another holder is dropping too, or the bytes have just been replaced.
 */
export type DropResult = 'dropped' | 'thinned' | 'lost' | 'kept' | 'hindered';

/**
 * Keeps a run at its degree, in as many zones as it can be. If two holders both add a copy, a later check drops the
 * surplus. A copy changes zone in the same way: one is added, and then the crowded zone has a surplus.
 */
export class ChunkReplicator {
  constructor(
    private readonly clusterInfo: ClusterInfo,
    private readonly localCopies: LocalCopies,
    private readonly holders: HolderRecords,
    private readonly placement: ChunkPlacement,
    private readonly chunkFetcher: ChunkFetcher,
  ) {}

  /** `pace` is told of the bytes that were moved. */
  async check(held: HeldRun, reason: CheckReason, pace: (bytes: number) => Promise<void>): Promise<RunHealth> {
    const { backup, run, hash } = held;
    const { self } = this.clusterInfo;
    if (reason === 'patrol') await this.localCopies.read(run);
    const recorded = await this.holders.of(run);
    if (!(await this.localCopies.ensureRecorded(run, hash, recorded))) {
      await pace(run.size);
      if (!(await this.#repair(held))) return 'damaged';
    }

    const others = this.holders.counted(recorded, hash).filter(({ node }) => node !== self);
    let nodes = others.map(({ node }) => node);
    if (reason === 'patrol') {
      // The question makes a holder whose file is gone erase its record, and the check then starts again.
      const { good, away } = await this.placement.ask(nodes, run, false);
      if (good.length + away.length < nodes.length) return this.check(held, 'change', pace);
    }
    const walk = this.placement.walk(run, backup.home);
    nodes = walk.filter((node) => node === self || nodes.includes(node));
    const upHolders = (): AccessPoint[] => walk.filter((node) => nodes.includes(node) && this.clusterInfo.isUp(node));
    const isFirst = upHolders()[0] === self;

    if (nodes.length < backup.degree) {
      if (!isFirst) return 'uneven';
      const wanted = backup.degree - nodes.length;
      const { nodes: added, failures } = await this.#spread(held, nodes, wanted);
      await pace(added.length * run.size);
      if (added.length < wanted && failures.length > 0) throw new Error(`chunks cannot be copied: ${failures[0]}`);
      if (added.length < wanted) return 'uneven';
      nodes.push(...added);
    }
    const inNewZones = isFirst ? await this.#reachMissingZones(held, nodes) : [];
    await pace(inNewZones.length * run.size);
    nodes.push(...inNewZones);
    await this.#eraseFormer(run, recorded);
    if (nodes.length <= backup.degree) return this.placement.missingZones(backup, nodes) > 0 ? 'uneven' : 'even';

    const surplus = [...this.clusterInfo.ring().spread(upHolders())].slice(backup.degree);
    const othersToDrop = surplus.filter((node) => node !== self);
    // A check that added a copy may hint although it was asked for. It cannot do so twice, so there is still no loop.
    if (reason !== 'asked' || inNewZones.length > 0) await this.placement.hint(CHECK_RUN, run, othersToDrop);
    if (surplus.includes(self) && (await this.drop(held, 'surplus')) === 'dropped') return 'even';
    return 'uneven';
  }

  /** Drops this node's copy if `policy` allows it. */
  async drop(held: HeldRun, policy: DropPolicy): Promise<DropResult> {
    const { backup, run, hash } = held;
    const isOther = (holder: Holder): boolean => !this.holders.isOwn(holder);
    const before = this.holders.counted(await this.holders.of(run), hash).filter(isOther);
    const taken = before.map(({ node }) => node);
    const room = policy === 'surplus' ? 0 : this.#takers(held, taken).length;
    const fewest = { surplus: backup.degree, move: backup.degree, thin: 1, force: 0 }[policy];
    if (before.length + room < fewest) return 'kept';

    let result: DropResult = 'kept';
    let remaining: AccessPoint[] = [];
    const wasExpected = await this.localCopies.release(held, async (others) => {
      // A disk can lose recorded bytes, so this relies on at least one copy that has just been read or written.
      const staying = others.map(({ node }) => node);
      const { good, away } = await this.placement.ask(staying, run, true);
      if (policy === 'surplus') return (result = this.#isSurplus(backup, good) ? 'dropped' : 'kept') === 'dropped';
      const wanted = Math.max(backup.degree - good.length - away.length, 1 - good.length, 0);
      const { nodes, failures } = await this.#spread(held, [...good, ...away], wanted);
      remaining = [...good, ...nodes];
      if (nodes.length === wanted) result = 'dropped';
      else if (failures.length > 0) result = 'hindered';
      else if (policy !== 'move' && remaining.length > 0) result = 'thinned';
      else if (policy === 'force') result = away.length > 0 ? 'thinned' : 'lost';
      else if (before.some(({ node }) => !staying.includes(node))) result = 'hindered';
      const drops = result !== 'kept' && result !== 'hindered';
      invariant(!drops || remaining.length > 0 || policy === 'force', 'only a forced reclaim drops the last good copy');
      return drops;
    });
    if (!wasExpected) return held.provisional ? 'hindered' : 'dropped';
    const isCrowded = (result as DropResult) === 'dropped' && this.placement.missingZones(backup, remaining) > 0;
    if ((result as DropResult) === 'thinned' || isCrowded) await this.placement.hint(CHECK_RUN, run, remaining);
    return result;
  }

  /** Whether the run has its degree on the `others`, and in no fewer zones than with this node's copy. */
  #isSurplus(backup: BackupSummary, others: readonly AccessPoint[]): boolean {
    const missing = (holders: readonly AccessPoint[]): number => this.placement.missingZones(backup, holders);
    return others.length >= backup.degree && missing(others) === missing([...others, this.clusterInfo.self]);
  }

  /** Adds a copy in each zone that should have one and can take it, and resolves to the new holders. */
  async #reachMissingZones(held: HeldRun, holders: readonly AccessPoint[]): Promise<AccessPoint[]> {
    const missing = this.placement.missingZones(held.backup, holders);
    if (missing === 0) return [];
    const ring = this.clusterInfo.ring();
    const zones = new Set(holders.map((node) => ring.zoneOf(node)));
    const takers = this.#takers(held, holders).filter((node) => !zones.has(ring.zoneOf(node)));
    const wanted = Math.min(missing, ring.countZones(takers));
    const { nodes, failures } = await this.#spread(held, holders, wanted, takers);
    if (nodes.length < wanted && failures.length > 0) throw new Error(`chunks cannot be copied: ${failures[0]}`);
    return nodes;
  }

  #takers({ backup, run }: HeldRun, holders: readonly AccessPoint[]): AccessPoint[] {
    return this.placement.takers(run, backup.home, [this.clusterInfo.self, ...holders]);
  }

  /** `holders` are those whose copies stay. */
  async #spread(
    held: HeldRun,
    holders: readonly AccessPoint[],
    wanted: number,
    takers = this.#takers(held, holders),
  ): Promise<Placed> {
    const { backup, run, hash } = held;
    const bytes = wanted > 0 && takers.length > 0 ? await this.chunkFetcher.fetch(backup, run, hash) : undefined;
    return bytes ? this.placement.place({ run, hash, bytes }, takers, wanted, holders) : { nodes: [], failures: [] };
  }

  /** A damaged copy is kept until a good one replaces it, because its intact chunks may be the last ones. */
  async #repair({ backup, run, hash }: HeldRun): Promise<boolean> {
    const bytes = await this.chunkFetcher.fetch(backup, run, hash);
    return (
      bytes !== undefined && (await this.localCopies.receive({ run, hash, bytes }, { repairing: true })) === 'held'
    );
  }

  async #eraseFormer(run: FileRun, recorded: readonly Holder[]): Promise<void> {
    const former = recorded.filter((holder) => this.holders.statusOf(holder) === 'no member');
    for (const holder of former) await this.holders.erase(run, holder);
  }
}

// Holders look after their own runs, so a run that has lost every holder has nobody to miss it. Every member therefore
// compares the catalog with what the nodes say that they hold. That costs one listing and one call for each node.
import type { ClusterInfo } from '../../membership/cluster-info.js';
import type { NodeName } from '../../protocol/node-name.js';
import { runsOf, type Run } from '../../protocol/backup-chunks.js';
import type { BackupHealth, BackupSummary } from '../../protocol/backup-reports.js';
import type { ReadOptions } from '../../replication/key-values.js';
import type { Clock } from '../../runtime/clock.js';
import type { Scheduler } from '../../runtime/scheduler.js';
import type { Calls } from '../../transport/method.js';
import type { Catalog } from './catalog/catalog.js';
import { reachableNodes, takeCensus, type CopyCounts } from './copies/copy-count.js';

/** The audit runs this often while its figures change. */
const BUSY_EVERY_MS = 5000;
/** It runs this often otherwise. Higher costs an idle node less, and leaves a shortfall unreported for longer. */
const IDLE_EVERY_MS = 30_000;
/** `state` takes figures of up to this age as they are, because the status page asks all the time. */
const FRESH_MS = 2000;
const CENSUS_TIMEOUT_MS = 2000;

/** A backup, and the copies of it that are within reach. */
export interface Audited {
  backup: BackupSummary;
  /** The lowest number of copies that any run has. */
  copies: number;
  /** The runs that have fewer copies than the degree. */
  short: (Run & { copies: number })[];
}

interface AuditParts {
  catalog: Catalog;
  clusterInfo: ClusterInfo;
  calls: Calls;
  scheduler: Scheduler;
  clock: Clock;
}

/** Counts the copies that every backup really has. */
export class BackupAudit {
  #health: BackupHealth | null = null;
  #listing: BackupSummary[] | undefined;
  /** These nodes are asked even if they are members no longer, since a leaver keeps its runs until others have them. */
  #lastAsked: NodeName[] = [];
  #auditedAt = -Infinity;
  /** When a store last came within reach or went out of it. */
  #reachChangedAt = -Infinity;
  #isChanging = true;
  #underWay: Promise<void> | undefined;

  constructor(private readonly parts: AuditParts) {
    const { clusterInfo, scheduler } = parts;
    const run = (): Promise<void> => this.#auditUnlessWithin(this.#isChanging ? 0 : IDLE_EVERY_MS);
    const wake = scheduler.add({ name: 'backup audit', intervalMs: BUSY_EVERY_MS, run });
    let stores = '';
    clusterInfo.onChange(() => {
      const before = stores;
      stores = String(reachableNodes(clusterInfo).map((node) => clusterInfo.storeIdOf(node)));
      if (stores === before) return;
      this.#isChanging = true;
      this.#reachChangedAt = parts.clock.now();
      if (this.#listing?.length) wake();
    });
  }

  /** The figures of the last audit. They are null before the first, and while the node is outside. */
  get health(): BackupHealth | null {
    return this.parts.clusterInfo.phase() === 'outside' ? null : this.#health;
  }

  /** Figures from before a node came or went are never fresh, nor are those of an audit that began then. */
  async refresh(): Promise<void> {
    await this.#auditUnlessWithin(FRESH_MS);
    if (this.#auditedAt < this.#reachChangedAt) await this.#auditUnlessWithin(0);
  }

  /** Audits the backups that a listing at this consistency shows, and fails if there is none to be had. */
  listed(options: ReadOptions = {}): Promise<Audited[]> {
    return this.#audit(() => this.parts.catalog.all(options));
  }

  /** Audits the backups as far as they can be known, because copies are most often missing when quorums are too. */
  known(): Promise<Audited[]> {
    const { catalog } = this.parts;
    const list = (): Promise<BackupSummary[]> =>
      catalog
        .all()
        .catch(() => catalog.all({ consistency: 'one' }))
        .catch((error: Error) => this.#listing ?? Promise.reject(error));
    return this.#audit(list);
  }

  async #auditUnlessWithin(ageMs: number): Promise<void> {
    const { clusterInfo, clock } = this.parts;
    if (clusterInfo.phase() === 'outside' || clock.now() - this.#auditedAt < ageMs) return;
    await (this.#underWay ??= this.known()
      .then(() => {})
      .finally(() => (this.#underWay = undefined)));
  }

  async #audit(list: () => Promise<BackupSummary[]>): Promise<Audited[]> {
    const began = this.parts.clock.now();
    const censuses: CopyCounts[] = [];
    const look = async (): Promise<Audited[]> => {
      const backups = (this.#listing = await list());
      censuses.push(await this.#census(backups));
      return backups.map((backup) => audited(backup, censuses));
    };
    let found = await look();
    // One look can miss a run that is moving, or count a backup that has just been replaced.
    if (found.some(({ short }) => short.length > 0)) found = await look();
    if (began >= this.#auditedAt) this.#note(found, began);
    return found;
  }

  async #census(backups: readonly BackupSummary[]): Promise<CopyCounts> {
    const { clusterInfo, calls } = this.parts;
    const members = reachableNodes(clusterInfo);
    const former = this.#lastAsked.filter((node) => clusterInfo.storeIdOf(node) === undefined);
    const ids = backups.map(({ id }) => id);
    const { copies, holding } = await takeCensus(calls, [...members, ...former], ids, CENSUS_TIMEOUT_MS);
    this.#lastAsked = [...members, ...former.filter((node) => holding.has(node))];
    return copies;
  }

  #note(found: readonly Audited[], began: number): void {
    const before = this.#health;
    const shortRuns = found.flatMap(({ short }) => short);
    const now = (this.#health = {
      total: found.length,
      belowDegree: found.filter(({ short }) => short.length > 0).length,
      unrestorable: found.filter(({ copies }) => copies === 0).length,
      chunksBelowDegree: shortRuns.reduce((sum, { count }) => sum + count, 0),
      checkedAt: this.parts.clock.wall(),
    });
    this.#auditedAt = began;
    this.#isChanging = now.chunksBelowDegree !== before?.chunksBelowDegree || now.unrestorable !== before.unrestorable;
  }
}

function audited(backup: BackupSummary, censuses: readonly CopyCounts[]): Audited {
  const found: Audited = { backup, copies: Infinity, short: [] };
  for (const run of runsOf(backup)) {
    const copies = Math.max(...censuses.map((count) => count(backup.id, run.first)));
    found.copies = Math.min(found.copies, copies);
    if (copies < backup.degree) found.short.push({ ...run, copies });
  }
  return found;
}

/** Returns text such as `"a", "b", "c" and 2 more`. */
export function describeBackups(backups: readonly { name: string }[]): string {
  const shown = backups.slice(0, 3).map(({ name }) => JSON.stringify(name));
  return shown.join(', ') + (backups.length > shown.length ? ` and ${backups.length - shown.length} more` : '');
}

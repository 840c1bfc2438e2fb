import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { View } from '../../membership/view/view.js';
import { TOMBSTONE, type Head } from '../../protocol/record.js';
import { invariant } from '../../runtime/invariant.js';
import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import { DAMAGED, type Records } from '../../storage/records/records.js';
import { partitionOfSection, sectionOfKey } from '../../storage/index/stored-key.js';
import type { SyncInitiator } from '../sync/initiator.js';
import { bury } from './expiry.js';
import type { Horizon } from './horizon.js';
import { isPurgeable } from '../local/late-records.js';
import type { PurgeGuard } from '../local/purge-guard.js';
import type { VersionClock } from '../local/version-clock.js';

const AT_ONCE = 8192;

export interface PurgeParts {
  localNode: LocalNode<'canVote'>;
  heartbeats: Heartbeats;
  horizon: Horizon;
  versions: VersionClock;
  purgeGuard: PurgeGuard;
  records: Records;
  initiator: SyncInitiator;
  scheduler: Scheduler;
}

/** Erases tombstones and expired records once they have been below the horizon for the grace. */
export class Purge implements Worker {
  readonly name = 'purge';
  /** The interval is long, because the worker is woken whenever the watermarks rise. */
  readonly intervalMs = 600_000;

  constructor(private readonly parts: PurgeParts) {}

  async run(progress: Progress): Promise<void> {
    const { view, canVote } = this.parts.localNode;
    if (!canVote || !this.parts.horizon.isClean(view)) return;
    const { provenHorizon } = this.parts.heartbeats;
    let due: { key: Buffer; head: Head }[] = [];
    for await (const keys of this.parts.records.scans.gcCandidates()) {
      for (const key of keys) {
        const head = this.parts.records.head(key);
        if (!head || head === DAMAGED) continue;
        if (isPurgeable(head, this.parts.purgeGuard.marks)) due.push({ key, head });
        // A value that expired before the horizon passed it is still listed.
        else if (head.expiry > 0 && head.time < provenHorizon) this.parts.records.noteChosen(key, head);
        // The node whose fast clock made this version may be gone. The horizon passes it only if some clock follows.
        this.parts.versions.observe(head.time);
      }
      await this.parts.scheduler.pace(keys.length * 200);
      if (due.length < AT_ONCE) continue;
      await this.#erase(view, due, progress);
      due = [];
    }
    if (due.length > 0) await this.#erase(view, due, progress);
  }

  /**
   * The horizon covers only writes that were acknowledged. A delete that failed half-way can arrive later, and be seen,
   * so the other replicas are brought up to date once more before anything is forgotten.
   */
  async #erase(view: View, due: { key: Buffer; head: Head }[], progress: Progress): Promise<void> {
    // Were an expired value erased as it is, and the clocks then set back, a replica that still had it would revive it.
    for (const one of due) if (one.head.kind !== TOMBSTONE) one.head = bury(this.parts.records, one.key, one.head);
    await this.parts.records.flushed();
    const sections = [...new Set(due.map(({ key }) => sectionOfKey(key)))];
    const replicas = (section: number): readonly string[] => view.placement(partitionOfSection(section)).nodes;
    const { missing } = await this.parts.initiator.deliver(view, sections, replicas, progress);
    await this.parts.heartbeats.save();
    this.parts.initiator.requireUnchanged(view);
    for (const { key, head } of due) {
      invariant(head.time < this.parts.heartbeats.marks.horizon, 'only what has reached every replica is purged');
      if (!missing.has(sectionOfKey(key))) void this.parts.records.erase(key, head);
    }
    await this.parts.records.flushed();
  }
}

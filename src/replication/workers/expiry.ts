import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { decodeRecord, encodeRecord, expiredTombstoneOf, isAttempt, TOMBSTONE } from '../../protocol/record.js';
import type { Head } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import type { Progress, Scheduler, Worker } from '../../runtime/scheduler.js';
import type { GroupCommit } from '../../storage/records/group-commit.js';
import { DAMAGED, type Records } from '../../storage/records/records.js';
import { SteadyWall } from '../local/steady-wall.js';

const AT_ONCE = 512;
/** What one value costs, in the bytes by which background work is paced. */
const VALUE_COST_BYTES = 200;

export interface ExpiryParts {
  readonly localNode: LocalNode<'storeId' | 'canVote'>;
  readonly heartbeats: Pick<Heartbeats, 'of' | 'own' | 'provenHorizon'>;
  readonly groupCommit: GroupCommit;
  readonly records: Records;
  readonly scheduler: Pick<Scheduler, 'pace'>;
  readonly clock: Clock;
  readonly graceMs: number;
}

/**
 * Turns expired values into tombstones, as a read would, so that they give up their bytes. It needs neither the horizon
 * nor every member: the tombstones stay until they are purged like any other.
 */
export class Expiry implements Worker {
  readonly name = 'expire';
  readonly intervalMs = 1000;
  readonly #wall: SteadyWall;

  constructor(private readonly parts: ExpiryParts) {
    const { localNode, heartbeats, clock, graceMs } = parts;
    // A lone member has no second clock to ask, so it takes the time for which it was stopped for a leap of its own.
    const isAlone = localNode.view.log.members.length === 1 && heartbeats.own.wall > 0;
    this.#wall = new SteadyWall(clock, graceMs, isAlone ? heartbeats.own.wall : clock.wall());
  }

  async run(progress: Progress): Promise<void> {
    const { localNode, groupCommit, records, scheduler, clock } = this.parts;
    const wall = Math.min(this.#wall.read(), this.#wallOfMajority());
    if (!localNode.canVote || !groupCommit.isOpen) return;
    const { expiries } = groupCommit.store.index;
    if (!expiries.hasAnyBefore(wall)) return;
    await expiries.takeBefore(wall, AT_ONCE, async (due) => {
      if (clock.wall() < wall) throw new Error('the clock was set back');
      const buried = due.flatMap(({ key, expiry }) => {
        const head = records.latest(key);
        if (head && head.kind !== TOMBSTONE && head.expiry === expiry) return { key, head: bury(records, key, head) };
        expiries.remove(key, expiry);
        return [];
      });
      await records.flushed();
      // Below the horizon every replica has had the record, so no listing needs to be told that it may have lost.
      const horizon = this.parts.heartbeats.provenHorizon;
      for (const { key, head } of buried) if (head.time < horizon) records.noteChosen(key, head);
      progress.total = progress.done += due.length;
      await scheduler.pace(due.length * VALUE_COST_BYTES);
    });
  }

  /** A time that the clocks of enough other members have reached to make a majority with this one. */
  #wallOfMajority(): number {
    const { localNode, heartbeats } = this.parts;
    const { members } = localNode.view.log;
    const others = members.filter(({ storeId }) => storeId !== localNode.storeId);
    const walls = others.map(({ storeId }) => heartbeats.of(storeId).wall).sort((a, b) => b - a);
    return walls[Math.max(1, Math.floor(members.length / 2)) - 1] ?? Infinity;
  }
}

/** Begins to store the tombstone of an expired value, and gives its head. Only a lineage makes it read the value. */
export function bury(records: Records, key: Buffer, head: Head): Head {
  let record = encodeRecord(key, head, undefined);
  if (isAttempt(head)) {
    const expired = records.read(key);
    if (!expired || expired === DAMAGED || expired.head.checksum !== head.checksum) return head;
    record = expiredTombstoneOf(key, head, expired.record);
  }
  const tombstone = decodeRecord(key, record)!;
  void records.keep({ key, record, head: tombstone });
  return tombstone;
}

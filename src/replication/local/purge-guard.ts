import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import { compareVersions, TOMBSTONE, type Head, type Stamp } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import type { Records } from '../../storage/records/records.js';
import type { DiskSpaceGuard } from '../../storage/disk-space-guard.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';

/** Decides which records this node takes, so that nothing that was deleted and purged finds a way back in. */
export class PurgeGuard {
  /** This node has said, or is about to say, that it holds no stray below `time` under these layouts. */
  #noStrays: { fence: number; time: number };
  /** The highest floor that a repair of this node has begun with, under any layouts. */
  #repairedBelow: number;

  constructor(
    private readonly localNode: LocalNode<'storeId'>,
    private readonly heartbeats: Heartbeats,
    private readonly records: Records,
    private readonly diskSpace: DiskSpaceGuard,
    private readonly clock: Clock,
  ) {
    this.#noStrays = { fence: heartbeats.own.cleanFence, time: heartbeats.own.clean };
    this.#repairedBelow = heartbeats.own.clean;
  }

  noteRepairBegun(fence: number, time: number): void {
    this.#noStrays = { fence, time: fence === this.#noStrays.fence ? Math.max(time, this.#noStrays.time) : time };
    this.#repairedBelow = Math.max(this.#repairedBelow, time);
  }

  /**
   * The lowest time at which this node takes an attempt of an atomic operation. An older one could miss the repair that
   * the horizon rests on, and then outlive the promise which shows that it lost.
   */
  get attemptFloor(): number {
    return Math.max(this.#repairedBelow, this.heartbeats.marks.horizon);
  }

  /** Whether the record is so late that a promise which shows that it lost may have been purged. */
  mayLackPromise(head: Head, held: Head | undefined, horizon: number): boolean {
    const { purged } = this.heartbeats.marks;
    return head.time < purged && horizon < purged && held !== undefined && compareVersions(held, head) !== 0;
  }

  /**
   * Whether a record may be one whose tombstone is gone. `horizon` is what its sender knew before reading it. Every
   * tombstone below that had reached every replica by then, so the record was not older than any of those.
   */
  isStale(key: Buffer, { kind, time }: Head, horizon: number): boolean {
    const { purged } = this.heartbeats.marks;
    if (time < purged && horizon < purged && kind !== TOMBSTONE && !this.records.latest(key)) return true;
    const { view, storeId } = this.localNode;
    return (
      time < this.#noStrays.time && view.fence === this.#noStrays.fence && !view.places(partitionOfKey(key), storeId)
    );
  }

  /** Whether this node would purge the record, so that taking it for a key it does not hold would only undo that. */
  isSpent({ kind, time, expiry }: Stamp): boolean {
    const { purged, expired } = this.heartbeats.marks;
    // The watermark rests on heartbeats, which may be from before the clocks were set right.
    return time < purged && (expiry > 0 ? expiry < Math.min(expired, this.clock.wall()) : kind === TOMBSTONE);
  }

  requireRoomForRead(record: Buffer): void {
    this.diskSpace.requireForRead(record.length);
  }

  requireRoom(key: Buffer): void {
    this.diskSpace.require(0, key);
  }
}

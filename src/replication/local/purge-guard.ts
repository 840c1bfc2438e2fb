import type { Heartbeats } from '../../membership/state/heartbeats.js';
import type { LocalNode } from '../../membership/state/local-node-state.js';
import type { Head } from '../../protocol/record.js';
import type { Clock } from '../../runtime/clock.js';
import { partitionOfKey } from '../../storage/index/stored-key.js';
import { DAMAGED, type Records } from '../../storage/records/records.js';
import { refusalOf, type Described, type Marks, type Refusal, type Sender } from './late-records.js';

/** Gathers this node's marks and what it holds, for the rules in late-records.ts to judge by. */
export class PurgeGuard {
  #noStrays: { fence: number; time: number };
  /** The highest floor that a repair of this node has begun with, under any layouts. */
  #repairedBelow: number;

  constructor(
    private readonly localNode: LocalNode<'storeId'>,
    private readonly heartbeats: Heartbeats,
    private readonly records: Records,
    private readonly clock: Clock,
  ) {
    this.#noStrays = { fence: heartbeats.own.cleanFence, time: heartbeats.own.clean };
    this.#repairedBelow = heartbeats.own.clean;
  }

  noteRepairBegun(fence: number, time: number): void {
    this.#noStrays = { fence, time: fence === this.#noStrays.fence ? Math.max(time, this.#noStrays.time) : time };
    this.#repairedBelow = Math.max(this.#repairedBelow, time);
  }

  get attemptFloor(): number {
    return Math.max(this.#repairedBelow, this.heartbeats.marks.horizon);
  }

  get marks(): Marks {
    const { purged, horizon, expired } = this.heartbeats.marks;
    const { fence, settled } = this.localNode.view;
    return {
      purged,
      horizon,
      attemptFloor: this.attemptFloor,
      noStrays: fence === this.#noStrays.fence ? this.#noStrays.time : 0,
      // The watermark rests on heartbeats, which may be from before the clocks were set right.
      expired: Math.min(expired, this.clock.wall()),
      settled,
    };
  }

  refusalOf(key: Buffer, record: Described, held: Head | undefined, sender: Sender): Refusal | undefined {
    const { view, storeId } = this.localNode;
    const replacesDamage = !held && (this.records.head(key) === DAMAGED || this.records.isDoubtful(key));
    const isStray = !view.places(partitionOfKey(key), storeId);
    return refusalOf({ record, held, replacesDamage, isStray }, sender, this.marks);
  }
}

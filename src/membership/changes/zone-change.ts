import { isIn } from '../../protocol/membership-log.js';
import { zoneWarnings } from '../../ring/zone-warnings.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import type { LocalNode } from '../state/local-node-state.js';
import type { ViewStore } from '../state/view-store.js';
import type { View } from '../view/view.js';

const RETRY_MS = 1000;

export interface ZoneChangeParts {
  /** The zone that this node was started with. */
  wanted: string | undefined;
  localNode: LocalNode<'entry' | 'storeId' | 'isMember' | 'canVote' | 'changes'>;
  viewStore: Pick<ViewStore, 'update'>;
  clock: Clock;
}

/**
 * Puts the zone that a member was started with into its log entry. The new log then becomes a layout like any
 * other, and the drain moves the data.
 */
export class ZoneChange {
  #timer: Timer | undefined;
  #stopped = false;

  constructor(private readonly parts: ZoneChangeParts) {
    parts.localNode.changes.listen(() => this.#consider(0));
    this.#consider(0);
  }

  stop(): void {
    this.#stopped = true;
    this.#timer?.cancel();
  }

  /** Says where the cluster's zones fall short. */
  warnings(): readonly string[] {
    const { log, addresses } = this.parts.localNode.view;
    return zoneWarnings(log.ring, (node) => addresses.addressOf(node));
  }

  #isDue(): boolean {
    const { wanted, localNode } = this.parts;
    return localNode.isMember && localNode.entry?.zone !== wanted;
  }

  #consider(afterMs: number): void {
    const { localNode, viewStore, clock } = this.parts;
    // A store that may not vote yet could be rolled back, and then has nothing to say about the entry.
    if (this.#timer || this.#stopped || !this.#isDue() || !localNode.canVote) return;
    const again = (): void => {
      this.#timer = undefined;
      this.#consider(RETRY_MS);
    };
    this.#timer = clock.after(afterMs, () => void viewStore.update((view) => this.#revise(view)).then(again, again));
  }

  /** The entry is read anew, since a leave or an eviction may be on its way to the disk. */
  #revise(view: View): View {
    const { wanted, localNode } = this.parts;
    const entry = view.log.entries.get(localNode.self);
    if (!isIn(entry) || entry?.storeId !== localNode.storeId || entry.zone === wanted) return view;
    return view.withEntries([{ ...entry, zone: wanted, revision: (entry.revision ?? 0) + 1 }]);
  }
}
